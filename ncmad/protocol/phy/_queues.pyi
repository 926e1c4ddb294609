from collections.abc import Callable

from ncmad.arrays import Bytes, Flags
from ncmad.protocol.wire.blocks import Announce, Ask

class BlockQueue:
    """One block at the phy: the slots that it is owed, and its packets that wait for them.

    Any packet will do for any slot, so one that is lost is simply passed over.
    """

    number: int
    label: int
    k: int
    length: int
    opened_at: float
    planned: int
    owed: int
    reserve: int
    """The packets to hold beyond the plan."""
    sent: int
    stock: int
    outstanding: int
    """The last packets that were asked for. All before them have come, or never will."""
    outputs: int
    """The output packets of the slots in which it was the only open block, since its last plan."""
    ready_at: float
    """When its next packet came."""
    next_burst: int
    """How many packets came then."""
    lost: int
    """Packets that were asked for, and have been passed over."""
    def __init__(self, announcement: Announce, label: int, reserve: int, now: float) -> None: ...
    def plan(self, planned: int, reserve: int) -> None: ...
    def ask(self, count: int) -> Ask | None: ...
    def settle(self, until: int) -> None: ...
    def has_settled(self, until: int) -> bool: ...

class BlockQueues:
    """One source's blocks, which hold at most `most_packets` together."""

    blocks: dict[int, BlockQueue]
    """By number, in order."""
    is_expecting: bool
    """Whether packets for slots that are owed are on their way."""
    is_owed: bool
    has_unplanned_block: bool
    def __init__(self, most_packets: int) -> None: ...
    def available(self, in_order: bool = True) -> int:
        """For how many of its next slots the packets are at hand."""

    def next_block(self, with_spare: bool) -> BlockQueue | None:
        """The oldest that is owed a slot, or else the one that has had the fewest spare slots."""

    def store(self, bodies: Bytes, arrived: float) -> tuple[bool, list[tuple[int, Bytes]]]:
        """Says whether a packet was lost, and gives back those of unknown blocks, by number."""

class SlotTable:
    """Fills `packets`, by sender and slot, for the slots from `start` on.

    `first_slot` gives the first slot for a packet that came at some time.
    """

    runs: bytearray
    """Who sent what, as a `slots` message has it."""
    present: bytearray
    """By sender and slot, whether there is a packet."""
    sent: int
    def __init__(self, packets: Bytes, start: int, first_slot: Callable[[float], int]) -> None: ...
    def take(self, queue: BlockQueues, row: int, at: int, until: int, with_spare: bool) -> int:
        """Fills a sender's places from `at` to `until`. Returns the place after its last packet."""

def count_present(present: Flags) -> tuple[list[int], int]:
    """Each sender's packets, and the slots that have any."""
