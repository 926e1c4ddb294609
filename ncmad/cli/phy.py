"""`phy`."""

import logging
from argparse import Namespace
from collections.abc import Sequence

import uvloop

from ncmad.access.choice import access_advice
from ncmad.channel.file import channel_or_trace, understood
from ncmad.channel.radio import for_packets
from ncmad.cli import service
from ncmad.daemon.address import Address
from ncmad.daemon.assembly.phy import phy_daemon, simulated_medium, trace_writer
from ncmad.daemon.host import Host
from ncmad.daemon.plain import PlainSocket
from ncmad.daemon.radio_port import RadioPort
from ncmad.daemon.waiting import persist
from ncmad.errors import InputError
from ncmad.medium.interface import Medium
from ncmad.parsing import blaming, match_name
from ncmad.protocol.phy.outside import OutsideRadio

_log = logging.getLogger("ncmad")


def _transmitters(args: Namespace, sources: Sequence[str]) -> list[Address]:
    """By source, or none if there is no outside radio."""
    if bool(args.transmit) != bool(args.receive):
        raise InputError("an outside radio needs both --transmit and --receive")
    if args.transmit and args.trace:
        raise InputError("give --trace or --transmit, not both")
    found: dict[str, Address] = {}
    with blaming("--transmit"):
        for text, address in args.transmit:
            if (name := match_name(text, sources, "source")) in found:
                raise InputError(f"source {name} is given twice")
            if address in found.values():
                raise InputError(f"two sources have {address}, and a datagram names no source")
            found[name] = address
        if found and (missing := [name for name in sources if name not in found]):
            raise InputError(f"no address for {', '.join(missing)}, which the channel names")
    return [found[name] for name in sources if found]


def _attach_radio(args: Namespace, host: Host, transmitters: list[Address]) -> None:
    port, *others = persist(
        lambda: PlainSocket.listening(args.receive, args.socket_buffer, args.insecure)
    )
    for other in others:  # the transmitters answer the one address that they hear from
        other.close()
    host.observers.append(persist(lambda: RadioPort(host, port, transmitters, args.receiver)))
    _log.info(f"taking the radio's results on {port.address}", extra={"event": "radio"})


def phy(args: Namespace) -> None:
    key = service.start(args)
    channel = for_packets(channel_or_trace(args.channel, args.trace, args.gaps), args.packet_size)
    medium: Medium | OutsideRadio
    if transmitters := _transmitters(args, channel.sources):
        medium = OutsideRadio(channel.sources, channel.field)
    else:
        for text in understood(channel):
            _log.info(text, extra={"event": "trace"})
        medium = simulated_medium(channel, args.seed, args.access)
        for text in access_advice(channel, args.access):
            _log.info(text, extra={"event": "access"})

    async def serve() -> None:
        host = Host(args.socket_buffer, args.link_delay)
        host.dial(args.sink)
        address, buffer = service.listen(args, host)
        daemon = phy_daemon(
            medium, channel_name=str(args.trace or args.channel), seed=args.seed,
            slot_time=args.slot_time, link_delay=args.link_delay, buffer=buffer, key=key,
            is_recorded=bool(args.record), access=args.access,
        )  # fmt: skip
        machine = daemon.machine
        if transmitters:
            _attach_radio(args, host, transmitters)
        if args.record_trace:
            host.observers.append(persist(lambda: trace_writer(machine, medium, args.record_trace)))
        await service.serve(args, host, daemon, address=address, at_time_zero=machine.start_clock)

    uvloop.run(serve())
