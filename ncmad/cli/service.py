"""What `sink`, `phy` and `source` do alike."""

import asyncio
import logging
import math
import os
import signal
import socket
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ncmad.cli.streams import tell
from ncmad.daemon.address import Address
from ncmad.daemon.host import LIFELINE, Host
from ncmad.daemon.keys import read_key
from ncmad.daemon.memory import settle_memory
from ncmad.daemon.observers.logs import EventLog, start_logging
from ncmad.daemon.patience import persist
from ncmad.daemon.warm_up import warm_up
from ncmad.errors import RunError
from ncmad.protocol.machine import Machine

_log = logging.getLogger("ncmad")


def start(args: Namespace) -> bytes | None:
    """Starts the log, and returns the key."""
    start_logging(args.log_level, args.log_json)
    if LIFELINE not in os.environ:  # `run` has judged the options that it passes on
        for warning in args.warnings:
            _log.warning(warning, extra={"event": "option"})
    return read_key(args.key) if args.key else None


def listen(args: Namespace, host: Host) -> tuple[Address, int]:
    return persist(lambda: host.listen(args.listen, bool(args.key or args.insecure)))


def _take_over_loop(host: Host) -> None:
    """A signal, the lifeline's end or an error in any callback stops the host."""
    loop = asyncio.get_running_loop()
    loop.set_exception_handler(
        lambda _, context: host.fail(context.get("exception", RunError(context["message"])))
    )
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, host.stop)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as under nohup
        loop.add_signal_handler(signal.SIGHUP, host.stop)

    def let_go(lifeline: int) -> None:
        loop.remove_reader(lifeline)
        host.stop()

    if LIFELINE in os.environ:
        loop.add_reader(lifeline := int(os.environ[LIFELINE]), let_go, lifeline)


def _notify_systemd(state: str) -> None:
    if path := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(state.encode(), "\0" + path[1:] if path[0] == "@" else path)


async def serve(
    args: Namespace,
    host: Host,
    machine: Machine,
    daemon: str,
    settings: dict[str, Any],
    *,
    address: Address | None = None,
    slow: Callable[[], dict[str, Any]] = dict,
    timeout: float = math.inf,
) -> None:
    """Runs until the machine finishes or a signal comes, and raises the machine's failure.

    `daemon`, `settings` and `slow` are for the record; `timeout` limits the start.
    """
    host.observers.append(EventLog(machine))
    if args.record:
        from ncmad.daemon.observers.record import Recorder

        recorder = persist(lambda: Recorder(machine, args.record, daemon, settings, slow), timeout)
        host.observers.append(recorder)
    if args.metrics:
        from ncmad.daemon.observers.metrics import Metrics

        host.observers.append(metrics := persist(lambda: Metrics(machine, args.metrics), timeout))
        _log.info(f"metrics on http://{metrics.address}/metrics")
    _take_over_loop(host)
    warm_up()
    settle_memory()
    if address:
        tell(f"listening on {address}")
    _notify_systemd("READY=1")
    ended = asyncio.Event()
    host.start(machine, ended.set)
    await ended.wait()
    await host.close()
    if machine.failure:
        raise machine.failure
