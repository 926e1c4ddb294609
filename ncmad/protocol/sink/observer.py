"""Learns from the slots that the system takes: the channel, who is sending, the decoder's needs."""

import math

from ncmad.protocol.sink.blocks import OpenBlock, OpenBlocks
from ncmad.protocol.sink.estimate import Census, ChannelEstimate
from ncmad.protocol.sink.plan import Plan
from ncmad.protocol.wire.messages import Describe

_BATCH_SLOTS = 32  # observed at once, while the senders stay the same
_ABSENT_SLOTS = 16  # beyond two round trips without a packet, a source is not counted on
_FADE_PACKETS = 12  # that should have been heard; by chance none is, once in 100,000 times
_FIRST_BP_OVERHEAD = 2.0  # times the root of K: about what plain BP needs beyond the bound
_FIRST_VARIANCE = 0.5  # the built-in channels' are from 0 to 0.9
_MOST_VARIANCE = 20.0  # a larger surprise is a change of the channel, which the rates follow
_VARIANCE_MEMORY = 16  # observations
_STEADY_SLOTS = 100_000  # far more than the blocks that a source has segmented ahead
_OVERHEAD_MEMORY = 8  # blocks


class Observer:
    def __init__(self, phy: Describe, plan: Plan, blocks: OpenBlocks, census: Census) -> None:
        self._blocks, self._census, count = blocks, census, len(phy.sources)
        is_named = plan.channel and list(plan.channel.sources) == phy.sources
        named = plan.channel.mean_ranks if plan.channel and is_named and not phy.reacts else None
        self.estimate = ChannelEstimate.of(blocks.system.tallies, named)
        self.overheads = [0.0 if plan.decoder == "inactivation" else _FIRST_BP_OVERHEAD] * count
        """For each source, the equations that a block needs beyond K, over the root of K."""
        self.lag = 0
        """The slots that the phy runs before it hears of what the sink sees now."""
        self.slots = 0
        """All that have been taken."""
        self._last_sent = [0] * count
        self.faded = [0] * count
        """For each source in a fade, the packets that it has sent since it was last heard."""
        self._unheard = [0] * count
        self._sending: list[int] = []
        self._unobserved = self._lost = self._full_slots = self._steady_from = 0
        self._wasted = 0.0
        self.variance = _FIRST_VARIANCE
        """Of a slot's rank, over its mean."""

    @property
    def is_steady(self) -> bool:
        """Whether it is long since a source faded, or a code did not suit its slots."""
        return self.slots >= self._steady_from

    def sending(self) -> list[int]:
        """The sources that have open blocks at the phy, and are neither silent nor in a fade."""
        since, found = self.slots - 2 * self.lag - _ABSENT_SLOTS - _BATCH_SLOTS, []
        for source, blocks in enumerate(self._blocks.undecoded):
            if not blocks:
                self._last_sent[source] = self.slots
            elif blocks[0].label is not None and self._last_sent[source] >= since:
                found += [source] * (not self.faded[source])
        return found

    def before_slots(self) -> None:
        if (sending := self.sending()) != self._sending:
            self.flush()
            self._sending = sending

    def after_slots(self, count: int, taken: int, lost: int) -> None:
        """`taken` and `lost` count their output packets."""
        self.slots, self._unobserved = self.slots + count, self._unobserved + count
        self._lost, self._wasted = self._lost + lost, self._wasted + taken
        if self._unobserved >= _BATCH_SLOTS:
            self.flush()

    def flush(self) -> None:
        """A fade is left out of the estimate, which then still holds when the fade is over."""
        estimate, was_fading = self.estimate, False
        for source, sent, heard in estimate.take_tallies():
            was_faded = self.faded[source]
            self._note_packets(source, sent, heard)
            if was_faded or self.faded[source]:
                estimate.leave_out(source)
                was_fading |= source in self._sending
        self._wasted -= estimate.rank
        if self._unobserved and not was_fading:
            if self._sending and self.lag:
                self._note_variance(estimate.rank)
            estimate.observe(self._sending, self._unobserved)
        self._unobserved = self._lost = 0

    def _note_packets(self, source: int, sent: int, heard: int) -> None:
        self._last_sent[source] = self.slots
        unheard = self._unheard[source] = 0 if heard else self._unheard[source] + sent
        is_faded = unheard > _FADE_PACKETS and unheard * self.estimate.heard(source) > _FADE_PACKETS
        self.faded[source] = unheard if is_faded else 0
        if is_faded:
            self._steady_from = self.slots + _STEADY_SLOTS
        if blocks := self._blocks.undecoded[source]:
            blocks[0].stream.note_heard(heard, is_fading=not (heard or self._lost))

    def _note_variance(self, rank: float) -> None:
        """From whole observations, so that it covers losses that come in bursts."""
        mean = self.estimate.sum_rate(self._sending) * self._unobserved
        variance = min((rank - mean) ** 2 / mean, _MOST_VARIANCE)
        self.variance += (variance - self.variance) / _VARIANCE_MEMORY

    def take_census(self) -> None:
        system = self._blocks.system
        full, self._full_slots = system.full_slots - self._full_slots, system.full_slots
        self._census.count(system.ranks.tolist(), system.take_matrices(), full)
        system.ranks[:] = 0

    def note_decoded(self, blocks: list[OpenBlock]) -> tuple[int, float, float]:
        """Returns their slots, those after the information bound, and those after decoding."""
        self.flush()
        slots, extra, late = 0, 0, max(0, self._wasted)
        for block in blocks:
            sent, lack, _, _ = self._blocks.system.progress(block.handle)
            slots, extra, late = max(slots, sent), extra + block.extra, late - lack
            source, overhead = block.stream.index, block.extra / math.sqrt(block.code.k)
            if overhead > 1:
                self._steady_from = self.slots + _STEADY_SLOTS
            self.overheads[source] += (overhead - self.overheads[source]) / _OVERHEAD_MEMORY
        sum_rate = self.estimate.sum_rate(self._sending or [blocks[0].stream.index])
        self._wasted = 0
        return slots, extra / sum_rate, late / sum_rate
