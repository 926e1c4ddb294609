"""Finishes batched BP by inactivation.

When BP stalls, an input packet is declared inactive, an unknown, and BP goes on. Running the logged
steps on coefficient vectors instead of payloads then gives every input packet as a linear form in
the unknowns, and turns every spare equation into a row of a small dense system. Forms and rows are
kept, so a batch that arrives after a failed attempt costs only its own rows.

Weighted checks stay out of all that. They fix the few unknowns that the dense system leaves free.
"""

from typing import NamedTuple

import numpy as np

from ncmad.arrays import Bytes, Indices
from ncmad.channel.field import field_of
from ncmad.coding._checks import CheckSystem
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
        self._eliminator = Eliminator(arithmetic(order), len(inactive), order == 2)
        self._checks: CheckSystem | None = None
        self._check_steps: dict[int, Program] = {}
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

    def add_checks(self, base: int, checks: Program) -> None:
        """Takes, once, the weighted checks of a resolved source whose inputs start at `base`."""
        if base not in self._check_steps:
            self._check_steps[base] = checks._replace(terms=checks.terms + np.int32(base))
            self._checks = self._checks or CheckSystem(self._eliminator)
            self._checks.add(self._check_steps[base], self._forms)

    @property
    def scratch_rows(self) -> int:
        return self._eliminator.rank + (self._checks.count if self._checks else 0)

    def determines(self, packets: slice) -> bool:
        """Whether the equations fix all of these resolved input packets."""
        start = self._determined_to.get(packets.start, packets.start)
        start += (self._checks or self._eliminator).count_determined(
            self._forms[start : packets.stop]
        )
        self._determined_to[packets.start] = start
        return bool(start == packets.stop)

    def forget_forms(self) -> None:
        """Makes room for the schedule, which is then all that this system can give."""
        self._forms = np.empty((0, 0), np.uint8)

    def schedule(self, parts: list[Program], scratch: int) -> Program:
        """The payload work, using `scratch_rows` rows from `scratch` on.

        A first pass with the unknowns at zero leaves the right-hand sides of the dense system. Its
        solution gives the unknowns, which the weighted checks correct, and a second pass gives
        everything else.
        """
        pivots, combinations = self._eliminator.solution()
        sides = np.arange(scratch, scratch + len(pivots))
        negated = combinations if self._order == 2 else field_of(self._order).negate[combinations]
        zeroing = Program.of(self.inactive, np.zeros(len(self.inactive) + 1, np.int32), pivots[:0])
        solving = Program.product(self.inactive[pivots], negated, sides)
        correcting = []
        if self._checks:
            steps = self._checks.corrections(self.inactive, scratch + len(pivots))
            correcting.append(Program.of(*steps))
        whole = Program.chain([*parts, zeroing, *self._check_steps.values(), solving, *correcting])
        peeling = np.flatnonzero(whole.targets[: self._steps_seen] != SPARE)
        whole.targets[self._accepted] = sides
        added = np.arange(self._steps_seen, len(whole.targets))
        zero, solve = added[: len(self.inactive)], added[len(self.inactive) :]
        check_sides = np.arange(scratch + len(pivots), scratch + self.scratch_rows)
        whole.targets[solve[: len(check_sides)]] = check_sides
        return whole.select(np.concatenate([zero, peeling, self._accepted, solve, peeling]))
