"""Segments a stream into blocks, by the sink's parameters. A source does this for itself.

A block is made only when it will soon be sent. Until then bytes gather, so that short messages can
share a packet, and a backlog goes in longer blocks.
"""

import math
import struct
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ncmad.channel.field import field_of
from ncmad.coding.block import BlockCode, block_seed
from ncmad.coding.choice import stream_code
from ncmad.errors import InputError, PeerError
from ncmad.limits import MAX_BLOCK_BYTES, MAX_OPEN_BLOCKS, MAX_UNSTORED_BLOCKS
from ncmad.protocol.margins import is_bulk, planned_slots, reserve
from ncmad.protocol.timers import NEVER
from ncmad.protocol.wire.blocks import Parameters
from ncmad.protocol.wire.fields import unpack_weights

_BLOCKS_AHEAD = 2  # one in its slots, and one to follow it without a pause
_WAITING_BLOCKS = 2  # a source that is given shorter blocks than others may wait for theirs
_ROUND_TRIPS_AHEAD = 2  # one until a block is acknowledged, and one for a shortfall
_READING_SECONDS = 0.1  # for a long backlog's disks, beside a round trip for its last slots
_BLOCKS_PER_ROUND_TRIP = 16  # so that the limit on open blocks leaves room for a few shortfalls
_BACKLOG_PARTS = 4  # a block's first message waits for its last, so it takes only a part
_LEAST_SPLIT_SECONDS = 0.003  # of slots; busy hosts take this long to acknowledge a block
_PAUSE_SECONDS = 0.0015  # between short blocks; more often, two sources would fill two cores
_MOST_ROUND_TRIPS = 3  # that a block behind others is made to last; more would save few slots
_UNASKED_PACKETS = 64  # beyond a round trip's; even a slow link carries them within a second
_SPARE_DEVIATIONS = 2  # of the slots that a block needs, where asking for more would take long


class Segment(NamedTuple):
    offset: int
    length: int
    code: BlockCode
    planned: int
    """The slots that it is owed before the sink has seen it."""
    unasked: int
    """The packets to send without being asked."""


class _Unstored(NamedTuple):
    end: int
    planned: int
    is_full: bool
    made_at: float


class Segmenter:
    def __init__(self, parameters: Parameters, most_blocks: int = MAX_OPEN_BLOCKS) -> None:
        self._most_blocks = most_blocks
        self._unstored: deque[_Unstored] = deque()
        self._stored = self._count = self.end = 0
        self._rtt = self._slot_time = 0.0
        self._left_backlog = False
        self.follow(parameters)

    def follow(self, parameters: Parameters) -> None:
        try:
            self.packet_bytes = field_of(parameters.field).message_bytes(parameters.packet_size)
            self._weights = unpack_weights(parameters.weights)
            if self._weights:
                BlockCode(1, self._weights, 0)
        except (InputError, struct.error) as error:
            raise PeerError(f"bad parameters: {error}") from None
        if parameters.k * parameters.packet_size > min(MAX_BLOCK_BYTES, parameters.window):
            raise PeerError("bad parameters: a block would not fit")
        self.parameters, self._full = parameters, parameters.k * self.packet_bytes
        longest = parameters.window // MAX_UNSTORED_BLOCKS
        self._is_weak = parameters.k * parameters.packet_size < longest

    def note_timing(self, rtt: float, slot_time: float) -> None:
        """`rtt` is from the source to the sink and back."""
        self._rtt, self._slot_time = rtt, slot_time

    def note_stored(self, stored: int) -> None:
        self._stored = max(self._stored, stored)
        while self._unstored and self._unstored[0].end <= stored:
            self._unstored.popleft()

    @property
    def _rtt_slots(self) -> float:
        return self._rtt / self._slot_time if self._slot_time else math.inf

    @property
    def pause(self) -> float:
        """After a block that is still on its way. The next one waits for a slot besides."""
        return max(0, _PAUSE_SECONDS - self._slot_time)

    def due_at(self, backlog: int, now: float) -> float:
        """When a block of such a backlog should be made, unless it takes an acknowledgement."""
        if not self._has_room(backlog, now):
            return NEVER
        if backlog >= self._full or not self._unstored:
            return now
        has_many = len(self._unstored) >= _BLOCKS_PER_ROUND_TRIP / 4
        pause = max(self.pause, has_many * self._rtt / _BLOCKS_PER_ROUND_TRIP)
        return max(now, self._unstored[-1].made_at + pause)

    def _has_room(self, backlog: int, now: float) -> bool:
        unstored, is_full = self._unstored, backlog >= self._full
        ahead = self.end + min(backlog, self._full) - self._stored
        if len(unstored) >= self._most_blocks or ahead > self.parameters.window:
            return False
        if not self._slot_time:
            waiting = sum(not each.is_full and now >= each.made_at + self._rtt for each in unstored)
            return is_full or waiting < _BLOCKS_AHEAD
        if len(unstored) < _BLOCKS_AHEAD + _WAITING_BLOCKS * (is_full and self._is_weak):
            return True
        planned, seconds = [each.planned for each in unstored], _ROUND_TRIPS_AHEAD * self._rtt
        seconds += (self._rtt + _READING_SECONDS) * is_full
        return (sum(planned) - max(planned)) * self._slot_time < seconds

    def next_block(
        self, length: int, now: float, entry_end: Callable[[int, int], int] | None = None
    ) -> Segment:
        """The next block of a stream of this length. `entry_end` is as the outbox's."""
        offset, given = self.end, self.parameters
        size = min(self._size(length - offset, entry_end), self._full)
        k = -(-size // self.packet_bytes)
        code = stream_code(
            k, block_seed(given.seed, self._count), given.field, given.decoder, given.edition,
            (given.clean, given.lag), given.sources, self._weights,
        )  # fmt: skip
        slots = (k + given.overhead * math.sqrt(k)) * given.cost
        deviation, lag = math.sqrt(slots * given.cost / 2), self._rtt_slots / 2
        planned = max(k, planned_slots(slots, deviation, lag, is_bulk(k, given.k)))
        unasked = self._unasked(planned, deviation, is_last=offset + size == length)
        self.end, self._count = offset + size, self._count + 1
        self._unstored.append(_Unstored(self.end, planned, size == self._full, now))
        # The sink plans a long backlog's blocks in time, and alike for those that are coupled.
        is_left_to_sink, self._left_backlog = (
            self._left_backlog,
            size == self._full < length - offset,
        )
        return Segment(offset, size, code, 0 if is_left_to_sink else planned, unasked)

    def _size(self, backlog: int, entry_end: Callable[[int, int], int] | None) -> int:
        if not (entry_end and self._slot_time):
            return backlog
        # With slow feedback each block costs some spare slots, so it should last a round trip,
        # and longer if it must wait for others anyway.
        round_trips = min(max(1, len(self._unstored)), _MOST_ROUND_TRIPS)
        seconds = max(round_trips * self._rtt, _LEAST_SPLIT_SECONDS)
        in_time = seconds / self._slot_time / self.parameters.cost * self.packet_bytes
        wanted = int(max(backlog / _BACKLOG_PARTS, in_time))
        if wanted >= min(backlog, self._full):
            return backlog
        size = entry_end(self.end, self.end + wanted) - self.end
        return entry_end(self.end, self.end + size + -size % self.packet_bytes) - self.end

    def _unasked(self, planned: int, deviation: float, is_last: bool) -> int:
        """The phy asks for the rest, which costs nothing while earlier blocks keep it busy."""
        one_hop = self._rtt_slots / 2
        # On a clock, they must last until the phy's first request is answered.
        room = _UNASKED_PACKETS + (self._rtt_slots if self._slot_time else 0)
        room -= sum(each.planned for each in self._unstored)
        wanted = planned + is_last * (
            reserve(planned) + min(_SPARE_DEVIATIONS * deviation, one_hop)
        )
        return max(0, round(min(wanted, room, self.parameters.burst)))
