"""The output packets that given transfer matrices make of what was sent."""

from ncmad.arrays import Bytes, Numbers
from ncmad.coding.batches import Batches
from ncmad.coding.program import arithmetic
from ncmad.medium.interface import Room, Transmission


def with_payloads(
    numbers: Numbers, columns: Bytes, sent: Transmission, field: int, room: Room
) -> Batches:
    if (packets := sent.packets) is None:
        return Batches(numbers, columns)
    payloads = room(len(numbers), packets.shape[2])
    kernels = arithmetic(sent.field or field)
    kernels.combine(numbers, columns, sent.first, packets, payloads, sent.senders)
    return Batches(numbers, columns, payloads)
