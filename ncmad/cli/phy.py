"""`phy`."""

import logging
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import uvloop

from ncmad.channel.file import channel_or_trace, understood
from ncmad.channel.radio import check_heard, for_packets
from ncmad.channel.trace import Trace
from ncmad.channel.writing import channel_table
from ncmad.cli import service
from ncmad.daemon.address import Address
from ncmad.daemon.host import Host, Observer
from ncmad.daemon.observers.trace import DrawnTrace, ReceivedTrace
from ncmad.daemon.patience import persist
from ncmad.daemon.plain import PlainSocket
from ncmad.daemon.radio_port import RadioPort
from ncmad.errors import InputError
from ncmad.medium.drawn import medium_of
from ncmad.medium.interface import Medium, Transmission
from ncmad.medium.occurred import Witness
from ncmad.parsing import blaming, match_name
from ncmad.protocol.phy.machine import Phy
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
    port = persist(lambda: PlainSocket.listening(args.receive, args.socket_buffer, args.insecure))
    host.observers.append(persist(lambda: RadioPort(host, port, transmitters, args.receiver)))
    _log.info(f"taking the radio's results on {port.address}", extra={"event": "radio"})


def phy(args: Namespace) -> None:
    key = service.start(args)
    channel = for_packets(channel_or_trace(args.channel, args.trace, args.gaps), args.packet_size)
    settings: dict[str, Any] = {
        "seed": args.seed, "slot_time": args.slot_time, "link_delay": args.link_delay
    }  # fmt: skip
    medium: Medium | OutsideRadio
    if transmitters := _transmitters(args, channel.sources):
        medium = OutsideRadio(channel.sources, channel.field)
        settings |= {
            "channel": channel_table(medium.channel), "trace": True, "outside": True,
            "channel_name": "an outside radio",
        }  # fmt: skip
    else:
        for text in understood(channel):
            _log.info(text, extra={"event": "trace"})
        check_heard(channel)
        medium = medium_of(channel, args.seed)
        medium.carry(0, Transmission(0, 1, [0]))  # or the first message would pay for first use
        settings |= {
            "channel": channel_table(channel), "trace": isinstance(channel, Trace),
            "channel_name": str(args.trace or args.channel), "reacts": medium.reacts,
        }  # fmt: skip
        if medium.reacts and args.record:
            medium = Witness(medium)

    async def serve() -> None:
        host = Host(args.socket_buffer, args.link_delay)
        host.dial(args.sink)
        address, buffer = service.listen(args, host)
        machine = Phy(medium, args.slot_time, buffer, key)
        if transmitters:
            _attach_radio(args, host, transmitters)
        if args.record_trace:
            writer: Callable[[Phy, Path], Observer] = ReceivedTrace
            if isinstance(medium, Medium) and not medium.reacts:
                writer = partial(DrawnTrace, medium=medium)
            host.observers.append(persist(lambda: writer(machine, args.record_trace)))
        slow = medium.take if isinstance(medium, Witness) else dict
        await service.serve(args, host, machine, "phy", settings, address=address, slow=slow)

    uvloop.run(serve())
