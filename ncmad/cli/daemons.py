"""`sink`, `phy`, `source` and `keygen`."""

import logging
import math
import time
from argparse import Namespace
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

import uvloop

from ncmad.channel.file import channel_table, load_channel
from ncmad.channel.model import check_source_name
from ncmad.channel.trace import channel_or_trace
from ncmad.cli.output import print_json
from ncmad.coding.codefile import load_code
from ncmad.daemon.address import Address
from ncmad.daemon.feeds.files import gather
from ncmad.daemon.feeds.load import Load, LoadGenerator
from ncmad.daemon.feeds.watch import Watcher
from ncmad.daemon.host import Host, notify_systemd
from ncmad.daemon.keys import read_key, write_key
from ncmad.daemon.memory import settle_memory
from ncmad.daemon.observers.logs import EventLog, start_logging
from ncmad.daemon.observers.record import Recorder
from ncmad.daemon.observers.trace import TraceWriter
from ncmad.daemon.storage.folders import claim_folder
from ncmad.daemon.storage.inbox import FolderInbox
from ncmad.errors import InputError, RunError
from ncmad.medium.drawn import medium_of
from ncmad.protocol.machine import Machine
from ncmad.protocol.phy.machine import Phy
from ncmad.protocol.sink.machine import Sink
from ncmad.protocol.sink.scheduler import Plan
from ncmad.protocol.source.machine import Source

_DEFAULT_TIMEOUT = 60.0


def keygen(args: Namespace) -> None:
    write_key(args.file)


def _start(args: Namespace) -> bytes | None:
    start_logging(args.log_level, args.log_json)
    return read_key(args.key) if args.key else None


def _serve(
    args: Namespace,
    host: Host,
    machine: Machine,
    address: Address | None,
    recorder: Callable[..., Recorder],
) -> Coroutine[Any, Any, None]:
    host.observers.append(EventLog(machine))
    if args.record:
        host.observers.append(recorder(machine, args.record))
    if args.metrics:
        from ncmad.daemon.observers.metrics import Metrics

        host.observers.append(metrics := Metrics(machine, args.metrics))
        logging.getLogger("ncmad").info(f"metrics on http://{metrics.address}/metrics")

    def ready() -> None:
        settle_memory()
        if address:
            print(f"listening on {address}", flush=True)
        notify_systemd("READY=1")

    return host.serve(machine, ready)


def sink(args: Namespace) -> None:
    key = _start(args)
    code = load_code(args.code) if args.code else None
    channel = load_channel(args.channel) if args.channel else None
    plan = Plan(args.k, args.packet_size, args.decoder, code, channel, args.expect, args.seed)

    async def serve() -> None:
        host = Host(args.socket_buffer)
        address, buffer = host.listen(args.listen, bool(key or args.insecure))
        claim_folder(args.out)
        machine = Sink(partial(FolderInbox, args.out, overwrite=args.overwrite), plan, buffer, key)
        settings = {"k": plan.k, "packet_size": plan.packet_size, "decoder": plan.decoder}
        recorder = partial(
            Recorder, daemon="sink", settings=settings,
            slow=lambda: {"outcomes": machine.census.outcomes()},
        )  # fmt: skip
        await _serve(args, host, machine, address, recorder)

    uvloop.run(serve())


def phy(args: Namespace) -> None:
    key = _start(args)
    channel = channel_or_trace(args.channel, args.trace)
    medium = medium_of(channel, args.seed)

    async def serve() -> None:
        host = Host(args.socket_buffer, args.link_delay)
        address, buffer = host.listen(args.listen, bool(key or args.insecure))
        machine = Phy(medium, args.slot_time, buffer, key)
        host.dial(args.sink)
        if args.record_trace:
            host.observers.append(TraceWriter(machine, args.record_trace, medium))
        settings = {
            "channel": channel_table(channel), "seed": args.seed, "slot_time": args.slot_time,
            "link_delay": args.link_delay, "trace": bool(args.trace),
        }  # fmt: skip
        await _serve(
            args, host, machine, address, partial(Recorder, daemon="phy", settings=settings)
        )

    uvloop.run(serve())


def source(args: Namespace) -> None:
    key, name = _start(args), check_source_name(args.id)
    generates = args.message_size is not None
    if args.paths and generates:
        raise InputError("give paths or --message-size, not both")
    # Naming what to send overrides a folder in the configuration file.
    watched = None if args.config and (args.paths or generates) else args.watch
    if watched and generates:
        raise InputError("give --watch or --message-size, not both")
    if not (args.paths or watched or generates):
        raise InputError("nothing to send: give a path, --watch DIR or --message-size BYTES")
    timeout = args.timeout or (math.inf if watched else _DEFAULT_TIMEOUT)
    machine = Source(name, timeout, bool(watched or generates), key)
    started = time.monotonic()
    machine.offer(gather(args.paths, args.name, partial(machine.pass_over, now=started)), started)

    async def serve() -> None:
        host = Host(args.socket_buffer)
        host.dial(args.phy)
        settings: dict[str, Any] = {"source": name}
        if watched:
            host.observers.append(Watcher(machine, watched, args.state, args.settle))
        if generates:
            poisson = args.arrivals == "poisson"
            load = Load(args.message_size, args.message_rate, args.messages, poisson, args.seed)
            host.observers.append(LoadGenerator(host, machine, load))
            settings["load"] = load.size * load.rate
        recorder = partial(Recorder, daemon=f"source {name}", settings=settings)
        await _serve(args, host, machine, None, recorder)
        if host.interrupted and not watched and not machine.finished:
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
        print("stored {bytes} bytes: {packets_sent} packets in {seconds:.2f} s".format(**outcome()))
