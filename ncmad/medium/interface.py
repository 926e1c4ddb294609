"""The one seam of the phy and the simulator: packets of those who transmit in, batches out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from ncmad.arrays import Bytes, Flags
from ncmad.channel.model import Channel
from ncmad.coding import buffers
from ncmad.coding.batches import Batches

Room: TypeAlias = Callable[[int, int], Bytes]
"""Gives the table for a number of output packets of a size, so that they need no copying."""


class Transmission(NamedTuple):
    """What is sent in a run of slots."""

    first: int
    """The number of the coded packets in its first slot."""
    slots: int
    senders: Sequence[int]
    packets: Bytes | None = None
    """By sender and slot. Without them, only the matrices are worked out."""
    present: Flags | None = None
    """By sender and slot, whether there is a packet. None says that none is missing."""
    field: int | None = None
    """An extension of the channel's field, if the packets are over that."""


class Medium(ABC):
    channel: Channel
    """Names the sources and the field, and gives g(H) when all of them transmit."""
    reacts = False
    """Whether a slot's matrix depends on who is silent, beyond their rows being zero. If so, the
    phy records the matrices that occur, and never asks for `outcomes`."""
    is_slow = False
    """Whether `carry` takes so long that the phy runs it on another thread, a call at a time."""

    @abstractmethod
    def carry(self, slot: int, sent: Transmission, room: Room = buffers.table) -> Batches:
        """The batches that the receiver gets, if the transmission starts at this slot."""

    def outcomes(self, slot: int, count: int) -> list[str]:
        """The transfer matrices of a run of slots, as a trace spells them."""
        raise TypeError("a medium that depends on the senders has no matrices until somebody sends")

    def bound_slots(self, packets: Sequence[int]) -> int:
        """The first slot count at which any code could deliver `packets` per source."""
        raise TypeError("a medium that depends on the senders has only the bound of what occurred")
