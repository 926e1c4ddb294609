"""Opens generations, for as long as the phy describes the same sources.

Several generations are open at once. Each is granted a little less than it should need, and slots
go to the next while the decoder finds out how much is missing, so round trips cost no airtime.
"""

import math
from collections.abc import Iterable

from ncmad import limits
from ncmad.channel.field import field_of
from ncmad.channel.matrix import subsets_of
from ncmad.coding.block import block_seed
from ncmad.coding.choice import generation_codes
from ncmad.errors import PeerError
from ncmad.protocol.sink.cohorts import regroup
from ncmad.protocol.sink.eager import Eager
from ncmad.protocol.sink.estimate import ChannelEstimate
from ncmad.protocol.sink.flow import Flow
from ncmad.protocol.sink.generation import Generation, Member
from ncmad.protocol.sink.grants import Grants
from ncmad.protocol.sink.plan import Plan
from ncmad.protocol.sink.stream import COMMON, Stream
from ncmad.protocol.wire.datagrams import FRAMING_BYTES, HEADER_BYTES, LABEL_BYTES
from ncmad.protocol.wire.link import Link
from ncmad.protocol.wire.messages import EAGER_FROM, EDITION_2, PACING, Block, Describe, Start

# How long the other sources wait for one whose disk is behind, to keep sharing generations with it.
_DISK_PATIENCE = 1.0


class Scheduler:
    def __init__(self, link: Link, phy: Describe, plan: Plan, buffer: int) -> None:
        self.link, self.phy, self._plan, self._buffer = link, phy, plan, buffer
        self._degrees = plan.code and plan.code.for_sources(phy.sources).degrees
        named = plan.channel and list(plan.channel.sources) == phy.sources and plan.channel
        self._estimate = ChannelEstimate(
            len(phy.sources), named.mean_ranks if named else None, phy.reacts
        )
        self._packet_bytes = field_of(phy.field).message_bytes(plan.packet_size)
        block = plan.k * plan.packet_size
        self._unstored_limit = min(limits.MAX_UNSTORED_BLOCKS * block, limits.MAX_UNSTORED_BYTES)
        fitting = limits.MAX_UNSTORED_BYTES // (block * len(phy.sources))
        self._open_limit = min(max(2, fitting), limits.MAX_OPEN_GENERATIONS)
        self.grants = Grants(link, phy, buffer, plan.packet_size)
        self.generations: dict[int, Generation] = {}
        self.eager = Eager(phy, plan, self._estimate, buffer)
        self.latest = self.slot = 0
        self._idle = True

    def can_go_on(self, link: Link, phy: Describe) -> bool:
        same = (phy.sources, phy.field) == (self.phy.sources, self.phy.field)
        return same and link.features == self.link.features and PACING in link.features

    def go_on(self, link: Link, phy: Describe) -> None:
        """Carries the generations over to a new link."""
        self.grants.abandon()
        self.eager.abandon()
        self.slot *= phy.instance == self.phy.instance
        self.link, self.phy = link, phy
        self.grants = Grants(link, phy, self._buffer, self._plan.packet_size)

    def advance(self, streams: Iterable[Stream], may_open: bool, now: float) -> float:
        self.eager.allowed = may_open
        self.eager.answer(self.link)
        granted = [each for number, each in self.generations.items() if number < EAGER_FROM]
        streams = sorted(streams, key=lambda stream: stream.index)
        if not any(stream.has_work and stream.is_responsive(now) for stream in streams):
            self._idle = True
        datagram = self._plan.packet_size + HEADER_BYTES + LABEL_BYTES + FRAMING_BYTES
        regroup(streams, datagram / self.phy.slot_time if self.phy.slot_time else math.inf, now)
        if not granted and not any(stream.backlog for stream in streams):
            return self.grants.probe(now)
        for cohort in {stream.cohort for stream in streams}:
            members = [stream for stream in streams if stream.cohort == cohort]
            generations = [each for each in granted if each.waiting(cohort)]
            self.grants.fill(cohort, generations, now)
            if len(generations) >= self._open_limit:
                _evict_silent(generations, members, now)
            elif may_open:
                self._open_generations(cohort, generations, members, now)
        return min(self._announce_again(now), self.grants.probe(now))

    def _open_generations(
        self, cohort: int, generations: list[Generation], streams: list[Stream], now: float
    ) -> None:
        flow = self.grants.flows[cohort]
        while len(generations) < self._open_limit and (members := self._candidates(streams, now)):
            # Opening late lets a newcomer in, and opening a window ahead hides the announcement.
            active = (g for g in generations if now < g.start_by or g.senders(cohort, now))
            if sum(generation.unplanned(cohort) for generation in active) >= flow.window:
                return
            generations.append(self._open(members, flow, now))

    def _candidates(self, streams: list[Stream], now: float) -> list[Stream]:
        lagging = {
            member.stream
            for generation in self.generations.values()
            for member in generation.members
            if member.digest is None and now >= generation.start_by
        }
        candidates = []
        for stream in streams:
            if not stream.backlog or not stream.is_responsive(now) or stream in lagging:
                continue
            end = stream.assigned + self._plan.k * self._packet_bytes
            if stream.retries or end - stream.settled <= self._unstored_limit:
                stream.blocked_since = math.inf
                candidates.append(stream)
            else:
                stream.blocked_since = min(stream.blocked_since, now)
        if any(stream.retries for stream in candidates):
            return candidates
        waiting = (
            0 <= now - stream.blocked_since < _DISK_PATIENCE and stream.is_worth_waiting_for
            for stream in streams
        )
        return [] if any(waiting) else candidates

    def _open(self, streams: list[Stream], flow: Flow[Generation], now: float) -> Generation:
        self.latest += 1
        self.grants.epoch, self._idle = self.grants.epoch + self._idle, False
        sets = subsets_of([stream.index for stream in streams])
        backlog = [-(-stream.backlog // self._packet_bytes) for stream in streams]
        estimate = self._estimate.among(int(sets[-1]))
        sizes, ranks = estimate.block_sizes(sets, backlog, self._plan.k), estimate.mean_ranks(sets)
        flow.limit_to_buffers(len(streams), float(ranks[-1]))
        block = self._plan.seed << 32 | self.latest
        seeds = [block_seed(stream.index, block) for stream in streams]
        degrees = [self._degrees[stream.name] for stream in streams] if self._degrees else None
        edition = 2 if all(EDITION_2 in stream.features for stream in streams) else 1
        decoder = self._plan.decoder
        edition = edition if decoder == "inactivation" else 1
        codes = generation_codes(ranks, self.phy.field, sizes, decoder, seeds, degrees, edition)
        members = []
        for stream, code in zip(streams, codes, strict=True):
            span = stream.cut(code.k * self._packet_bytes)
            announcement = Block.of(stream.id, self.latest, *span, self._plan.packet_size, code)
            members.append(Member(stream, announcement))
            self.link.send(announcement)
        generation = self.generations[self.latest] = Generation(
            self.latest, members, codes, self._plan.decoder, self._estimate,
            len(self.phy.sources), now,
        )  # fmt: skip
        generation.first_slot = self.slot
        return generation

    def start(self, stream: Stream | None, start: Start, now: float) -> None:
        if start.block.generation in self.generations:
            raise PeerError("a generation that is still open")
        if generation := self.eager.start(self.link, stream, start, now):
            generation.first_slot, self.generations[generation.number] = self.slot, generation

    def confirm(self, stream: Stream, ready: list[tuple[int, bytes]], now: float) -> None:
        for number, digest in ready:
            generation = self.generations.get(number)
            for member in generation.members if generation else ():
                if generation and member.stream is stream and member.digest is None:
                    generation.confirm(member, digest, now)
                    if not self.grants.latest:
                        self.grants.flows[COMMON].round_trip.sample(now - generation.announced_at)

    def open_for(self, stream: Stream) -> list[int]:
        return [
            number
            for number, generation in self.generations.items()
            if number < EAGER_FROM
            and any(member.stream is stream and member.is_open for member in generation.members)
        ]

    def _announce_again(self, now: float) -> float:
        deadline = math.inf
        for generation in self.generations.values():
            if missing := [m for m in generation.members if m.digest is None and m.is_open]:
                timeout = self.grants.flows[COMMON].round_trip.timeout
                pause = min(max(timeout, (now - generation.opened_at) / 4), 0.5)
                if now >= generation.announced_at + pause:
                    generation.announced_at = now
                    for member in missing:
                        self.link.send(member.block)
                deadline = min(deadline, generation.announced_at + pause)
        return deadline


def _evict_silent(generations: list[Generation], streams: list[Stream], now: float) -> None:
    """Gives up generations that wait only for silent sources, if others need the room."""
    live = [stream for stream in streams if stream.is_responsive(now)]
    for generation in generations if any(stream.backlog for stream in live) else ():
        waiting = [m for m in generation.members if m.is_open and m.stream in streams]
        if not generation.busy and not any(member.stream in live for member in waiting):
            for member in waiting:
                member.give_up()
