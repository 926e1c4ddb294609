"""When an option has no effect, and why. Giving it on the command line then draws a warning."""

import os
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple


class Unused(NamedTuple):
    flags: str
    why: str
    """Completes "--flag has no effect ..."."""
    when: Callable[[Namespace], object]


def _without(flags: str, *needed: str) -> Unused:
    names = [flag.lstrip("-").replace("-", "_") for flag in needed]

    def absent(value: object) -> bool:
        return value is None or value is False or value == []  # a size of 0 is present

    why = f"without {' or '.join(needed)}"
    return Unused(flags, why, lambda a: all(absent(getattr(a, name)) for name in names))


def _sends_messages(args: Namespace) -> bool:
    return args.message_size is not None or args.traffic is not None


def _reads_no_trace(args: Namespace) -> bool:
    names = args.channel if isinstance(args.channel, list) else [args.channel or ""]
    files = (name for name in names if os.path.exists(name) and not name.endswith(".toml"))
    return not (getattr(args, "trace", None) or any(files))


def _without_radio(rule: Unused, args: Namespace) -> bool:
    """An outside radio's socket has no key, so beyond loopback it does need --insecure."""
    return bool(rule.when(args)) and (not args.receive or args.receive.is_literal_loopback())


def _names_a_radio(args: Namespace) -> bool:
    names = args.channel if isinstance(args.channel, list) else [args.channel or ""]
    if getattr(args, "trace", None) and not isinstance(args.trace, list):
        return False
    from ncmad.channel.file import is_radio_file

    return any(map(is_radio_file, names))


def _sized(*needed: str) -> Unused:
    """On a radio, the packet size decides how many packets get through."""
    rule = _without("--packet-size", *needed)
    return rule._replace(when=lambda a: rule.when(a) and not _names_a_radio(a))


_GAPS = Unused("--gaps", "without a trace", _reads_no_trace)
_LOAD = _without("--message-rate --messages --arrivals", "--message-size")
_LISTENER = (
    Unused("--insecure", "with a key", lambda a: a.key),
    Unused("--insecure", "on a loopback address", lambda a: a.listen.is_literal_loopback()),
)

# fmt: off
UNUSED: dict[str, tuple[Unused, ...]] = {
    "run": (
        _LOAD,
        Unused("--out --overwrite", "on messages, which are verified and then discarded",
               _sends_messages),
        Unused("--overwrite", "on generated data without --out", lambda a: not (a.paths or a.out)),
    ),
    "sink": (*_LISTENER, _without("--overwrite", "--out", "--pipe")),
    "phy": (
        *(rule._replace(when=partial(_without_radio, rule)) for rule in _LISTENER),
        _without("--receiver", "--receive"),
        Unused("--packet-size", "without a simulated radio",
               lambda a: a.transmit or not _names_a_radio(a)),
        Unused("--seed", "with an outside radio", lambda a: a.transmit and a.access != "aloha"),
        Unused("--seed", "with a trace, which fixes every slot",
               lambda a: a.trace and a.access != "aloha"),
        Unused("--channel", "on the slots, which come from the configured trace",
               lambda a: a.trace and "--trace" not in a.given),
    ),
    "source": (
        _LOAD,
        _without("--state --settle", "--watch"),
        Unused("--watch", "with --message-size", lambda a: not a.watch),
        _without("--insecure --queue-delay", "--udp"),
        Unused("--insecure", "on a loopback address", lambda a: a.udp.is_literal_loopback()),
        Unused("--name", "unless a path is -, for standard input", lambda a: "-" not in a.paths),
        _without("--seed", "--message-size"),
        Unused("--seed", "with fixed arrivals", lambda a: a.arrivals == "fixed"),
    ),
    "analyze": (_without("--decoder --iterations", "--code", "--lif"),),
    "simulate": (
        Unused("--decoder", "on a scheme other than lc", lambda a: a.scheme != "lc"),
        _sized("--payload"),
    ),
    "sweep": (
        _without("--sources --rate", "--snr"),
        Unused("--sources --rate", "on a radio", _names_a_radio),
        Unused("--decoder --code", "on schemes other than lc", lambda a: "lc" not in a.scheme),
        Unused("--access", "on the schemes tdma and aloha, which have their own",
               lambda a: set(a.scheme) <= {"tdma", "aloha"}),
        _sized("--payload", "--live"),
        Unused("--payload", "with --live, which always sends real bytes", lambda a: a.live),
        Unused("--jobs", "with real processes, which run one point at a time",
               lambda a: a.live and not a.virtual_time),
        Unused("--jobs", "with --scheduler, whose workers do the work", lambda a: a.scheduler),
        _without("--slot-time --link-delay", "--live"),
        _without("--message-size --messages", "--load"),
    ),
    "report": (_without("--format", "--plots"),),
}
# fmt: on


def unused_options(command: str, args: Namespace, given: Collection[str]) -> Iterator[str]:
    """One warning for each of the flags `given` that has no effect, with the first reason."""
    for flag in given:
        known = (*UNUSED.get(command, ()), *[_GAPS] * ("channel" in args))
        rules = (rule for rule in known if flag in rule.flags.split())
        if why := next((rule.why for rule in rules if rule.when(args)), None):
            yield f"{flag} has no effect {why}"
