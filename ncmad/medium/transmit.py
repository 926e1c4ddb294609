"""The library's channel: coded packets in, batches out."""

from collections.abc import Sequence

import numpy as np

from ncmad.coding import buffers
from ncmad.coding.arguments import Whole, series, whole
from ncmad.coding.batches import Batches
from ncmad.coding.channel_argument import ChannelLike, channel_of
from ncmad.coding.packets import PacketsLike, packet_table
from ncmad.errors import InputError
from ncmad.medium.drawn import medium_of
from ncmad.medium.interface import Transmission


def transmit(
    channel: ChannelLike, packets: Sequence[PacketsLike], first: Whole = 0, seed: Whole = 0
) -> Batches:
    """Passes each source's coded packets, numbered from `first`, through the channel."""
    channel = channel_of(channel)
    bursts = [
        packet_table("packets", burst, channel.field)
        for burst in series("packets", packets, "a list with each source's packets")
    ]
    if len(bursts) != len(channel.sources) or len({burst.shape for burst in bursts}) != 1:
        raise InputError(f"packets needs {len(channel.sources)} arrays of one shape")
    count, width = bursts[0].shape
    if count and not width:
        raise InputError("packets must have at least one byte each")
    first = whole("first", first, 0, (1 << 32) - max(count, 1))
    medium = medium_of(channel, whole("seed", seed))
    stacked = np.concatenate(bursts, out=buffers.table(len(bursts) * count, width))
    sent = stacked.reshape(len(bursts), count, width)
    return medium.carry(first, Transmission(first, count, range(len(bursts)), sent))
