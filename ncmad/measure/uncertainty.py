"""Intervals over the trials of one point, with the error of the channel's own data in them."""

import math

import numpy as np

from ncmad.channel.model import Channel
from ncmad.channel.sampling import Recording, fade_slots, recording_of
from ncmad.measure.statistics import Estimate, Unseen, Values, ratio_with_interval

# An event of probability 3 / n is missing from one sample of n in twenty.
_RULE_OF_THREE = 3
# Stretches of a recording count as independent if they are this many trials and memories long.
_TRIALS_IN_A_STRETCH, _MEMORIES_IN_A_STRETCH = 2, 5
# Two halves may be shorter, since Student's factor of 12.7 for two samples leaves room.
_TRIALS_IN_A_HALF = 1.5
_MOST_STRETCHES = 20  # more would hardly narrow the interval, and might miss a slow drift
_LEAST_MEMORIES = 3  # a recording that is shorter may have missed a state of the channel


def _stretches(recording: Recording, trial_slots: float) -> int:
    half = max(_TRIALS_IN_A_HALF * trial_slots, _LEAST_MEMORIES * recording.memory / 2)
    if recording.slots < 2 * half:
        return 1
    length = _TRIALS_IN_A_STRETCH * trial_slots + _MEMORIES_IN_A_STRETCH * recording.memory
    return max(2, int(min(recording.slots / length, recording.bursts, _MOST_STRETCHES)))


class Uncertainty:
    """For trials that took `slots`. Trial i of n starts i / n of the way into a recording.

    Trials that start in one stretch of a recording are one sample (the method of batch means).
    A table from N samples errs at most as much as the mean of trials with N slots in all.
    """

    def __init__(self, channel: Channel, slots: Values) -> None:
        self._trials, self._length = len(slots), max(1.0, float(np.mean(slots)))
        self._recording, self._table = recording_of(channel), channel.origin.samples
        self._samples, self._widening = self._trials, 1.0
        self.independent_trials = float(self._trials)
        """The effective number of independent trials on the true channel. 0 if unknown."""
        self.fade = fade_slots(channel)
        if recording := self._recording:
            self._samples = min(self._trials, _stretches(recording, self._length))
            apart = min(recording.slots / (self._length + self.fade), max(2, recording.bursts))
            self.independent_trials = min(self._trials, apart) if self._samples > 1 else 0
        elif self._table:
            self._widening = math.sqrt(1 + self._trials * self._length / self._table)
            self.independent_trials /= self._widening**2

    @property
    def note(self) -> str | None:
        """Why there is no interval, or what more trials cannot narrow."""
        if self._trials < 2:
            return "there is no confidence interval, since that takes at least two trials"
        if (recording := self._recording) and self._samples < 2:
            return (
                f"there is no confidence interval: the {recording.name} has {recording.slots:,} "
                "slots, too few for two independent samples of trials that replay it; use a "
                "longer one, or shorter trials"
            )
        if recording and self._samples < self._trials:
            return (
                f"trials replay the {recording.name}, so the intervals count those in one stretch "
                f"of it as one independent sample; only a longer {recording.name} narrows them"
            )
        if self._table and self._widening**2 > 2:
            return (
                f"the intervals are mostly the error of the channel's table, which is from "
                f"{self._table:,} samples; more trials hardly narrow them"
            )
        return None

    def ratio(
        self, amounts: Values, costs: Values, rare: Unseen, most: float = math.inf
    ) -> Estimate:
        """Of each trial's amount and cost. A trial with neither is left out.

        `rare` is how far below and above the others a trial that met a rare event would lie.
        """
        sample = np.arange(self._trials) * self._samples // self._trials
        amount, cost = (np.bincount(sample, each).astype(np.float64) for each in (amounts, costs))
        counted = self.independent_trials * np.count_nonzero(costs) / self._trials
        chance = _RULE_OF_THREE / max(_RULE_OF_THREE, counted)
        unseen = rare[0] * chance, rare[1] * chance
        return ratio_with_interval(amount[cost > 0], cost[cost > 0], most, unseen, self._widening)

    def mean(self, values: Values, rare: Unseen, most: float = math.inf) -> Estimate:
        return self.ratio(values, np.ones(len(values)), rare, most)
