"""A generation: at most one block from each source, sharing slots and decoded as one system."""

import math
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xxhash

from ncmad.arrays import Bytes
from ncmad.channel.matrix import all_sets, subsets_of
from ncmad.coding import buffers
from ncmad.coding.block import BlockCode
from ncmad.coding.joint import JointDecoder
from ncmad.errors import PeerError
from ncmad.limits import MAX_GRANT_SLOTS, MAX_QUEUED_BYTES
from ncmad.protocol.sink.estimate import Census, ChannelEstimate
from ncmad.protocol.sink.stream import Stream
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire.messages import Block

# A generation starts without a member that has not confirmed its block this long after another.
_STRAGGLER_SECONDS = 0.5
_SMALL_BYTES = 100_000
_MAX_BARREN_SLOTS, _MAX_BARREN_STATUSES = 20_000, 8


@dataclass(eq=False)
class Member:
    stream: Stream
    block: Block
    digest: bytes | None = None
    done: bool = False
    barren_slots: int = 0
    barren_statuses: int = 0
    """Those heard meanwhile. A source that has merely stopped running sends none."""
    heard: float = 0

    def give_up(self) -> None:
        """Has its bytes cut again."""
        if self.is_open:
            self.done = True
            self.stream.put_back(self.block.offset, self.block.length)

    def note_slots(self, slots: int, rank: int) -> None:
        self.barren_slots = 0 if rank else self.barren_slots + slots
        self.barren_statuses = (
            0 if rank else self.barren_statuses + (self.stream.heard > self.heard)
        )
        self.heard = self.stream.heard

    @property
    def is_open(self) -> bool:
        return not self.done and not self.stream.closed


class Decoded(NamedTuple):
    member: Member
    data: Bytes | None
    """None if it failed its hash."""


class Generation:
    def __init__(
        self,
        number: int,
        members: list[Member],
        codes: list[BlockCode],
        decoder: str,
        estimate: ChannelEstimate,
        sources: int,
        now: float,
    ) -> None:
        self.number, self.members = number, members
        self._estimate, self._sources = estimate, sources
        self._decoder = JointDecoder(codes, decoder)
        self._overhead = 1.5 if any(code.edition == 1 for code in codes) else 0
        self._indices = [member.stream.index for member in members]
        self._sets = subsets_of(self._indices)
        self._width = wire.LABEL_BYTES + sources + members[0].block.packet_size
        self._output_limit = 8 * sum(code.inputs for code in codes) + 20_000
        self._staging: Bytes = np.empty((0, self._width), np.uint8)
        self._staged = self._reported = self._outputs = self._lost = 0
        self._landed = self._landed_ran = self._granted_at_bound = 0
        self._landed_senders = -1
        self._need: tuple[tuple[int, int], float, float] | None = None
        self.opened_at = self.announced_at = now
        self.first_slot = 0
        self.start_by = self.started_at = math.inf
        self.granted = 0
        self._unreported: Counter[int] = Counter()
        """Granted slots, by the set of their senders."""
        self.busy, self._is_judged = False, True
        self.decode_seconds = 0.0

    def confirm(self, member: Member, digest: bytes, now: float) -> None:
        member.digest = digest
        self.start_by = min(self.start_by, now + _STRAGGLER_SECONDS)

    def grant(self, senders: int, count: int) -> None:
        self.granted += count
        self._unreported[senders] += count

    def pending(self, senders: int = -1) -> int:
        """The slots of any of these senders whose output the decoder has not seen."""
        pending = self._landed
        for each, count in self._unreported.items():
            pending += count if each & senders else 0
        return pending

    def give_up(self) -> None:
        for member in self.members:
            member.give_up()

    def note_start(self, at: float) -> None:
        self.started_at = min(self.started_at, at)

    @property
    def is_small(self) -> bool:
        """Whether decoding it is quicker than handing it to another thread."""
        return bool(self._decoder.demand[-1] * self._width <= _SMALL_BYTES)

    @property
    def is_open(self) -> bool:
        return any(member.is_open for member in self.members)

    def waiting(self, cohort: int) -> int:
        """The set of the cohort's members that are still open."""
        waiting = 0
        for at, member in enumerate(self.members):
            if member.stream.cohort == cohort and not (member.done or member.stream.closed):
                waiting |= 1 << at
        return waiting

    def senders(self, cohort: int, now: float) -> int:
        """The set of the cohort's members that should send now."""
        senders = 0
        for at, member in enumerate(self.members):
            stream = member.stream
            if not member.done and stream.cohort == cohort and stream.is_responsive(now):
                if member.digest is not None:
                    senders |= 1 << at
                elif now < self.start_by:
                    return 0
        return senders

    def need(self, senders: int) -> float:
        """The slots that the senders' blocks should take, beyond those the decoder has seen."""
        return self._needs(senders)[0]

    def _needs(self, senders: int) -> tuple[float, float]:
        """Members that are neither sending nor decoded count as noise."""
        estimate = self._estimate.among(int(self._sets[senders]))
        case = senders, estimate.revision
        if self._need is None or self._need[0] != case:
            noise = sum(1 << at for at, member in enumerate(self.members) if not member.done)
            noise &= ~senders
            sets = all_sets(len(self.members))
            sets = sets[sets & ~senders == 0][1:]
            ranks, demand = self._decoder.ranks, self._decoder.demand[sets]
            # What the decoder typically needs beyond the bound.
            demand = demand + self._overhead if self._decoder.inactivates else demand * 1.02 + 1
            deficit = demand - ranks[sets | noise] + ranks[noise]
            self._need = case, *estimate.slots_for(self._sets[sets], deficit)
        return self._need[1:]

    def unplanned(self, cohort: int) -> float:
        """The slots that the cohort's members should still take, beyond those granted."""
        waiting = self.waiting(cohort)
        return (
            max(0, self.need(waiting) - self.pending(waiting)) if waiting and not self.busy else 0
        )

    def wanted(self, senders: int) -> int:
        """How many slots to grant now: few enough that hardly any will prove unnecessary."""
        (need, cautious), pending = self._needs(senders), self.pending(senders)
        if need > 0:
            # Near the end of a long generation, one more round trip costs more than it saves.
            return math.ceil(cautious if need > self.granted / 32 else need + 1) - pending
        if pending:
            return 0
        self._granted_at_bound = self._granted_at_bound or self.granted
        extra = self.granted - self._granted_at_bound
        return (
            max(2, extra // 3)
            if self._decoder.inactivates
            else max(4, self.granted // 128, extra // 8)
        )

    def stage(self, bodies: Bytes) -> None:
        """Keeps output packets until their report, so that no batch is split."""
        end = self._staged + len(bodies)
        if bodies.shape[1] != self._width or end * self._width > MAX_QUEUED_BYTES // 2:
            raise PeerError("output packets of the wrong size, or too many")
        if end > len(self._staging):
            grown = buffers.table(max(2 * end, min(self.pending(), MAX_GRANT_SLOTS)), self._width)
            grown[: self._staged] = self._staging[: self._staged]
            self._staging = grown
        self._staging[self._staged : end] = bodies
        self._staged = end

    def land(self, count: int, ran: int, senders: int, lost: int) -> None:
        self._lost += lost
        self._reported = self._staged
        self._landed += count
        self._unreported[senders] -= count
        self._landed_ran += ran
        self._landed_senders &= senders

    @property
    def has_output(self) -> bool:
        return bool(self._landed) and not self.busy

    def absorb(self, census: Census) -> bool:
        """Passes reported output to the decoder, and says whether `solve` is worth running."""
        self._is_judged = False
        started = time.thread_time()
        batches = wire.read_outputs(self._staging[: self._reported], self._sources)
        batches = batches._replace(columns=batches.columns[:, self._indices])
        if batches.columns.max(initial=0) >= self.members[0].block.field:
            batches = batches.take(slice(0))
        before = self._decoder.ranks.copy()
        uses = self._decoder.receive(batches).matrices
        gained = self._decoder.ranks - before
        if self._landed_ran and not self._decoder.saturated:
            heard = all_sets(len(self.members)) & ~self._landed_senders == 0
            estimate = self._estimate.among(int(self._sets[heard][-1]))
            estimate.observe(self._sets[heard], gained[heard], self._landed_ran)
            census.count(uses, self._landed_ran, self._landed_senders.bit_count())
        for at, member in enumerate(self.members):
            member.stream.received += (rank := int(gained[1 << at]))
            if self._landed_senders >> at & 1:
                member.note_slots(self._landed_ran, rank)
        self._outputs += self._reported
        # Giving the buffer back lets the next grant reuse it while it is in the cache.
        rest = self._staging[self._reported : self._staged]
        self._staging, self._staged = buffers.table(*rest.shape), len(rest)
        self._staging[:] = rest
        self._reported = self._landed = self._landed_ran = 0
        self._landed_senders, self._need = -1, None
        self.decode_seconds += time.thread_time() - started
        return self._decoder.worth_solving

    def solve(self) -> list[Decoded]:
        """Runs in a job, while `busy`."""
        started = time.thread_time()
        self._decoder.solve()
        results = []
        for at, member in enumerate(self.members):
            if self._decoder.decoded[at] and member.is_open:
                data = self._decoder.block(at)[: member.block.length]
                intact = xxhash.xxh3_128_digest(data.data) == member.digest
                results.append(Decoded(member, data if intact else None))
        self.decode_seconds += time.thread_time() - started
        return results

    def solved(self) -> None:
        self.busy, self._need = False, None

    def hopeless(self) -> list[tuple[Member, str]]:
        """The members that the latest output has shown to be so, and why."""
        if self._is_judged:
            return []
        self._is_judged = True
        return [(m, reason) for m in self.members if m.is_open and (reason := self._trouble(m))]

    def _trouble(self, member: Member) -> str | None:
        if member.barren_slots > _MAX_BARREN_SLOTS:
            barren = f"none of its packets arrived in {_MAX_BARREN_SLOTS} slots"
            if self._lost < _MAX_BARREN_SLOTS // 100:
                return f"{barren}: the channel does not carry this source"
            if member.barren_statuses > _MAX_BARREN_STATUSES:
                return f"{barren}: they are lost on a link; check the MTU"
        if self._outputs > self._output_limit or self.granted > 1 << 30:
            return f"a block is undecoded after {self._outputs} packets; the code does not suit"
        return None

    def summary(self) -> dict[str, Any]:
        """`surplus_slots` came after the information bound, and `late_slots` after decoding."""
        surplus = (self._decoder.ranks - self._decoder.demand)[1:]
        rates = self._estimate.among(int(self._sets[-1])).mean_ranks(self._sets[1:])
        return {
            "slots": self.granted,
            "surplus_slots": max(0, float((surplus / rates).min())),
            "late_slots": self.pending(),
            "inactivations": self._decoder.inactivations,
            "decode_seconds": self.decode_seconds,
        }
