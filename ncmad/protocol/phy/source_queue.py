"""One source's blocks at the phy, in order, and the credit that keeps them supplied."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from ncmad.arrays import Bytes
from ncmad.errors import PeerError
from ncmad.limits import MAX_OPEN_BLOCKS, MAX_SLOTS_AT_ONCE
from ncmad.protocol.margins import reserve
from ncmad.protocol.phy._queues import BlockQueue, BlockQueues
from ncmad.protocol.phy.registry import RegisteredSource
from ncmad.protocol.phy.run_lengths import TURNAROUND_SECONDS
from ncmad.protocol.transport.window import FIRST_CLOCKED_WINDOW, FIRST_WINDOW, Window
from ncmad.protocol.wire.blocks import Announce, Ask, Sent

_EARLY_BURSTS = 8  # kept until their block's announcement, which may have to be retransmitted
_EARLY_BYTES = 1 << 18
# With this much in hand against scheduling jitter, a busy two-core host leaves no slot idle.
_CUSHION_SECONDS = 0.03
_RTTS_AHEAD = 1.5  # a window moves in thirds, and the other two must last a round trip
_LOW_RESERVE = 0.75  # of a block's reserve; asking for every single packet would cost more
_WINDOWS_HELD = 2  # when plans shrink, their packets stay


class _Request(NamedTuple):
    block: BlockQueue
    ask: Ask
    at: float
    was_full: bool


class ClosedBlock(NamedTuple):
    length: int
    opened_at: float
    lost: int


class SourceQueue(BlockQueues):
    def __init__(self, source: RegisteredSource, slot_time: float, most_packets: int) -> None:
        super().__init__(most_packets)
        self.source, self.stream, self._slot_time = source, source.stream, slot_time
        self.closed: deque[ClosedBlock] = deque(maxlen=MAX_OPEN_BLOCKS)
        """Those that the accounts have yet to take."""
        self.window = Window(FIRST_CLOCKED_WINDOW if slot_time else FIRST_WINDOW)
        self._requests: deque[_Request] = deque()
        self._early: deque[tuple[int, Bytes]] = deque(maxlen=_EARLY_BURSTS)
        self._length = self._announced = 0
        self.may_send = False
        """Whether the source has the sink's parameters."""
        self.heard = 0.0
        """When a packet last came, or was first waited for."""

    @property
    def backlog(self) -> int:
        return max(0, self._length - self._announced)

    @property
    def has_backlog(self) -> bool:
        """Whether it has bytes for blocks that it has yet to announce."""
        return self.may_send and self._length > self._announced

    @property
    def is_unplanned(self) -> bool:
        """Whether it has more to send than the sink has planned for."""
        return self.has_backlog or self.has_unplanned_block

    def undecoded(self, packet_bytes: int) -> int:
        """Its message packets that the sink has yet to decode."""
        return sum([block.k for block in self.blocks.values()]) - -self.backlog // packet_bytes

    def note_length(self, length: int) -> None:
        self._length = max(self._length, length)

    def note_stored(self, stored: int) -> None:
        self._announced = max(self._announced, stored)

    def open(self, announcement: Announce, label: int, arrived: float, now: float) -> BlockQueue:
        number, planned = announcement.block, announcement.planned
        if len(self.blocks) >= MAX_OPEN_BLOCKS or number in self.blocks:
            raise PeerError("too many open blocks, or one twice")
        # With a backlog, other packets can fill a wait.
        spare = reserve(planned) if planned and not announcement.backlog else 0
        block = self.blocks[number] = BlockQueue(announcement, label, spare, now)
        self.may_send, end = True, announcement.offset + announcement.length
        self._announced = max(self._announced, end)
        self._length = max(self._length, end + announcement.backlog)
        for _ in range(len(self._early)):
            if (early := self._early.popleft())[0] == number:
                self.store(early[1], arrived)
            else:
                self._early.append(early)
        return block

    def close(self, block: BlockQueue) -> None:
        del self.blocks[block.number]
        self.closed.append(ClosedBlock(block.length, block.opened_at, block.lost))
        if self._requests:
            self._requests = deque(each for each in self._requests if each.block is not block)

    def put(self, bodies: Bytes, arrived: float, now: float) -> bool:
        """Says whether it may now ask for more: a packet was lost, or a request is answered."""
        has_lost, strays = self.store(bodies, arrived)
        self.heard = now
        for number, run in strays:
            if run.size <= _EARLY_BYTES:
                self._early.append((number, run.copy()))
        return (bool(self._requests) and self._confirm(now)) or has_lost

    def settle(self, sent: Sent, now: float) -> None:
        if block := self.blocks.get(sent.block):
            block.settle(sent.until)
            self._confirm(now)

    def give_up_outstanding(self) -> None:
        """For a connection on which a request, or the word that it was answered, can be lost."""
        for block, ask, *_ in self._requests:
            block.settle(ask.first + ask.count)
        self._requests.clear()

    @property
    def has_requests(self) -> bool:
        return bool(self._requests)

    def _confirm(self, now: float) -> bool:
        before = len(self._requests)
        while self._requests:
            block, ask, at, was_full = self._requests[0]
            if not block.has_settled(ask.first + ask.count):
                break
            self._requests.popleft()
            path_rtt = self.source.connection.shortest_round_trip
            self.window.confirm(ask.count, now - at, was_full, path_rtt)
        return len(self._requests) < before

    @property
    def credit(self) -> int:
        """How many of its next slots' packets should be here, or on their way."""
        if not self._slot_time:
            return self.window.size
        ahead = _RTTS_AHEAD * self.window.round_trip.high + _CUSHION_SECONDS
        return min(self.window.size, int(ahead / self._slot_time) + 2)

    def request(self, now: float) -> None:
        """Asks for the packets of the next slots, in the order in which they will be sent."""
        if not self.blocks:
            return
        room = credit = self.credit
        part, held = self.window.part(credit), 0
        for block in self.blocks.values():
            # One that is left to the sink's plan will need K packets at least.
            have, owed = block.stock + block.outstanding, block.owed if block.planned else block.k
            if owed + (spare := self._reserve(block)) <= room:
                count = owed + spare - have if have < owed + spare * _LOW_RESERVE else 0
            else:
                count = room - have if room - have >= min(part, owed - have) else 0
            if count > 0:
                self._ask(block, count, part, room - owed < credit / 2, now)
            room, held = room - owed, held + have
            if room <= 0 or held > _WINDOWS_HELD * self.window.size:
                return

    def _reserve(self, block: BlockQueue) -> int:
        """The packets to hold beyond its plan. Spare slots use them up."""
        if block.outputs >= block.k:  # it should be decoded by now
            return 0
        if 0 < block.reserve * self._slot_time < TURNAROUND_SECONDS:  # more would go as they came
            return max(0, block.reserve - max(0, block.sent - block.planned))
        return block.reserve

    def _ask(self, block: BlockQueue, count: int, part: int, fills: bool, now: float) -> None:
        if not self._requests:
            self.heard = now
        for size in _parts(count, min(2 * part, MAX_SLOTS_AT_ONCE)):
            if ask := block.ask(size):
                self.source.connection.send(ask)
                self._requests.append(_Request(block, ask, now, fills))


def _parts(total: int, most: int) -> Iterable[int]:
    count = -(-total // most)
    return [(total + index) // count for index in range(count)]
