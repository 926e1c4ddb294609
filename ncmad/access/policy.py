"""The seam between an access policy and whoever runs the slots: the simulator or the phy."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from ncmad.arrays import Counts, Flags
from ncmad.channel.matrix import Matrix
from ncmad.coding.batches import Batches
from ncmad.limits import MAX_SLOTS_AT_ONCE


class Policy(ABC):
    """A set of senders is a bit mask, with bit i for source i."""

    learns = False
    """Whether it needs `observe`."""
    horizon = MAX_SLOTS_AT_ONCE
    """The most slots that should be chosen before their results are passed on."""

    @abstractmethod
    def choose(self, first: int, count: int, waiting: Mapping[int, int]) -> Counts:
        """The senders of at least one, and at most `count`, of the slots from `first` on.

        `waiting` has the sources that can send in all of them, in order and never none, each with
        its message packets that are not yet decoded.
        """

    def observe(self, first: int, senders: Counts, matrices: Sequence[Matrix]) -> None:  # noqa: B027
        """Takes the slots that have run, in order. A chosen slot that is skipped never runs."""


def presence(senders: Counts, sources: Sequence[int]) -> Flags:
    """By source and slot, whether it sends."""
    present: Flags = senders >> np.array(sources)[:, None] & 1 > 0
    return present


def matrices_of(parts: Sequence[Batches], first: int, count: int) -> list[Matrix]:
    """The transfer matrices of `count` batches, numbered from `first`."""
    matrices: list[Matrix] = [()] * count
    for part in parts:
        for number, column in zip(part.numbers.tolist(), part.columns, strict=True):
            if number - first < count:
                matrices[number - first] += (column.tobytes(),)
    return matrices
