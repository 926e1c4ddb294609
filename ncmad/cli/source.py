"""`source`. It is often run for a few files, so it imports only what its options need."""

import json
import math
import os
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import uvloop

from ncmad.channel.model import check_source_name
from ncmad.cli import service
from ncmad.cli.output import print_json
from ncmad.cli.streams import tell
from ncmad.daemon.address import Address
from ncmad.daemon.assembly.source import DEFAULT_TIMEOUT, source_daemon
from ncmad.daemon.feeds.arrivals import Generated, Load, Replayed
from ncmad.daemon.feeds.files import gather
from ncmad.daemon.feeds.live import Inlet, StreamReader
from ncmad.daemon.feeds.load import LoadGenerator
from ncmad.daemon.host import LIFELINE, TRAFFIC, Host, Observer
from ncmad.daemon.plain import PlainSocket
from ncmad.daemon.waiting import persist
from ncmad.errors import InputError, RunError
from ncmad.protocol.events import Delivered, Event
from ncmad.protocol.source.datagrams import DatagramProducer
from ncmad.protocol.source.live import PipeProducer
from ncmad.protocol.source.machine import Source
from ncmad.protocol.source.packets import PacketProducer
from ncmad.protocol.source.producer import DROPS_OF_TRAFFIC, Producer


class _Owed(Observer):
    """The paths given beside --watch. Stopping the service is no success while any is left."""

    def __init__(self) -> None:
        self.names: set[bytes] = set()

    def event(self, event: Event) -> None:
        if isinstance(event, Delivered):
            self.names.discard(event.entry.name)


def _load(args: Namespace) -> Load | None:
    if LIFELINE in os.environ and TRAFFIC in os.environ:
        return Replayed(json.loads(Path(os.environ[TRAFFIC]).read_bytes()))
    if args.message_size is None:
        return None
    poisson = args.arrivals == "poisson"
    return Generated(args.message_size, args.message_rate, args.messages, poisson, args.seed)


def _watch(args: Namespace, host: Host, machine: Source, timeout: float) -> None:
    from ncmad.daemon.feeds.watch import Watcher

    watcher = persist(lambda: Watcher(machine, args.watch, args.state, args.settle), timeout)
    host.observers.append(watcher)


def _attach_application(args: Namespace, host: Host, machine: Source) -> Address | None:
    """Returns where it listens for datagrams."""
    if isinstance(producer := machine.producer, PipeProducer):
        host.observers.append(StreamReader(machine, producer, 0))
    if isinstance(producer, PacketProducer):
        from ncmad.daemon.feeds.packets import PacketInlet

        host.observers.append(PacketInlet(host, producer, args.tun))
    if not isinstance(producer, DatagramProducer):
        return None
    ports = persist(lambda: PlainSocket.listening(args.udp, args.socket_buffer, args.insecure))
    host.observers += [Inlet(host, producer, port) for port in ports]
    return ports[0].address


def _check_data(args: Namespace, load: Load | None) -> None:
    named = {
        "paths": args.paths, "--watch": args.watch, "--message-size": load,
        "--udp": args.udp, "--stream": args.stream, "--tun": args.tun,
    }  # fmt: skip
    given = [name for name, value in named.items() if value]
    if not given:
        raise InputError(
            "nothing to send: give a path, --watch DIR, --udp ADDR, --stream, --tun NAME or "
            "--message-size BYTES"
        )
    if len(given) > 1 and given != ["paths", "--watch"]:
        raise InputError(f"give {given[0]} or {given[-1]}, not both")


def _machine(
    args: Namespace, name: str, timeout: float, key: bytes | None, load: Load | None
) -> Source:
    producer = Producer()
    if args.udp:
        producer = DatagramProducer(args.queue_delay)
    elif args.tun:
        producer = PacketProducer()
    elif args.stream:
        producer = PipeProducer(waits_for_reader=not args.timeout)
    elif load:
        producer = LoadGenerator(load, LIFELINE in os.environ)
    lasting = bool(args.watch or load)
    return Source(name, timeout, lasting, key, producer=producer, outlasts_fades=not args.timeout)


def source(args: Namespace) -> None:
    key, name = service.start(args), check_source_name(args.id)
    _check_data(args, load := _load(args))
    is_service = args.watch or args.udp or args.tun
    timeout = args.timeout or (math.inf if is_service else DEFAULT_TIMEOUT)
    machine = _machine(args, name, timeout, key, load)
    started, owed = time.monotonic(), _Owed()

    def pass_over(name: bytes, reason: str) -> None:
        owed.names.add(name)
        machine.pass_over(name, reason, started)

    machine.offer(entries := gather(args.paths, args.name, pass_over), started)

    def at_time_zero(zero: float) -> None:
        if isinstance(machine.producer, LoadGenerator):
            machine.producer.start(zero)

    async def serve() -> None:
        host = Host(args.socket_buffer)
        host.dial(args.phy)
        if args.watch:
            owed.names.update(entry.name for entry in entries)
            host.observers.append(owed)
            _watch(args, host, machine, timeout)
        address = _attach_application(args, host, machine)
        await service.serve(
            args, host, source_daemon(machine, load), address=address, at_time_zero=at_time_zero,
            timeout=timeout,
        )  # fmt: skip
        if owed.names if args.watch else not (machine.finished or is_service):
            raise RunError("interrupted before everything was stored")

    def outcome() -> dict[str, Any]:
        seconds = time.monotonic() - started
        dropped = sum(machine.drops[reason] for reason in DROPS_OF_TRAFFIC)
        return {
            "bytes": machine.bytes_stored,
            "packets_sent": machine.packets_sent,
            "seconds": seconds,
            **({"dropped": dropped} if args.udp or args.tun else {}),
        }

    try:
        uvloop.run(serve())
    except RunError as error:
        raise RunError(str(error), outcome()) from None
    if args.json:
        print_json({"ok": True, **outcome()})
    else:
        tell("stored {bytes} bytes: {packets_sent} packets in {seconds:.2f} s".format(**outcome()))
