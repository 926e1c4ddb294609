"""Start-up and shutdown, as `sink`, `phy` and `source` share them."""

import asyncio
import logging
import math
import os
import select
import signal
import socket
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress

from ncmad.cli.streams import tell
from ncmad.daemon.address import Address
from ncmad.daemon.assembly import Daemon
from ncmad.daemon.host import LIFELINE, Host
from ncmad.daemon.keys import read_key
from ncmad.daemon.memory import settle_memory
from ncmad.daemon.observers.logs import EventLog, start_logging
from ncmad.daemon.waiting import persist
from ncmad.daemon.warm_up import warm_up
from ncmad.errors import RunError
from ncmad.protocol.machine import Machine

_log = logging.getLogger("ncmad")


def start(args: Namespace) -> bytes | None:
    """Starts the log, and returns the key."""
    start_logging(args.log_level, args.log_json)
    if LIFELINE not in os.environ:  # `run` has already checked the options that it passes on
        for warning in args.warnings:
            _log.warning(warning, extra={"event": "option"})
    return read_key(args.key) if args.key else None


def listen(args: Namespace, host: Host) -> tuple[Address, int]:
    return persist(lambda: host.listen(args.listen, bool(args.key or args.insecure)))


def _take_over_loop(host: Host, at_time_zero: Callable[[float], None]) -> None:
    """Stops the daemon on a signal, when its parent exits, or on an error in a callback."""
    loop = asyncio.get_running_loop()
    loop.set_exception_handler(
        lambda _, context: host.fail(context.get("exception", RunError(context["message"])))
    )
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, host.stop)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as under nohup
        loop.add_signal_handler(signal.SIGHUP, host.stop)

    def hear(lifeline: int) -> None:
        if time_zero := os.read(lifeline, select.PIPE_BUF):
            at_time_zero(float(time_zero))
            host.pump()
        else:
            loop.remove_reader(lifeline)
            host.stop()

    if LIFELINE in os.environ:
        loop.add_reader(lifeline := int(os.environ[LIFELINE]), hear, lifeline)


def _notify_systemd(state: str) -> None:
    if path := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(state.encode(), "\0" + path[1:] if path[0] == "@" else path)


async def serve(
    args: Namespace,
    host: Host,
    daemon: Daemon[Machine],
    *,
    address: Address | None = None,
    at_time_zero: Callable[[float], None] = lambda _: None,
    timeout: float = math.inf,
) -> None:
    """Runs until the machine finishes or a signal comes, and raises the machine's failure.

    `at_time_zero` is told the time zero that `ncmad run` chooses; `timeout` limits the start.
    """
    machine = daemon.machine
    host.observers.append(EventLog(machine))
    if args.record:
        from ncmad.daemon.observers.record import Recorder

        host.observers.append(persist(lambda: Recorder(daemon, args.record), timeout))
    if args.metrics:
        from ncmad.daemon.observers.metrics import Metrics

        host.observers.append(metrics := persist(lambda: Metrics(machine, args.metrics), timeout))
        _log.info(f"metrics on http://{metrics.address}/metrics")
    _take_over_loop(host, at_time_zero)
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
