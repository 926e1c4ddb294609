"""How many slots of a clock are combined and sent to the sink at once.

This changes when the sink hears of a slot, and not who sends in it. Each run costs every host a
wake-up, so a run ends only where it may complete a block.
"""

import math

from ncmad.protocol.phy._queues import BlockQueue

TURNAROUND_SECONDS = 0.0008  # a host cannot serve one run of slots after another much faster
_LONGEST_RUN_SECONDS = 0.004  # while no block can be complete yet, or the only one should be
_LEAD_SECONDS = 0.0006  # what a run takes with cold caches


class RunLengths:
    def __init__(self, slot_time: float) -> None:
        self._turnaround = math.ceil(TURNAROUND_SECONDS / slot_time) if slot_time else 0
        self._longest = math.ceil(_LONGEST_RUN_SECONDS / slot_time) if slot_time else 0
        self._slot_time, self._empty_runs = slot_time, 0
        self.least = 1
        """The slots from the end of the last run to the end of the next."""

    def wanted_by(self, block: BlockQueue) -> int:
        """The slots, from the block's next one, after which the sink should hear of them."""
        if block.outputs >= block.k:
            return self._longest
        # A block needs a slot for each packet, and a short one often needs nearly two.
        least = max(1, block.k - block.sent)
        return min(max(least, min(2 * least - 1, self._turnaround)), self._longest)

    def lead(self, is_alone: bool) -> float:
        """The seconds before a run's end at which it is worked out, so that it leaves on time.

        Its last slot has begun by then. A schedule that comes later can no longer change that slot,
        which matters only if there is another block to give it to.
        """
        return _LEAD_SECONDS if is_alone and self._slot_time > _LEAD_SECONDS else 0

    def fits(self, block: BlockQueue) -> bool:
        return block.k <= self._longest

    def note_run(self, outputs: int) -> None:
        """After a run that yielded nothing, the next may follow sooner. In a fade, it backs off."""
        self._empty_runs = 0 if outputs else min(self._empty_runs + 1, self._turnaround)
        self.least = max(1, self._empty_runs or self._turnaround)
