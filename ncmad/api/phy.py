"""`serve_phy`."""

import logging
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from ncmad.api.arguments import PathLike, address_of, seed_of
from ncmad.api.guest import Guest
from ncmad.channel.file import understood
from ncmad.channel.radio import check_heard, for_packets
from ncmad.channel.trace import Trace
from ncmad.channel.writing import channel_table
from ncmad.coding.arguments import Whole, real
from ncmad.coding.channel_argument import ChannelLike, channel_of
from ncmad.coding.encoder import check_packet_size
from ncmad.daemon.address import peer_address
from ncmad.daemon.lanes import aside
from ncmad.limits import DEFAULT_PACKET_SIZE
from ncmad.medium.drawn import medium_of
from ncmad.medium.interface import Medium, Transmission
from ncmad.medium.occurred import Witness
from ncmad.protocol.phy import machine

_LONGEST_SLOT = 10


class Phy:
    """What `serve_phy` gives."""

    address: str
    """Where it listens, as HOST:PORT."""

    def __init__(self, address: str) -> None:
        self.address = address


def _load(given: ChannelLike, packet_size: int, seed: int) -> tuple[Medium, dict[str, Any]]:
    """The medium, past all that is slow at first use, and what a record says of it."""
    channel = for_packets(channel_of(given), packet_size)
    for text in understood(channel):
        logging.getLogger("ncmad").info(text, extra={"event": "trace"})
    check_heard(channel)
    medium, _ = medium_of(channel, seed), channel.mean_ranks
    medium.carry(0, Transmission(0, 1, [0]))
    name = os.fsdecode(given) if isinstance(given, str | os.PathLike) else "a program's channel"
    return medium, {
        "channel": channel_table(channel), "trace": isinstance(channel, Trace),
        "channel_name": name, "reacts": medium.reacts,
    }  # fmt: skip


@asynccontextmanager
async def serve_phy(
    listen: str,
    sink: str,
    channel: ChannelLike,
    *,
    slot_time: float = 0,
    packet_size: Whole = DEFAULT_PACKET_SIZE,
    seed: Whole = 0,
    key: PathLike | None = None,
    insecure: bool = False,
    record: PathLike | None = None,
    metrics: str | None = None,
) -> AsyncIterator[Phy]:
    """Emulates the channel between sources and a sink, for as long as the `async with` lasts.

    The sink may start later. The options are those of `ncmad phy`, with `slot_time` in seconds.
    """
    target = address_of("sink", sink, peer_address)
    slot_time = real("slot_time", slot_time, 0, _LONGEST_SLOT)
    size, number = check_packet_size(packet_size), seed_of(seed)
    async with Guest("phy", key, record, metrics) as guest:
        address, buffer = await guest.listen(listen, insecure)
        medium, settings = await aside(lambda: _load(channel, size, number))
        if medium.reacts and record is not None:
            medium = Witness(medium)
        phy = await aside(lambda: machine.Phy(medium, slot_time, buffer, guest.key))
        guest.host.dial(target)
        settings |= {"seed": number, "slot_time": slot_time, "link_delay": 0}
        guest.start(phy, settings, medium.take if isinstance(medium, Witness) else dict)
        yield Phy(address)
