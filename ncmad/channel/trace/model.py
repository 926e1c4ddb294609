"""A channel that replays given slots."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np

from ncmad.arrays import Counts
from ncmad.channel.matrix import Matrix, as_array, parse_received, simplest_first
from ncmad.channel.model import Channel, Outcome, check_field, check_source_names
from ncmad.errors import InputError
from ncmad.parsing import blaming


class Trace(Channel):
    """A channel that replays its slots in order, and starts again at the end.

    Each slot is a text or a transfer matrix, as for `Channel`, and may hold redundant packets.
    """

    def __init__(self, sources: Sequence[str], slots: Iterable[Outcome], field: int = 2) -> None:
        names, order = check_source_names(sources), check_field(field)
        if not np.iterable(slots) or isinstance(slots, str | bytes | Mapping | set | frozenset):
            raise InputError("slots must be a list with an outcome for each slot")
        matrices: dict[Matrix, int] = {}
        texts: dict[str, int] = {}
        kinds: list[int] = []
        for slot in slots:
            if (kind := texts.get(slot) if isinstance(slot, str) else None) is None:
                with blaming(f"slots[{len(kinds)}]"):
                    kind = matrices.setdefault(parse_received(slot, names, order), len(matrices))
                if isinstance(slot, str):
                    texts[slot] = kind
            kinds.append(kind)
        if not kinds:
            raise InputError("slots is empty")
        self._fill(names, list(matrices), np.array(kinds), order, ())

    @classmethod
    def indexed(
        cls, sources: Sequence[str], matrices: Sequence[Matrix], kinds: Counts, field: int,
        remarks: Sequence[str] = (),
    ) -> Self:  # fmt: skip
        """For readers of files: slot i has matrices[kinds[i]]; `remarks` go into the summary."""
        trace = cls.__new__(cls)
        cls._fill(trace, sources, matrices, kinds, field, remarks)
        return trace

    def _fill(
        self, sources: Sequence[str], matrices: Sequence[Matrix], kinds: Counts, field: int,
        remarks: Sequence[str],
    ) -> None:  # fmt: skip
        counts = np.bincount(kinds, minlength=len(matrices))
        # The order in which a slot's packets were logged makes no other outcome.
        alike: dict[Matrix, list[int]] = {}
        for kind in np.flatnonzero(counts).tolist():
            alike.setdefault(simplest_first(matrices[kind]), []).append(kind)
        places, outcomes = np.zeros(len(matrices), np.min_scalar_type(len(alike))), []
        for place, (ordered, group) in enumerate(alike.items()):
            places[group] = place
            matrix = matrices[group[0]] if len({matrices[kind] for kind in group}) == 1 else ordered
            outcomes.append((as_array(matrix, len(sources)).T, counts[group].sum() / len(kinds)))
        super().__init__(sources, outcomes, field)
        self._sequence, self._remarks, self.start = places[kinds], tuple(remarks), 0

    def __len__(self) -> int:
        return len(self._sequence)

    @property
    def lost(self) -> float:
        """The share of slots without a packet."""
        return dict(self.weighted()).get((), 0.0)

    @property
    def summary(self) -> str:
        """What was understood, for a person to check."""
        slots = f"{len(self):,} slot{'s' * (len(self) > 1)}"
        sources = f"source{'s' * (len(self.sources) > 1)} {', '.join(self.sources)}"
        field = f" over GF({self.field})" * (self.field > 2)
        return "; ".join([slots, sources + field, f"{self.lost * 100:.4g}% lost", *self._remarks])

    def starting_at(self, slot: int) -> "Trace":
        moved = copy.copy(self)
        moved.start = self.start + slot
        return moved

    def draw(self, first: int, count: int, seed: int) -> Counts:
        slots = ((self.start + first) % len(self) + np.arange(count)) % len(self)
        kinds: Counts = self._sequence[slots].astype(np.int64)
        return kinds
