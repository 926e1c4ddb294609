"""`sink`."""

import logging
from argparse import Namespace
from functools import partial
from typing import TypeVar

import uvloop

from ncmad.channel.file import load_channel
from ncmad.channel.model import check_source_name
from ncmad.channel.radio import for_packets
from ncmad.cli import service
from ncmad.coding.codefile import load_code
from ncmad.daemon.assembly.sink import sink_daemon
from ncmad.daemon.host import Host, Observer
from ncmad.daemon.memory import allow_open_files
from ncmad.daemon.outlets.forward import Forwarder
from ncmad.daemon.outlets.pipe import PipeWriter
from ncmad.daemon.storage.folders import claim_folder
from ncmad.daemon.storage.inbox import FolderInbox
from ncmad.daemon.tun import BEST_MTU, Tun
from ncmad.daemon.waiting import persist
from ncmad.errors import InputError
from ncmad.measure.fit import poor_fit
from ncmad.parsing import blaming, keyword
from ncmad.protocol.events import Event, PhyJoined
from ncmad.protocol.sink.inbox import InboxFor, NoInbox
from ncmad.protocol.sink.outlets import Outlets, PacketOutlet
from ncmad.protocol.sink.plan import Plan
from ncmad.protocol.sink.routes import Routes
from ncmad.protocol.wire.ip import IPV6_LEAST_MTU

_Value = TypeVar("_Value")


class _UnknownNames(Observer):
    def __init__(self, names: list[str]) -> None:
        self._names = names

    def event(self, event: Event) -> None:
        if not isinstance(event, PhyJoined):
            return
        for name in self._names:
            if keyword(name) not in map(keyword, event.sources):
                text = f"the outlet for {name} is unused: the phy's channel has no such source"
                logging.getLogger("ncmad").warning(text, extra={"event": "option"})


def _by_source(flag: str, pairs: list[tuple[str, _Value]]) -> dict[str, _Value]:
    with blaming(flag):
        found = {keyword(check_source_name(name)): value for name, value in pairs}
        if len(found) < len(pairs):
            raise InputError("a source is given twice")
    return found


def _routes(args: Namespace) -> Routes:
    if args.route and not args.tun:
        raise InputError("--route needs --tun NAME")
    if args.tun and not args.route:
        raise InputError("--tun needs a --route NAME=PREFIX for each source")
    with blaming("--route"):
        return Routes([(check_source_name(name), prefix) for name, prefix in args.route])


def _device(args: Namespace, host: Host) -> Tun:
    host.observers.append(device := persist(lambda: Tun(host, args.tun)))
    if device.mtu < IPV6_LEAST_MTU and any(prefix.version == 6 for _, prefix in args.route):
        raise InputError(
            f"device {args.tun} has an MTU of {device.mtu}, and the IPv6 of --route needs "
            f"{IPV6_LEAST_MTU}; run `ip link set dev {args.tun} mtu {BEST_MTU}`"
        )
    return device


def sink(args: Namespace) -> None:
    allow_open_files()
    key = service.start(args)
    if not (args.out or args.forward or args.pipe or args.tun or args.route):
        raise InputError("--out is required, unless there is --forward, --pipe or --tun")
    routes = _routes(args)
    forwards, paths = _by_source("--forward", args.forward), _by_source("--pipe", args.pipe)
    pipes = {name: PipeWriter(path, args.overwrite) for name, path in paths.items()}
    code = load_code(args.code) if args.code else None
    channel = load_channel(args.channel, args.gaps) if args.channel else None
    channel = None if channel is None else for_packets(channel, args.packet_size)
    plan = Plan(args.k, args.packet_size, args.decoder, code, channel, args.expect, args.seed)
    if code and (advice := poor_fit(channel, code, [args.k] * len(code.degrees), args.decoder)):
        logging.getLogger("ncmad").warning(advice, extra={"event": "option"})

    async def serve() -> None:
        host = Host(args.socket_buffer)
        address, buffer = service.listen(args, host)
        inbox: InboxFor = NoInbox
        if args.out:
            persist(lambda: claim_folder(args.out))
            inbox = partial(FolderInbox, args.out, overwrite=args.overwrite)
        queues = {}
        for name, target in forwards.items():
            host.observers.append(forwarder := Forwarder(host, target, args.socket_buffer))
            queues[name] = forwarder.queue
        named = dict.fromkeys(name for name, _ in args.forward + args.pipe + args.route)
        host.observers.append(_UnknownNames(list(named)))
        device = _device(args, host) if args.tun else None
        outlets = Outlets(
            lambda s: queues.get(keyword(s)),
            lambda s: pipes.get(keyword(s)),
            PacketOutlet(routes, device.write, host.transmit) if device else None,
        )
        daemon = sink_daemon(
            plan, inbox, buffer=buffer, key=key, outlets=outlets, code_file=args.code
        )
        if device and (router := daemon.machine.router):
            device.watch(router.take)
        await service.serve(args, host, daemon, address=address)

    uvloop.run(serve())
