"""What `sink`, `phy` and `source` do alike."""

import logging
import math
import os
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from ncmad.cli.streams import tell
from ncmad.daemon.address import Address
from ncmad.daemon.host import LIFELINE, Host, notify_systemd
from ncmad.daemon.keys import read_key
from ncmad.daemon.memory import settle_memory
from ncmad.daemon.observers.logs import EventLog, start_logging
from ncmad.daemon.patience import persist
from ncmad.daemon.warm_up import warm_up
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
    """`daemon`, `settings` and `slow` are for the record; `timeout` limits the start."""
    host.observers.append(EventLog(machine))
    if args.record:
        from ncmad.daemon.observers.record import Recorder

        recorder = persist(lambda: Recorder(machine, args.record, daemon, settings, slow), timeout)
        host.observers.append(recorder)
    if args.metrics:
        from ncmad.daemon.observers.metrics import Metrics

        host.observers.append(metrics := persist(lambda: Metrics(machine, args.metrics), timeout))
        _log.info(f"metrics on http://{metrics.address}/metrics")

    def ready() -> None:
        warm_up()
        settle_memory()
        if address:
            tell(f"listening on {address}")
        notify_systemd("READY=1")

    await host.serve(machine, ready)
