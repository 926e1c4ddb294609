"""`source`. It is often run for a few files, so it imports only what its options need."""

import math
import time
from argparse import Namespace
from typing import Any

import uvloop

from ncmad.channel.model import check_source_name
from ncmad.cli import service
from ncmad.cli.output import print_json
from ncmad.cli.streams import tell
from ncmad.daemon.feeds.files import gather
from ncmad.daemon.host import Host, Observer
from ncmad.daemon.patience import persist
from ncmad.errors import InputError, RunError
from ncmad.protocol.machine import Event
from ncmad.protocol.source.machine import Source

_DEFAULT_TIMEOUT = 60.0


class _Owed(Observer):
    """The paths given beside --watch. Stopping the service is no success while any is left."""

    def __init__(self) -> None:
        self.names: set[bytes] = set()

    def event(self, event: Event) -> None:
        if event.kind == "delivered":
            self.names.discard(event.fields["entry"].name)


def _feed(args: Namespace, host: Host, machine: Source, timeout: float) -> dict[str, Any]:
    """Adds what keeps the source supplied, and returns the settings for its record."""
    settings: dict[str, Any] = {"source": machine.name}
    if args.watch:
        from ncmad.daemon.feeds.watch import Watcher

        watcher = persist(lambda: Watcher(machine, args.watch, args.state, args.settle), timeout)
        host.observers.append(watcher)
    if args.message_size is not None:
        from ncmad.daemon.feeds.load import Load, LoadGenerator

        poisson = args.arrivals == "poisson"
        load = Load(args.message_size, args.message_rate, args.messages, poisson, args.seed)
        host.observers.append(LoadGenerator(host, machine, load))
        settings["load"] = load.size * load.rate
        settings |= {"message_size": load.size, "arrivals": args.arrivals, "seed": load.seed}
    return settings


def source(args: Namespace) -> None:
    key, name = service.start(args), check_source_name(args.id)
    generates = args.message_size is not None
    if args.paths and generates:
        raise InputError("give paths or --message-size, not both")
    if args.watch and generates:
        raise InputError("give --watch or --message-size, not both")
    if not (args.paths or args.watch or generates):
        raise InputError("nothing to send: give a path, --watch DIR or --message-size BYTES")
    timeout = args.timeout or (math.inf if args.watch else _DEFAULT_TIMEOUT)
    machine = Source(name, timeout, bool(args.watch or generates), key)
    started, owed = time.monotonic(), _Owed()

    def pass_over(name: bytes, reason: str) -> None:
        owed.names.add(name)
        machine.pass_over(name, reason, started)

    machine.offer(entries := gather(args.paths, args.name, pass_over), started)

    async def serve() -> None:
        host = Host(args.socket_buffer)
        host.dial(args.phy)
        if args.watch:
            owed.names.update(entry.name for entry in entries)
            host.observers.append(owed)
        settings = _feed(args, host, machine, timeout)
        await service.serve(args, host, machine, f"source {name}", settings, timeout=timeout)
        if owed.names if args.watch else not machine.finished:
            raise RunError("interrupted before everything was stored")

    def outcome() -> dict[str, Any]:
        seconds = time.monotonic() - started
        return {
            "bytes": machine.bytes_stored,
            "packets_sent": machine.packets_sent,
            "seconds": seconds,
        }

    try:
        uvloop.run(serve())
    except RunError as error:
        raise RunError(str(error), outcome()) from None
    if args.json:
        print_json({"ok": True, **outcome()})
    else:
        tell("stored {bytes} bytes: {packets_sent} packets in {seconds:.2f} s".format(**outcome()))
