"""Finishes batched BP by inactivation.

When BP stalls, an input packet is declared inactive, an unknown, and BP goes on. Running the logged
steps on coefficient vectors instead of payloads then gives every input packet as a linear form in
the unknowns, and turns every spare equation into a row of a small dense system. Forms and rows are
kept, so a batch that arrives after a failed attempt costs only its own rows.
"""

from typing import NamedTuple

import numpy as np

from ncmad.arrays import Bytes, Indices
from ncmad.channel.field import field_of
from ncmad.coding._dense import Eliminator
from ncmad.coding.program import Program, arithmetic

SPARE = -1


class Steps(NamedTuple):
    """Part of the peeler's log. Each step's terms up to its split are input packets."""

    program: Program
    splits: Indices


class DenseSystem:
    def __init__(self, order: int, inputs: int, inactive: Indices) -> None:
        self._order, self.inactive = order, inactive
        self._eliminator = Eliminator(arithmetic(order), len(inactive))
        self._forms: Bytes = np.zeros((inputs + 1, self._eliminator.width), np.uint8)
        unknowns = np.arange(len(inactive))
        if order == 2:
            self._forms[inactive, unknowns >> 3] = 1 << (unknowns & 7)
        else:
            self._forms[inactive, unknowns] = 1
        self._parts_seen = self._steps_seen = 0
        self._accepted = np.empty(0, np.int64)
        self._determined_to: dict[int, int] = {}

    def catch_up(self, log: list[Steps]) -> None:
        for program, splits in log[self._parts_seen :]:
            accepted = self._eliminator.follow(program, splits, self._forms) + self._steps_seen
            self._accepted = np.concatenate([self._accepted, accepted])
            self._steps_seen += len(splits)
        self._parts_seen = len(log)

    def determines(self, packets: slice) -> bool:
        """Whether the equations fix all of these resolved input packets."""
        start = self._determined_to.get(packets.start, packets.start)
        start += self._eliminator.count_determined(self._forms[start : packets.stop])
        self._determined_to[packets.start] = start
        return bool(start == packets.stop)

    def schedule(self, parts: list[Program], scratch: int) -> Program:
        """The payload work, using one row from `scratch` on for each unknown.

        A first pass with the unknowns at zero leaves the right-hand sides of the dense system. Its
        solution gives the unknowns, and a second pass everything else.
        """
        pivots, combinations = self._eliminator.solution()
        sides = np.arange(scratch, scratch + len(pivots))
        negated = combinations if self._order == 2 else field_of(self._order).negate[combinations]
        zeroing = Program.of(self.inactive, np.zeros(len(self.inactive) + 1, np.int32), pivots[:0])
        solving = Program.product(self.inactive[pivots], negated, sides)
        whole = Program.chain([*parts, zeroing, solving])
        peeling = np.flatnonzero(whole.targets[: self._steps_seen] != SPARE)
        whole.targets[self._accepted] = sides
        added = np.arange(self._steps_seen, len(whole.targets))
        zero, solve = added[: len(self.inactive)], added[len(self.inactive) :]
        return whole.select(np.concatenate([zero, peeling, self._accepted, solve, peeling]))
