"""`phy`."""

import logging
from argparse import Namespace

import uvloop

from ncmad.channel.file import channel_or_trace, channel_table, understood
from ncmad.channel.trace import Trace
from ncmad.cli import service
from ncmad.daemon.host import Host
from ncmad.daemon.observers.trace import TraceWriter
from ncmad.daemon.patience import persist
from ncmad.medium.drawn import medium_of
from ncmad.medium.interface import Transmission
from ncmad.protocol.phy.machine import Phy


def phy(args: Namespace) -> None:
    key = service.start(args)
    channel = channel_or_trace(args.channel, args.trace, args.gaps)
    for text in understood(channel):
        logging.getLogger("ncmad").info(text, extra={"event": "trace"})
    medium = medium_of(channel, args.seed)
    medium.carry(0, Transmission(0, 1, [0]))  # so that the first message does not pay for first use

    async def serve() -> None:
        host = Host(args.socket_buffer, args.link_delay)
        host.dial(args.sink)
        address, buffer = service.listen(args, host)
        machine = Phy(medium, args.slot_time, buffer, key)
        if args.record_trace:
            host.observers.append(persist(lambda: TraceWriter(machine, args.record_trace, medium)))
        settings = {
            "channel": channel_table(channel), "seed": args.seed, "slot_time": args.slot_time,
            "link_delay": args.link_delay, "trace": isinstance(channel, Trace),
            "channel_name": str(args.trace or args.channel),
        }  # fmt: skip
        await service.serve(args, host, machine, "phy", settings, address=address)

    uvloop.run(serve())
