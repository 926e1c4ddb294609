"""A released phy before today's sink. The sink segments the streams, and grants their slots.

Such a phy combines only packets of one generation and one number. So streams are segmented a
generation at a time, and their blocks are then decoded and planned like any others.
"""

from dataclasses import dataclass, field

from msgspec.structs import replace

from ncmad.errors import PeerError
from ncmad.limits import MAX_OPEN_GENERATIONS, MAX_QUEUED_BYTES, MAX_SOURCES
from ncmad.protocol.compat.flow import Flight, Flow
from ncmad.protocol.segmenter import Segment, Segmenter
from ncmad.protocol.sink.blocks import OpenBlock, State
from ncmad.protocol.sink.stream import Stream
from ncmad.protocol.sink.uplink import Context, Uplink
from ncmad.protocol.timers import NEVER
from ncmad.protocol.transport.connection import Connection
from ncmad.protocol.transport.window import datagrams_held
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire.blocks import PACKET_NUMBERS, RUN
from ncmad.protocol.wire.grants import Block, Grant, Report
from ncmad.protocol.wire.messages import Ack, Describe, Message, Status

_STRAGGLER_SECONDS = 0.5  # a generation waits this long for a member after another is ready
_LONGEST_PAUSE = 0.5  # between repeats of a block that is not confirmed


@dataclass(eq=False)
class _Member:
    stream: Stream
    segment: Segment
    announcement: Block
    block: OpenBlock | None = None
    """Once the source is ready to send it."""
    granted: int = 0

    @property
    def label(self) -> int:
        return (self.announcement.generation * MAX_SOURCES + self.stream.index) % (1 << 32)

    @property
    def is_open(self) -> bool:
        is_done = self.block and self.block.state in (State.DECODED, State.CLOSED)
        return not (is_done or self.stream.closed)

    @property
    def owed(self) -> int:
        is_wanted = self.block and self.is_open and self.block.state is not State.SOLVING
        return self.block.planned - self.granted if self.block and is_wanted else 0


@dataclass(eq=False)
class _Generation:
    number: int
    members: list[_Member]
    announced_at: float
    start_by: float = NEVER
    next: int = 0
    flights: dict[int, tuple[int, list[_Member]]] = field(default_factory=dict)
    """By grant, its first packet number and its senders."""


class OldPhy(Uplink):
    def __init__(self, context: Context, connection: Connection, phy: Describe) -> None:
        super().__init__(context, connection, phy)
        self._flow: Flow[_Generation] = Flow(phy.slot_time, connection.abilities.is_reliable)
        self._segmenters: dict[Stream, Segmenter] = {}
        self._generations: dict[int, _Generation] = {}
        self._latest = self._grants = self._epoch = self._outputs = 0
        self._is_idle = True

    def status(self, stream: Stream, status: Status, now: float) -> None:
        for number, digest in status.ready:
            generation = self._generations.get(number)
            for member in generation.members if generation else ():
                if generation and member.stream is stream and not member.block:
                    offset, length, code, planned, _ = member.segment
                    member.block = self.blocks.open(stream, offset, length, code, digest)
                    self.blocks.undecoded[stream.index].sort(key=lambda block: block.offset)
                    self.blocks.label(member.block, member.label, planned)
                    generation.start_by = min(generation.start_by, now + _STRAGGLER_SECONDS)

    def complete(self, ack: Ack, stream: Stream) -> Ack:
        numbers = [
            number
            for number, generation in self._generations.items()
            if any(member.stream is stream and member.is_open for member in generation.members)
        ]
        return replace(ack, latest=self._latest, open=numbers)

    def receive(self, message: Message, now: float) -> None:
        if not isinstance(report := message, Report) or report.grant > self._grants:
            raise PeerError("not a message for a sink, or a report of a grant that was never made")
        arrived, self._outputs = self._context.outputs - self._outputs, self._context.outputs
        self._count_slots(report.slots, report.slot)
        for flight in self._flow.acknowledge(report, arrived, now):
            if generation := flight.owner:
                first, senders = generation.flights.pop(flight.id)
                runs = b"".join(RUN.pack(each.label, first, 0, flight.count) for each in senders)
                lost = (
                    report.outputs + report.missing if flight.id == report.grant else flight.count
                )
                self._commit(wire.label(generation.number, first), flight.count, runs, lost, now)

    def _finished(self, block: OpenBlock) -> None:
        pass

    def advance(self, may_start: bool, now: float) -> float:
        self._decode(now)
        self._close_generations()
        streams = sorted(self._roster.streams.values(), key=lambda stream: stream.index)
        self._is_idle |= not any(each.has_work and each.is_responsive(now) for each in streams)
        self.observer.lag = self._flow.size
        self._planner.plan()
        self._grant(now)
        while may_start and self._open_generation(streams, now):
            pass
        return min(self._announce_again(now), self._probe(now))

    def _close_generations(self) -> None:
        for generation in list(self._generations.values()):
            if not (generation.flights or any(member.is_open for member in generation.members)):
                del self._generations[generation.number]
                for member in generation.members:
                    self.blocks.retire(member.label)

    def _open_generation(self, streams: list[Stream], now: float) -> bool:
        """Opening late lets a newcomer in, and opening a window ahead hides the announcement."""
        known = self._segmenters
        self._segmenters = {each: known[each] for each in streams if each in known}
        waiting = [s for s in streams if s.length > s.announced and s.is_responsive(now)]
        planned = (
            max(
                m.owed if m.block else m.segment.planned * m.stream.is_responsive(now)
                for m in g.members
            )
            for g in self._generations.values()
        )
        if not waiting or sum(max(0, slots) for slots in planned) >= self._flow.size:
            return False
        members = []
        for stream in waiting:
            parameters = self._advisor.parameters(stream, streams, now)
            segmenter = self._segmenters.get(stream) or Segmenter(parameters, MAX_OPEN_GENERATIONS)
            self._segmenters[stream] = segmenter
            segmenter.follow(parameters)
            segmenter.note_stored(stream.written)
            if segmenter.due_at(stream.length - stream.announced, now) <= now:
                members.append((stream, segmenter))
        if members:
            self._segment(members, now)
        return bool(members)

    def _segment(self, sources: list[tuple[Stream, Segmenter]], now: float) -> None:
        self._latest += 1
        self._epoch, self._is_idle = self._epoch + self._is_idle, False
        size, members = self._plan.packet_size, list[_Member]()
        for stream, segmenter in sources:
            segment = segmenter.next_block(stream.length, now)
            stream.note_segmented(segmenter.end)
            block = Block.of(stream.id, self._latest, *segment[:2], size, segment.code)
            members.append(_Member(stream, segment, block))
            self.connection.send(block)
        self._generations[self._latest] = _Generation(self._latest, members, now)
        rates = self.observer.estimate.rates(len(members))
        rank = max(1, sum(rates[member.stream.index].share for member in members))
        at_phy, here = (datagrams_held(b, size) for b in (self.phy.buffer, self._context.buffer))
        most = MAX_QUEUED_BYTES // 2 // size / max(len(members), 2 * rank)
        self._flow.window.limit(min(at_phy / len(members), here / rank), most)

    def _grant(self, now: float) -> None:
        """Fills the window, oldest generation first."""
        flow, ready = self._flow, list[tuple[_Generation, list[_Member]]]()
        for generation in self._generations.values():
            live = [m for m in generation.members if m.is_open and m.stream.is_responsive(now)]
            senders = [member for member in live if member.block]
            if senders and (senders == live or now >= generation.start_by):
                ready.append((generation, senders))
        size = flow.grant_size
        for generation, senders in ready:
            while owed := [member for member in senders if member.owed > 0]:
                if flow.room < (count := min(size, max(member.owed for member in owed))):
                    return
                self._send_grant(generation, senders, count, now)
        while ready and flow.running_dry and flow.room >= size:  # a clock's slots pass anyway
            self._send_grant(*ready[0], size, now)

    def _send_grant(
        self, generation: _Generation, senders: list[_Member], count: int, now: float
    ) -> None:
        self._grants += 1
        first, streams = generation.next, [member.stream for member in senders]
        generation.next = (first + count) % PACKET_NUMBERS
        generation.flights[self._grants] = first, senders
        for member in senders:
            member.granted += count
        paced = all(stream.abilities.is_reliable for stream in streams)
        self._flow.send(Flight(self._grants, generation, count, len(senders), now, paced))
        slots = generation.number, first, count, self._plan.packet_size
        self.connection.send(
            Grant(self._grants, self._epoch, *slots, [each.id for each in streams])
        )

    def _probe(self, now: float) -> float:
        """Where a report can be lost, asks for another. Returns when that may next be due."""
        if now >= self._flow.probe_at:
            self._grants += 1
            self._flow.send(Flight(self._grants, None, 0, 0, now, False))
            self.connection.send(
                Grant(self._grants, self._epoch, 0, 0, 0, self._plan.packet_size, [])
            )
        return self._flow.probe_at

    def _announce_again(self, now: float) -> float:
        deadline, pause = NEVER, min(self._flow.window.round_trip.timeout, _LONGEST_PAUSE)
        for generation in self._generations.values():
            if missing := [m for m in generation.members if m.is_open and not m.block]:
                if now >= generation.announced_at + pause:
                    generation.announced_at = now
                    for member in missing:
                        self.connection.send(member.announcement)
                deadline = min(deadline, generation.announced_at + pause)
        return deadline
