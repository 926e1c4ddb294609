"""`sink`."""

import logging
from argparse import Namespace
from functools import partial

import uvloop

from ncmad.channel.file import load_channel
from ncmad.channel.radio import for_packets
from ncmad.cli import service
from ncmad.coding.codefile import load_code
from ncmad.daemon.host import Host
from ncmad.daemon.memory import allow_open_files
from ncmad.daemon.patience import persist
from ncmad.daemon.storage.folders import claim_folder
from ncmad.daemon.storage.inbox import FolderInbox
from ncmad.measure.fit import poor_fit
from ncmad.protocol.sink.machine import Sink
from ncmad.protocol.sink.plan import Plan


def sink(args: Namespace) -> None:
    allow_open_files()
    key = service.start(args)
    code = load_code(args.code) if args.code else None
    channel = load_channel(args.channel, args.gaps) if args.channel else None
    channel = None if channel is None else for_packets(channel, args.packet_size)
    plan = Plan(args.k, args.packet_size, args.decoder, code, channel, args.expect, args.seed)
    if channel:  # a large one's ranks take long enough for a phy to think the sink dead
        _ = channel.mean_ranks
    if code and (advice := poor_fit(channel, code, [args.k] * len(code.degrees), args.decoder)):
        logging.getLogger("ncmad").warning(advice, extra={"event": "option"})

    async def serve() -> None:
        host = Host(args.socket_buffer)
        address, buffer = service.listen(args, host)
        persist(lambda: claim_folder(args.out))
        machine = Sink(partial(FolderInbox, args.out, overwrite=args.overwrite), plan, buffer, key)
        settings = {"k": plan.k, "packet_size": plan.packet_size, "decoder": plan.decoder}
        settings |= {"seed": plan.seed, "code": args.code and str(args.code)}
        await service.serve(
            args, host, machine, "sink", settings, address=address,
            slow=lambda: {"outcomes": machine.census.outcomes()},
        )  # fmt: skip

    uvloop.run(serve())
