"""The slots that the sink has been told of, until its schedule shows that it has taken them."""

from collections import deque
from typing import NamedTuple

from ncmad.errors import PeerError
from ncmad.limits import MAX_QUEUED_BYTES
from ncmad.protocol.phy.backend import Run
from ncmad.protocol.phy.runner import SlotRunner
from ncmad.protocol.transport.connection import Connection
from ncmad.protocol.transport.window import (
    FIRST_CLOCKED_WINDOW,
    FIRST_WINDOW,
    Window,
    datagrams_held,
)
from ncmad.protocol.wire.blocks import LABELS_PER_MESSAGE, RUN, RUNS_PER_MESSAGE, Announce, Slots
from ncmad.protocol.wire.messages import Welcome

_RUN_BYTES = RUNS_PER_MESSAGE * RUN.size
_REPLY_SECONDS = 0.05  # on a clock, between the replies that show the round trip
_RANK_MEMORY_SLOTS = 1000
# A policy changes the rates that the sink plans by, so without a clock the slots run only a little
# ahead of it: so many, and those of a round trip at about the speed at which a policy decides.
_POLICY_SLOTS_AHEAD = 128
_POLICY_SLOTS_A_SECOND = 50_000


class _Awaited(NamedTuple):
    until: int
    slots: int
    since: float
    was_full: bool


class SinkWindow:
    def __init__(self, sink: Connection, welcome: Welcome, runner: SlotRunner) -> None:
        self._sink, self._slot_time = sink, runner.clock.slot_time
        self._stays_close = bool(runner.policy) and not self._slot_time
        if self._slot_time:
            self._window = Window(FIRST_CLOCKED_WINDOW)
        elif runner.backend.is_live:
            # A slow radio's own time looks like a queue, and a small window would leave it idle.
            self._window = Window(FIRST_WINDOW, least=FIRST_WINDOW)
        else:
            self._window = Window(FIRST_WINDOW)
        self._buffered = datagrams_held(welcome.buffer, welcome.packet_size)
        self._most = MAX_QUEUED_BYTES // 4 // welcome.packet_size
        self._rank = 1.0
        self._limit()
        self._awaited: deque[_Awaited] = deque()
        self._begun = self._taken = self._asked = 0
        self._asked_at = 0.0
        self._retired: deque[tuple[int, int]] = deque()
        self._reported = 0
        self._announcement: Announce | None = None

    @property
    def room(self) -> int:
        return self._window.size - (self._begun - self._taken)

    @property
    def part(self) -> int:
        return self._window.part(self._window.size)

    @property
    def _lag(self) -> int:
        """The slots that will run before the sink's answer comes."""
        if not self._slot_time:
            return self._window.size
        round_trip = self._window.round_trip
        rtt = round_trip.mean if round_trip.is_sampled else self._sink.shortest_round_trip
        return min(round(rtt / self._slot_time), self._window.size)

    def announce(self, announcement: Announce, may_wait: bool) -> None:
        """One that `may_wait` goes in the same send as the next report."""
        self.release_announcement()
        self._announcement = announcement
        if not may_wait:
            self.release_announcement()

    def release_announcement(self) -> None:
        if self._announcement:
            self._sink.send(self._announcement)
            self._announcement = None

    def retire(self, label: int) -> None:
        """No slot from now on has a packet of that block."""
        self.release_announcement()
        self._retired.append((self._begun, label))
        if len(self._retired) > LABELS_PER_MESSAGE and (labels := self._take_retired()):
            self._sink.send_after_packets(Slots(retired=labels))

    def _take_retired(self) -> list[int]:
        """Those whose last slots the sink has been told of, as many as fit a message."""
        labels: list[int] = []
        while self._retired and self._retired[0][0] <= self._reported:
            labels.append(self._retired.popleft()[1])
            if len(labels) == LABELS_PER_MESSAGE:
                break
        return labels

    def begin(self, count: int, now: float) -> bool:
        """Says whether the sink should answer when it has these slots."""
        self._begun += count
        unasked = self._begun - self._asked
        is_due = now >= self._asked_at + _REPLY_SECONDS or unasked >= self.part
        if self._slot_time and not is_due and self.room > 0:
            return False
        was_full = self.room < self._window.size / 2
        self._awaited.append(_Awaited(self._begun, unasked, now, was_full))
        self._asked, self._asked_at = self._begun, now
        return True

    def report(self, runs: bytes, wants_reply: bool, run: Run) -> None:
        """Tells the sink who sent what in these slots."""
        self.release_announcement()
        while len(runs) > _RUN_BYTES:
            self._sink.send_after_packets(Slots(runs[:_RUN_BYTES]))
            runs = runs[_RUN_BYTES:]
        count = run.sent.slots
        if run.is_reported:
            self._sink.send_after_packets(Slots(runs, run.slot, count, run.outputs, late=True))
            return
        self._reported += count
        retired = self._take_retired()
        slots = Slots(runs, run.slot, count, run.outputs, self._lag, retired, wants_reply)
        self._sink.send_after_packets(slots)
        self._rank += (run.outputs - self._rank * count) / (count + _RANK_MEMORY_SLOTS)
        self._limit()

    def _limit(self) -> None:
        most = self._most / max(1, self._rank)
        if self._stays_close:
            in_round_trip = self._sink.shortest_round_trip * _POLICY_SLOTS_A_SECOND
            most = min(most, _POLICY_SLOTS_AHEAD + in_round_trip)
        self._window.limit(self._buffered / max(1, self._rank), most)

    def confirm(self, taken: int, now: float) -> None:
        if taken > self._reported:
            raise PeerError("a schedule for slots that never ran")
        self._taken = max(self._taken, taken)
        while self._awaited and self._awaited[0].until <= taken:
            _, count, since, was_full = self._awaited.popleft()
            self._window.confirm(count, now - since, was_full, self._sink.shortest_round_trip)
