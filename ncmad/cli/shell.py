"""`shell`."""

import os
import stat
import sys
from argparse import Namespace
from collections.abc import Mapping
from contextlib import closing, redirect_stdout, suppress
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from ncmad.cli.output import note, print_table
from ncmad.cli.signals import signals_held
from ncmad.errors import InputError
from ncmad.namespaces.job import Job
from ncmad.namespaces.network import Network
from ncmad.units import show_bit_rate, show_bytes, show_seconds

if TYPE_CHECKING:
    from ncmad.measure.shell import Carried

# The exit statuses that shells use.
_NOT_EXECUTABLE = 126
_NOT_FOUND = 127


def _callers_environment() -> dict[str, str]:
    """The environment as it was before Python and ncmad added to it."""
    entries = map(os.fsdecode, Path("/proc/self/environ").read_bytes().split(b"\0"))
    return dict(entry.split("=", 1) for entry in entries if "=" in entry[1:])


def _is_in_pipeline() -> bool:
    """In a pipeline, a later command such as a pager may need the terminal."""
    return stat.S_ISFIFO(os.fstat(1).st_mode)


def _greet(network: Network) -> None:
    with redirect_stdout(sys.stderr):
        print_table([(h.name, *network.addresses(h)) for h in (network.sink, *network.sources)])
    name = network.sources[0].name
    note(f"This is the sink's host. Try `ip netns exec {name} ping sink` or `ncmad status`.")


def _row(name: str, carried: "Carried") -> tuple[object, ...]:
    if not carried.packets:
        return name, 0, show_bytes(0), "-", "-", "-", "-", carried.drops
    return (
        name, carried.packets, show_bytes(carried.bytes), show_seconds(carried.seconds),
        show_bit_rate(carried.bytes / carried.seconds), show_seconds(carried.mean_delay),
        show_seconds(carried.delay_percentile(99)), carried.drops,
    )  # fmt: skip


def _summarise(carried: Mapping[str, "Carried"]) -> None:
    heading = "source", "packets", "bytes", "over", "throughput", "mean delay", "p99", "drops"
    with suppress(OSError), redirect_stdout(sys.stderr):  # the command's status counts for more
        print_table([heading, *(_row(name, each) for name, each in carried.items())])


def shell(args: Namespace) -> int:
    if sys.stdout is sys.stderr:  # as `keep_apart` has arranged
        raise InputError("standard output is the command's; give records and delays a file")
    environment = _callers_environment()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # a process with threads cannot unshare
    with signals_held():
        from ncmad.measure.live_run import LiveRun
        from ncmad.measure.shell import Testbed
    given = {
        field.name: getattr(args, field.name) for field in fields(LiveRun) if field.name in args
    }
    testbed = Testbed(LiveRun(**given), note)
    folders = os.get_exec_path(environment)
    if (with_ip := os.path.dirname(testbed.network.ip)) not in folders:
        environment["PATH"] = os.pathsep.join([*folders, with_ip])
    words = args.command or [environment.get("SHELL") or "/bin/sh"]
    with testbed.running() as follow:
        if not args.command and os.isatty(0):
            _greet(testbed.network)
        try:
            job = Job(words, environment, takes_terminal=not (args.command and _is_in_pipeline()))
        except OSError as error:
            note(f"ncmad: cannot run {words[0]}: {error.strerror}")
            return _NOT_FOUND if isinstance(error, FileNotFoundError) else _NOT_EXECUTABLE
        with closing(job):
            follow(job.has_ended)
    _summarise(testbed.carried)
    return job.status or 0
