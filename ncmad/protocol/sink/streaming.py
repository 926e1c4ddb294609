"""The sink's data path: opens the blocks that are announced, and tells the phy what they need."""

from ncmad.errors import PeerError
from ncmad.limits import MAX_SLOTS_AT_ONCE, MAX_SOURCES
from ncmad.protocol.sink.blocks import OpenBlock
from ncmad.protocol.sink.fairness import Fairness
from ncmad.protocol.sink.stream import Stream
from ncmad.protocol.sink.uplink import Context, Uplink
from ncmad.protocol.timers import NEVER
from ncmad.protocol.transport.connection import Connection
from ncmad.protocol.wire.blocks import LABELS_PER_MESSAGE, RUN, Announce, Schedule, Slots
from ncmad.protocol.wire.messages import Describe, Message, Status, Welcome

_MOST_RUN_BYTES = MAX_SLOTS_AT_ONCE * MAX_SOURCES * RUN.size


class Streaming(Uplink):
    def __init__(self, context: Context, connection: Connection, phy: Describe) -> None:
        super().__init__(context, connection, phy)
        self._fairness = Fairness(self.blocks)
        self._versions: dict[Stream, int] = {}
        """Of the parameters that each source has, or has been sent."""
        self._to_review: dict[Stream, None] = {}
        self._start_connection()

    def _start_connection(self) -> None:
        self._runs = b""
        self._done: list[int] = []
        self._taken = self._silent = 0
        self._owes_reply = False

    @property
    def welcome(self) -> Welcome:
        return Welcome(self._plan.decoder, self._plan.packet_size, self._context.buffer)

    def can_go_on(self, connection: Connection, phy: Describe) -> bool:
        is_same = (phy.sources, phy.field) == (self.phy.sources, self.phy.field)
        return is_same and connection.features == self.connection.features

    def go_on(self, connection: Connection, phy: Describe) -> None:
        super().go_on(connection, phy)
        self._start_connection()

    def status(self, stream: Stream, status: Status, now: float) -> None:
        for known in [each for each in self._versions if each.closed]:
            del self._versions[known]
            self._to_review.pop(known, None)
        self._versions[stream], self._to_review[stream] = status.version, None

    def receive(self, message: Message, now: float) -> None:
        if isinstance(message, Slots):
            self._slots(message, now)
        elif isinstance(message, Announce):
            self._announced(message, now)
        else:
            raise PeerError("not a message for a sink")

    def _announced(self, announcement: Announce, now: float) -> None:
        stream, block = self._roster.with_id(announcement.stream), None
        try:
            block = self._open(stream, announcement) if stream else None
        except PeerError as error:
            assert stream
            self._roster.close(stream, now, error)
        if block:
            self.blocks.label(block, announcement.block, announcement.planned)
        else:
            self._done.append(announcement.block)

    def _open(self, stream: Stream, announcement: Announce) -> OpenBlock | None:
        offset, length = announcement.offset, announcement.length
        if offset < stream.announced:  # again, on a new connection
            return self.blocks.find(stream, offset)
        stream.announce(offset, length, announcement.backlog, self._advisor.window)
        code = announcement.code.over(self.phy.field)
        return self.blocks.open(stream, offset, length, code, announcement.digest)

    def _slots(self, slots: Slots, now: float) -> None:
        runs, self._runs = self._runs + slots.runs, b""
        if len(runs) > _MOST_RUN_BYTES:
            raise PeerError("too many runs")
        if not slots.count:
            self._runs = runs
        elif slots.late:
            self.blocks.commit(slots.first, slots.count, runs, True, now)
        else:
            self._taken, self.observer.lag = self._taken + slots.count, slots.lag
            self._owes_reply |= slots.reply
            self._count_slots(slots.count, slots.first + slots.count)
            self._commit(slots.first, slots.count, runs, slots.outputs, now)
        for label in slots.retired:
            self.blocks.retire(label)

    def _finished(self, block: OpenBlock) -> None:
        self._fairness.note_decoded(block)
        if block.has_backlog and not self.phy.slot_time:  # many more may come before a status
            self._to_review[block.stream] = None
        if block.label is not None:
            self._done.append(block.label)

    def advance(self, may_start: bool, now: float) -> float:
        self._decode(now)
        changed: list[OpenBlock] = []
        silent = self._silent
        if self.blocks.take_has_changed():
            changed = self._planner.plan() if any(self.blocks.undecoded) else []
            silent = self._fairness.silent(self.observer.slots) if self.phy.slot_time else 0
        if changed or self._done or self._owes_reply or silent != self._silent:
            self._send_schedule(changed, silent)
        while may_start and self._to_review:
            stream, _ = self._to_review.popitem()
            if not stream.closed:
                streams, short_k = (
                    self._roster.streams.values(),
                    self._fairness.longest_k(stream.index),
                )
                parameters = self._advisor.parameters(stream, streams, now, short_k)
                if parameters.version != self._versions.get(stream):
                    self._versions[stream] = parameters.version
                    self.connection.send(parameters)
        return NEVER

    def _send_schedule(self, changed: list[OpenBlock], silent: int) -> None:
        planned = [(b.label, b.planned, b.supply) for b in changed if b.label is not None]
        done, self._done = self._done, []
        is_due, most = self._owes_reply or silent != self._silent, LABELS_PER_MESSAGE
        self._silent, self._owes_reply = silent, False
        while is_due or planned or done:
            self.connection.send(Schedule(self._taken, planned[:most], done[:most], silent))
            is_due, planned, done = False, planned[most:], done[most:]
