"""Options, declared once for the command line and the configuration file.

Nothing here imports NumPy, so that `--help` is quick.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ncmad import limits
from ncmad.daemon.address import listen_address
from ncmad.errors import InputError
from ncmad.parsing import (
    keyword,
    match_name,
    parse_bit_rate,
    parse_duration,
    parse_integer,
    parse_number,
    parse_size,
)

Parser = Callable[[str], Any]


@dataclass(frozen=True)
class Option:
    flag: str
    """Positional, if it has no dash."""
    metavar: str
    """Empty for a switch."""
    help: str
    parse: Parser = str
    default: str | None = None
    required: bool = False
    many: bool = False

    @property
    def name(self) -> str:
        return self.flag.lstrip("-").replace("-", "_")

    def but(self, **changes: Any) -> "Option":
        return replace(self, **changes)


def switch(flag: str, text: str) -> Option:
    return Option(flag, "", text, _truth, "false")


def _truth(text: str) -> bool:
    if keyword(text) not in ("true", "false"):
        raise InputError(f"{text!r} is not true or false")
    return keyword(text) == "true"


def path(text: str) -> Path:
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path")
    return Path(text).expanduser() if text.startswith("~/") else Path(text)


def output(text: str) -> Path:
    """A file to write, or - for standard output."""
    return Path("/dev/stdout") if text == "-" else path(text)


def channel(text: str) -> str:
    """A built-in channel's name, or a path."""
    return str(path(text)) if text.startswith("~/") or not text or "\0" in text else text


def integer(low: int, high: int) -> Parser:
    return partial(parse_integer, low=low, high=high)


def one_of(names: tuple[str, ...], kind: str) -> Parser:
    return partial(match_name, names=names, kind=kind)


def within(parse: Callable[[str], float], low: float, high: float) -> Parser:
    def checked(text: str) -> float:
        if not low <= (value := parse(text)) <= high:
            raise InputError(f"{text!r} is not from {low:.13g} to {high:.13g}")
        return value

    return checked


def listed(parse: Parser) -> Parser:
    return lambda text: [parse(part.strip()) for part in text.split(",")]


def named(parse: Parser) -> Parser:
    def pair(text: str) -> tuple[str, Any]:
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"{text!r} is not of the form NAME=VALUE")
        return name, parse(value)

    return pair


def link_log(text: str) -> tuple[str, Path]:
    """NAME=FILE, or a file that is named after its sender."""
    if "=" in text and not Path(text).exists():
        pair: tuple[str, Path] = named(path)(text)
        return pair
    return path(text).stem, path(text)


positive = within(parse_number, 1e-9, 1e9)
any_k = integer(1, limits.MAX_K)
decoder = one_of(limits.DECODERS, "decoder")
scheme = one_of(limits.SCHEMES, "scheme")
eta = within(parse_number, 0.5, 0.999)
decibels = within(parse_number, limits.MIN_DECIBELS, limits.MAX_DECIBELS)


def etas(text: str) -> list[tuple[str | None, float]]:
    """One value for all sources, or values for those named."""
    return listed(named(eta))(text) if "=" in text else [(None, eta(text))]


def by_source(parse: Parser, named_parse: Parser | None = None) -> Parser:
    """One value for all sources, or NAME=VALUE for each."""

    def values(text: str) -> Any:
        if "=" not in text:
            return parse(text)
        pairs = listed(named(named_parse or parse))(text)
        if len(dict(pairs)) < len(pairs):
            raise InputError("a source is given twice")
        return dict(pairs)

    return values


SCHEMES_HELP = (
    "the coding scheme: lc (linearly-coupled fountain codes), or one of the baselines "
    f"{', '.join(limits.SCHEMES[1:])}"
)
_BP_DECODERS_HELP = (
    "belief propagation that solves each batch by substitution (bp-sub), by belief propagation "
    "(bp-bp) or by Gaussian elimination (bp-ge)"
)

# fmt: off
JSON = switch("--json", "print the result as one JSON object")
CHANNEL = Option(
    "--channel", "C", "the channel: a name from `ncmad channel list`, a TOML file or a CSV trace",
    channel,
)
TRACE = Option("--trace", "FILE", "replay each slot's outcome from this CSV trace", path)
GAPS = Option(
    "--gaps", "G", "what to do with slots that a trace leaves out: none reads them as slots in "
    "which nothing was received, and skip ignores them", one_of(limits.GAPS, "value"),
)
CODE = Option(
    "--code", "FILE", "use the degree distributions in this file from `ncmad design`, instead of "
    "the automatic ones", path,
)
DECODER = Option(
    "--decoder", "D", f"inactivation, which needs the fewest slots; or {_BP_DECODERS_HELP}",
    decoder, limits.DEFAULT_DECODER,
)
BP_DECODER = DECODER.but(default="bp-ge", help=f"the decoder: {_BP_DECODERS_HELP}")
SEED = Option("--seed", "N", "the seed of all random choices", integer(0, 2**64 - 1), "0")
K = Option(
    "-k", "K", "the most message packets in one block of a source",
    integer(1, limits.MAX_LIVE_K), str(limits.DEFAULT_K),
)
PACKET_SIZE = Option(
    "--packet-size", "T", "the payload of a packet, in bytes",
    integer(limits.MIN_PACKET_SIZE, limits.MAX_PACKET_SIZE), str(limits.DEFAULT_PACKET_SIZE),
)
ACCESS = Option(
    "--access", "POLICY", "which sources send in each slot: together (all that have data), "
    "adaptive (the set that has done best so far), tdma (one at a time) or aloha (each at random)",
    one_of(limits.ACCESS_POLICIES, "access policy"), limits.DEFAULT_ACCESS,
)
SLOT_TIME = Option(
    "--slot-time", "DUR", "the length of a slot, such as 1ms; with 0, slots run as fast as the "
    "host can", within(parse_duration, 0, limits.MAX_SLOT_TIME), "0",
)
LINK_DELAY = Option(
    "--link-delay", "DUR", "a one-way delay to add to each link between two daemons, such as 5ms",
    within(parse_duration, 0, limits.MAX_LINK_DELAY), "0",
)
OUT = Option("--out", "DIR", "store received files here, in a folder for each source", path)
OVERWRITE = switch("--overwrite", "let a received file replace a different one of the same name")
KEY = Option(
    "--key", "FILE", "encrypt and authenticate the daemons' traffic with this key from "
    "`ncmad keygen`", path,
)
TIMEOUT = Option(
    "--timeout", "DUR", "give up after this long without progress; time in a fade counts only if "
    "you give this option", within(parse_duration, 1e-3, 1e9),
)
PATHS = Option("paths", "PATH", "a file or folder to send, or - for standard input", many=True)
RECORD = Option("--record", "FILE", "append the events to this file, for `ncmad report`", output)
RECORD_TRACE = Option(
    "--record-trace", "FILE", "write each slot's outcome to this CSV file, for --trace", output
)
SIZE = Option(
    "--size", "BYTES", "send this much generated data from each source, such as 10MB",
    within(parse_size, 0, 2**40),
)
CODE_RATE = Option(
    "--rate", "R", "each source's rate in the fading model, in bits per complex channel use",
    positive, "2",
)
TRIALS = Option("--trials", "N", "the number of trials", integer(1, limits.MAX_TRIALS), "100")
JOBS = Option(
    "--jobs", "N", "the number of worker processes (default: one for each core)", integer(1, 1024)
)
PAYLOAD = switch("--payload", "also encode, decode and compare real bytes, and time the decoder")
LOAD = (
    Option(
        "--message-size", "BYTES", "send generated messages of this size, and measure their delay",
        within(parse_size, 0, limits.MAX_GENERATED_BYTES),
    ),
    Option(
        "--message-rate", "R", "how many generated messages arrive at a source in a second",
        positive, str(limits.DEFAULT_MESSAGE_RATE),
    ),
    Option(
        "--messages", "N", "how many generated messages a source sends", integer(1, 10**12),
        str(limits.DEFAULT_MESSAGES),
    ),
    Option(
        "--arrivals", "A", "when generated messages arrive: fixed (evenly spaced) or poisson",
        one_of(limits.ARRIVALS, "arrivals"), "poisson",
    ),
)
_FOR_EACH = "; give one value for all sources, or name each"
LOAD_BY_SOURCE = (
    LOAD[0].but(
        metavar="[NAME=]BYTES,...", parse=by_source(LOAD[0].parse), help=LOAD[0].help + _FOR_EACH
    ),
    LOAD[1].but(
        metavar="[NAME=]R,...", help=LOAD[1].help + _FOR_EACH,
        parse=by_source(positive, within(parse_number, 0, limits.MAX_MESSAGE_RATE)),
    ),
    LOAD[2].but(help=f"{LOAD[2].help}, on average over the sources"),
    LOAD[3],
)
TRAFFIC = Option(
    "--traffic", "FILE", "send the messages of this CSV file, whose columns are time, source and "
    "size", path,
)
VIRTUAL_TIME = switch(
    "--virtual-time", "run on a simulated network and clock, where processing takes no time and "
    "results repeat exactly",
)
LINK_LOSS = Option(
    "--link-loss", "P", "with --virtual-time, the share of datagrams that each link loses, such "
    "as 1%", within(parse_number, 0, limits.MAX_LINK_LOSS), "0",
)
LINK_RATE = Option(
    "--link-rate", "RATE", "with --virtual-time, the rate of each link, such as 10Mbit (default: "
    "no limit)", within(parse_bit_rate, limits.MIN_LINK_RATE, limits.MAX_LINK_RATE),
)
LISTENER = (
    Option(
        "--listen", "ADDR", "the UDP address to listen on, as HOST:PORT; port 0 picks a free one",
        listen_address, required=True,
    ),
    switch("--insecure", "allow listening beyond loopback without a --key"),
)
DAEMON = (
    Option("--config", "FILE", "read options from this TOML file; flags override it", path),
    KEY,
    Option(
        "--metrics", "ADDR", "serve metrics on this address, for Prometheus and `ncmad status`",
        listen_address,
    ),
    RECORD,
    Option(
        "--log-level", "LEVEL", "the least severe lines to log: debug, info, warning or error",
        one_of(("debug", "info", "warning", "error"), "level"), "info",
    ),
    switch("--log-json", "write each line of the log as a JSON object"),
    Option(
        "--socket-buffer", "BYTES", "the size of the socket buffers to ask the kernel for",
        within(parse_size, 4096, 2**30), "8MiB",
    ),
)
# fmt: on
