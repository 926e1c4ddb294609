"""Gives backlogged sources max-min fair shares of the channel, on a clock.

Sending at every chance gives the largest sum, and is fair among blocks that last alike: they are
decoded together. But a short block beside a long one gets only its clean packets. So while a source
with a backlog is behind one whose long block it depends on, that source is silent. Silence costs
the sum some packets, so if an equal share is still too little, the others get short blocks too.
"""

from typing import NamedTuple

from ncmad.protocol.sink.blocks import OpenBlock, OpenBlocks

_MUCH_LONGER = 4  # times the packets; a block that is less long ends soon enough by itself
_LEAD_PACKETS = 16  # beyond a block, that either source can be owed; more would make bursts
_BACKLOG_PACKETS = 2.5  # behind a block; a source whose clean packets will do seldom has as many
_FADE_SLOTS = 8  # after so many without a packet of a source, silence would not help it
_BACKLOG_MEMORY_SLOTS = 500  # for which a source that was denied counts as backlogged


class _Denied(NamedTuple):
    k: int
    slot: int


class Fairness:
    def __init__(self, blocks: OpenBlocks) -> None:
        self._blocks, count = blocks, len(blocks.undecoded)
        self._decoded, self._served = [0] * count, [0] * count
        self._leads: dict[tuple[int, int], int] = {}
        """By how many packets the second source has been served more than the first."""
        self._progress = [(0, 0)] * count
        self._heard_at = [0] * count
        self._denied: dict[int, _Denied] = {}

    def note_decoded(self, block: OpenBlock) -> None:
        self._decoded[block.stream.index] += block.code.k

    def longest_k(self, source: int) -> int | None:
        """That of the short blocks which this source's should match, if there are any."""
        ks = [denied.k for denied in self._denied.values()]
        return max(ks) if ks and source not in self._denied else None

    def silent(self, slot: int) -> int:
        """The set of sources that should not send now."""
        for source, denied in list(self._denied.items()) if self._denied else ():
            if (blocks := self._blocks.undecoded[source]) and blocks[0].has_backlog:
                self._denied[source] = _Denied(blocks[0].code.k, slot)
            elif slot > denied.slot + _BACKLOG_MEMORY_SLOTS:
                del self._denied[source]
        if not any(self._blocks.undecoded):
            return 0
        heads = [blocks[0] for blocks in self._blocks.undecoded if blocks]
        longest = max([head.code.k for head in heads])
        if not (short := [head for head in heads if head.code.k * _MUCH_LONGER <= longest]):
            return 0
        gains, silent = {head: self._gain(head, slot) for head in heads}, 0
        for head in short:
            for other in heads:
                if other.code.k >= head.code.k * _MUCH_LONGER:
                    is_silent = self._yields(other, head, gains[other] - gains[head], slot)
                    silent |= is_silent << other.stream.index
        return silent

    def _gain(self, head: OpenBlock, slot: int) -> int:
        """The packets that its source has been served since the last call."""
        source, (_, lack, _, unheard) = head.stream.index, self._blocks.system.progress(head.handle)
        if (progress := (head.offset, unheard)) != self._progress[source]:
            self._progress[source] = progress
            self._heard_at[source] = slot if unheard < head.code.k else self._heard_at[source]
        served = self._decoded[source] + head.code.k - max(0, lack)
        gain, self._served[source] = served - self._served[source], served
        return gain

    def _yields(self, long: OpenBlock, short: OpenBlock, gain: int, slot: int) -> bool:
        source, most = short.stream.index, short.code.k + _LEAD_PACKETS
        pair = source, long.stream.index
        lead = self._leads[pair] = min(max(self._leads.get(pair, most) + gain, -most), most)
        waiting = short.stream.length - short.offset - short.length
        if (
            waiting < _BACKLOG_PACKETS * short.length / short.code.k
            or slot - self._heard_at[source] > _FADE_SLOTS
        ):
            return False
        if long.handle not in self._blocks.system.depends_on(short.handle):
            return False
        if lead <= 0:
            self._denied[source] = _Denied(short.code.k, slot)
        return lead > 0
