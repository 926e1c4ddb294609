"""Generations that the phy made of blocks which the sources started by themselves.

The sink only says what each still needs. Whatever is refused or given up here is cut again, and
granted slots, like any other bytes.
"""

from dataclasses import dataclass

from ncmad.channel.field import field_of
from ncmad.coding.block import block_seed
from ncmad.errors import InputError, PeerError
from ncmad.limits import MAX_EAGER_BLOCKS, MAX_EAGER_GENERATIONS, MAX_EAGER_K, MAX_UNSTORED_BYTES
from ncmad.protocol.sink.estimate import ChannelEstimate
from ncmad.protocol.sink.flow import datagrams_held
from ncmad.protocol.sink.generation import Generation, Member
from ncmad.protocol.sink.plan import Plan
from ncmad.protocol.sink.stream import Stream
from ncmad.protocol.wire.link import Link
from ncmad.protocol.wire.messages import EAGER, EAGER_FROM, Describe, Need, Ran, Start, Terms


@dataclass
class _Running:
    generation: Generation
    planned: float = float("inf")
    senders: int = 0
    """What the phy is known to go by."""


class Eager:
    def __init__(self, phy: Describe, plan: Plan, estimate: ChannelEstimate, buffer: int) -> None:
        self._phy, self._plan, self._estimate = phy, plan, estimate
        room = datagrams_held(min(buffer, phy.buffer), plan.packet_size) // (2 * len(phy.sources))
        self._k = max(1, min(plan.k, MAX_EAGER_K, room))
        self._packet_bytes = field_of(phy.field).message_bytes(plan.packet_size)
        self._gathering: list[tuple[Stream | None, Start]] = []
        self._running: dict[int, _Running] = {}
        self.allowed = False

    @property
    def generations(self) -> list[Generation]:
        return [running.generation for running in self._running.values()]

    def _has_terms(self, stream: Stream) -> bool:
        """The paper's decoders and an operator's own code keep to blocks that the sink cuts."""
        suits = self._plan.decoder == "inactivation" and not self._plan.code
        return self.allowed and suits and EAGER in stream.features

    def terms(self, stream: Stream) -> Terms | None:
        if not self._has_terms(stream):
            return None
        seed = block_seed(stream.index, self._plan.seed)
        costs = self._estimate.slots_per_packet(stream.index)
        return Terms(self._plan.packet_size, self._phy.field, self._k, seed, *costs)

    def start(
        self, link: Link, stream: Stream | None, start: Start, now: float
    ) -> Generation | None:
        """Returns the generation that this block completes."""
        number = start.block.generation
        if self._gathering and self._gathering[0][1].block.generation != number:
            self._gathering.clear()
        self._gathering.append((stream, start))
        if len(self._gathering) < start.members:
            return None
        gathered, self._gathering = self._gathering, []
        members = [
            Member(s, each.block, each.digest) for s, each in gathered if s and self._has_terms(s)
        ]
        for member in members:
            end = member.block.offset + member.block.length
            member.stream.length = max(member.stream.length, end)
        if len(members) < len(gathered) or not (generation := self._open(number, members, now)):
            link.send(Need(number, 0, []))
            return None
        for member in members:
            member.stream.cut(member.block.length, fresh=True)
        self._running[number] = _Running(generation, senders=(1 << len(members)) - 1)
        return generation

    def _open(self, number: int, members: list[Member], now: float) -> Generation | None:
        indices = [member.stream.index for member in members]
        if (
            number < EAGER_FROM
            or number in self._running
            or len(self._running) >= 2 * MAX_EAGER_GENERATIONS
            or indices != sorted(set(indices))
            or not all(map(self._is_within_terms, members))
        ):
            return None
        try:
            codes, sources = [member.block.code() for member in members], len(self._phy.sources)
            return Generation(number, members, codes, "inactivation", self._estimate, sources, now)
        except (PeerError, InputError):
            return None

    def _is_within_terms(self, member: Member) -> bool:
        block, stream = member.block, member.stream
        unstored = min(4 * MAX_EAGER_BLOCKS * self._plan.k * block.packet_size, MAX_UNSTORED_BYTES)
        return (
            (block.packet_size, block.field) == (self._plan.packet_size, self._phy.field)
            and block.length <= block.k * self._packet_bytes
            and block.k <= self._k
            and block.offset == stream.assigned <= stream.settled + unstored
        )

    def ran(self, ran: Ran, lost: int, now: float) -> None:
        if not (running := self._running.get(ran.generation)):
            return
        generation = running.generation
        if not ran.slots:
            generation.give_up()
            return
        places = (at for at, m in enumerate(generation.members) if m.stream.id in ran.streams)
        generation.grant(senders := sum(1 << at for at in places), ran.slots)
        generation.land(ran.slots, ran.slots, senders, lost)
        generation.note_start(now - ran.slots * self._phy.slot_time)
        running.planned = max(ran.planned, running.planned if generation.granted > ran.slots else 0)

    def abandon(self) -> None:
        """The link is gone, and the phy has forgotten them all."""
        for generation in self.generations:
            generation.give_up()
        self._running, self._gathering = {}, []

    def answer(self, link: Link) -> None:
        for number, running in list(self._running.items()):
            generation, until = running.generation, 0.0
            if generation.busy:
                continue
            places = [at for at, member in enumerate(generation.members) if member.is_open]
            senders = sum(1 << at for at in places)
            # Until its plan nearly runs out, a generation's luck may still turn.
            is_late = generation.granted >= running.planned * 0.6
            if not senders:
                del self._running[number]
            elif is_late or senders != running.senders:
                until = generation.granted + max(generation.need(senders), 1)
            if senders != running.senders or (is_late and until > running.planned):
                link.send(Need(number, until, [generation.members[at].stream.id for at in places]))
                running.senders, running.planned = senders, max(running.planned, until - 0.5)
