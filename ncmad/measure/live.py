"""One live run: a sink, a phy and sources on loopback, measured against the yardstick."""

import json
import random
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

from ncmad import limits
from ncmad.channel.file import channel_or_trace, default_channel, understood
from ncmad.channel.model import Channel
from ncmad.channel.radio import Radio, check_heard, for_packets
from ncmad.channel.reacting import Reacting
from ncmad.channel.writing import outcomes_text
from ncmad.coding.choice import check_decodable
from ncmad.coding.codefile import load_code
from ncmad.daemon.observers.record import header, open_record, writing
from ncmad.errors import InputError
from ncmad.measure.children import Children
from ncmad.measure.delay_bound import delay_bound
from ncmad.measure.efficiency import efficiency, estimated_bound, packets_in
from ncmad.measure.statistics import percentiles
from ncmad.medium.occurred import recorded

_GENERATED_BYTES, _GENERATED_ON_A_CLOCK = 16_000_000, 1_000_000
_CHUNK = 1 << 20
Progress = Callable[[str, float, float], None]


@dataclass(frozen=True)
class LiveRun:
    """The options of `ncmad run`."""

    paths: Sequence[str] = ()
    channel: str | None = None
    trace: Path | None = None
    gaps: str | None = None
    out: Path | None = None
    overwrite: bool = False
    k: int = limits.DEFAULT_K
    packet_size: int = limits.DEFAULT_PACKET_SIZE
    decoder: str = limits.DEFAULT_DECODER
    code: Path | None = None
    slot_time: float = 0
    link_delay: float = 0
    seed: int = 0
    size: int | None = None
    message_size: int | None = None
    message_rate: float | None = None
    messages: int | None = None
    arrivals: str | None = None
    key: Path | None = None
    timeout: float | None = None
    record: Path | None = None
    record_trace: Path | None = None

    def flags(self, *names: str) -> list[str]:
        """Those options again, for a daemon."""
        words = []
        for name in names:
            flag, value = (
                "-k" if name == "k" else "--" + name.replace("_", "-"),
                getattr(self, name),
            )
            if value is not None and value is not False:
                words.append(flag if value is True else f"{flag}={value}")
        return words


class _Tally:
    """What the run's result needs from the daemons' records."""

    def __init__(self, progress: Progress, messages: bool) -> None:
        self._progress, self._messages = progress, messages
        self.started = 0.0
        self.phy: dict[str, Any] = {}
        self.occurred: list[dict[str, Any]] = []
        self.dropped: dict[str, int] = {}
        self.sources: dict[str, dict[str, Any]] = {}
        self.edition = 1
        self.delivered: dict[str, list[dict[str, Any]]] = {}

    def take(self, line: dict[str, Any]) -> None:
        role, _, name = line["daemon"].partition(" ")
        if line["event"] == "start":
            self.started = line["t"]
        elif line["event"] == "block":
            self.edition = line["edition"]
        elif line["event"] == "stored":
            source = self.sources[line["source"]]
            source["bytes"] += line["carried"]
            source["bytes_held"] += line["bytes"] - line["carried"]
            source["delay"] = line["t"] - self.started
        elif line["event"] == "delivered" and self._messages:
            kept = {key: value for key, value in line.items() if key in ("delay", "slot", "bytes")}
            self.delivered.setdefault(name, []).append(kept)
        elif line["event"] == "totals" and role == "phy":
            self.phy |= line
            self.occurred += [line["occurred"]] if "occurred" in line else []
        elif line["event"] == "totals" and role == "source":
            self.sources[name]["packets_sent"] = line["packets_sent"]
            self.dropped[name] = line["drops"].get("overload", 0)
            if not self._messages:
                self._progress(f"source {name}", line["progress"], line["offered"])


def _generate(folder: Path, name: str, size: int, seed: int) -> str:
    path = folder / f"generated-{name}-{seed}-{size}.bin"
    generator = random.Random(f"{seed} {name}")
    with writing(path), path.open("wb") as file:
        for start in range(0, size, _CHUNK):
            file.write(generator.randbytes(min(_CHUNK, size - start)))
    return str(path)


def _close(record: TextIO) -> None:
    with writing(record.name):
        record.close()


def _checked_channel(run: LiveRun) -> Channel:
    name = run.channel or (None if run.trace else default_channel(len(run.paths) or 2))
    channel = for_packets(channel_or_trace(name, run.trace, run.gaps), run.packet_size)
    check_heard(channel)
    check_decodable(channel, run.decoder)
    if run.code:
        load_code(run.code, channel.sources)
    if len(run.paths) > len(channel.sources):
        raise InputError(
            f"{len(run.paths)} paths, but the channel has {len(channel.sources)} sources"
        )
    if sum(map(bool, (run.paths, run.size is not None, run.message_size is not None))) > 1:
        raise InputError("give only one of paths, --size and --message-size")
    if list(run.paths).count("-") > 1:
        raise InputError("only one source can send standard input")
    return channel


def run_live(
    run: LiveRun,
    progress: Progress = lambda *_: None,
    warn: Callable[[str], None] = lambda _: None,
    watch: Callable[[dict[str, Any]], None] = lambda _: None,
) -> dict[str, Any]:
    """`watch` sees each line of the run's record."""
    channel = _checked_channel(run)
    for text in understood(channel):
        warn(text)
    names = channel.sources[: len(run.paths) or None]
    tally = _Tally(progress, run.message_size is not None)
    for name in names:
        tally.sources[name] = {"bytes": 0, "bytes_held": 0, "delay": 0.0, "packets_sent": 0}
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ncmad-")))
        record, opening = open_record(run.record) if run.record else (None, "")
        if record:
            stack.callback(_close, record)
            record.write(opening)

        def take(line: dict[str, Any]) -> None:
            if record:
                with writing(record.name):
                    record.write(json.dumps(line) + "\n")
            tally.take(line)
            watch(line)

        named = run.trace or run.channel or default_channel(len(channel.sources))
        take(header("run", {"channel_name": str(named)}))
        out = run.out or (Path("received") if run.paths else scratch / "received")
        with closing(
            Children(take, warn, not run.slot_time and run.message_size is None)
        ) as children:
            _transfer(run, channel, names, children, out, scratch)
        result = _result(run, channel, tally)
        result["out"] = str(out) if run.out or run.paths else None
        take({"event": "result", "daemon": "run", "t": 0, **result})
    return result


def _transfer(
    run: LiveRun,
    channel: Channel,
    names: Sequence[str],
    children: Children,
    out: Path,
    scratch: Path,
) -> None:
    work = [["--", path] for path in run.paths]
    if run.message_size is not None:
        work = [run.flags("message_size", "message_rate", "messages", "arrivals") for _ in names]
    elif not work:
        size = _GENERATED_ON_A_CLOCK if run.slot_time else _GENERATED_BYTES
        size = size if run.size is None else run.size
        work = [[_generate(scratch, name, size, run.seed)] for name in names]
    # The sink only takes it as a first guess. The phy gets the original, so that it draws as we do.
    with writing(guess := scratch / "channel.toml"):
        guess.write_text(outcomes_text(channel), encoding="utf-8")
    expected = len(names) if run.message_size is None else 0
    sink = children.listen(
        "sink", f"--out={out}", f"--channel={guess}", f"--expect={expected}",
        *run.flags("overwrite", "k", "packet_size", "decoder", "code", "seed", "key"),
    )  # fmt: skip
    phy = children.listen(
        "phy", f"--sink={sink}", f"--channel={run.channel or guess}",
        *run.flags("trace", "gaps", "slot_time", "link_delay", "seed", "key", "record_trace"),
        *run.flags(*["packet_size"] * isinstance(channel, Radio)),
    )  # fmt: skip
    common = [f"--phy={phy}", *run.flags("seed", "key", "timeout")]
    sources = [
        children.start(f"source {name}", ["source", f"--id={name}", *common, *words], "-" in words)
        for name, words in zip(names, work, strict=True)
    ]
    children.wait(lambda: all(source.ended for source in sources))


def _result(run: LiveRun, channel: Channel, tally: _Tally) -> dict[str, Any]:
    sizes = [tally.sources.get(name, {"bytes": 0})["bytes"] for name in channel.sources]
    packets, slots = packets_in(sizes, channel, run.packet_size), tally.phy["slots"]
    # Files are all there from the start, so any wait among them is ours.
    paused = 0 if run.message_size is None else tally.phy["paused_slots"]
    reacts, bound = isinstance(channel, Reacting), None
    if reacts and not paused:
        bound = recorded(tally.occurred, channel).bound_slots(packets, channel.field)
    elif not paused:
        bound = channel.bound_slots(packets, run.seed)
    if bound is None:
        bound = estimated_bound(sum(packets), tally.phy, reacts)
    seconds = max(source["delay"] for source in tally.sources.values())
    result = {
        "ok": True,
        "slots": slots,
        "paused_slots": paused,
        "bound_slots": bound,
        "efficiency": efficiency(bound, slots, paused),
        "seconds": seconds,
        "goodput": sum(sizes) / seconds,
        "packet_size": run.packet_size,
        "edition": tally.edition,
        "sources": tally.sources,
    }
    if delays := [line["delay"] for lines in tally.delivered.values() for line in lines]:
        result["message_delay"] = percentiles(delays)
        result["messages_dropped"] = sum(tally.dropped.values())
        result["message_delay_bound"] = delay_bound(
            channel, tally.delivered, seed=run.seed, packet_size=run.packet_size,
            slot_time=run.slot_time, link_delay=run.link_delay,
        )  # fmt: skip
    return result
