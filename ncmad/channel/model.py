"""The linear multiple-access channel: a distribution g(H) of transfer matrices."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ncmad.arrays import Bytes, Counts, Floats
from ncmad.channel.field import field_of
from ncmad.channel.matrix import (
    Matrix,
    format_matrix,
    format_set,
    parse_matrix,
    subset_ranks,
    subset_sums,
)
from ncmad.errors import InputError
from ncmad.limits import MAX_SOURCE_NAME, MAX_SOURCES
from ncmad.parsing import blaming, keyword, parse_probability

SUM_TOLERANCE = 0.001
_DRAWS_AT_ONCE = 1 << 16


def check_source_name(name: object) -> str:
    """Source names become folder names and metric labels, so they are kept plain."""
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name.strip()):
        raise InputError(f"source name {name!r} must be letters, digits, '_', '.' or '-'")
    if len(name.strip().encode()) > MAX_SOURCE_NAME or keyword(name) == "none":
        raise InputError(f"source name {name!r} is 'none' or longer than {MAX_SOURCE_NAME} bytes")
    return name.strip()


def check_source_names(names: object) -> tuple[str, ...]:
    if not isinstance(names, list | tuple) or not 1 <= len(names) <= MAX_SOURCES:
        raise InputError(f"sources must be a list of 1 to {MAX_SOURCES} names")
    checked = tuple(check_source_name(name) for name in names)
    if len({keyword(name) for name in checked}) < len(checked):
        raise InputError(f"sources {', '.join(checked)} repeat a name (case does not count)")
    return checked


class Channel:
    """g(H), written as in a channel file.

    >>> Channel(["A", "B"], {"A": 0.25, "B": 0.25, "A+B": 0.5}).capacity
    {'A': 0.75, 'B': 0.75, 'A+B': 1.0}
    """

    def __init__(
        self, sources: Sequence[str], outcomes: Mapping[str, float | str], field: int = 2
    ) -> None:
        self.sources = check_source_names(sources)
        self.field = field_of(field).order
        weights: dict[Matrix, float] = {}
        for text, value in outcomes.items():
            with blaming(f"outcome {text!r}"):
                matrix = parse_matrix(text, self.sources, field)
                weights[matrix] = weights.get(matrix, 0) + parse_probability(value)
        total = sum(weights.values())
        if abs(total - 1) > SUM_TOLERANCE + 1e-12:
            advice = f'; add "none" = {1 - total:.6g}' if total < 1 and () not in weights else ""
            raise InputError(f"outcomes sum to {total:.6g}, not 1{advice}")
        self._matrices = tuple(matrix for matrix, weight in weights.items() if weight)
        self._probabilities = np.array([weights[matrix] for matrix in self._matrices]) / total

    def __repr__(self) -> str:
        return f"Channel({list(self.sources)}, {self.outcomes}, field={self.field})"

    @property
    def outcomes(self) -> dict[str, float]:
        return {format_matrix(matrix, self.sources): weight for matrix, weight in self.weighted()}

    def weighted(self) -> list[tuple[Matrix, float]]:
        """Each transfer matrix, as a tuple of columns, with its probability."""
        return list(zip(self._matrices, self._probabilities.tolist(), strict=True))

    @cached_property
    def _ranks(self) -> Bytes:
        return np.array([subset_ranks(m, len(self.sources), self.field) for m in self._matrices])

    @cached_property
    def mean_ranks(self) -> Floats:
        """E[rk(H^S)] for every set S, indexed by a mask with bit i for source i."""
        mean: Floats = np.einsum("m,ms->s", self._probabilities, self._ranks)
        return mean

    @property
    def beta(self) -> float:
        """The mean number of output packets in a slot, which bounds the sum rate."""
        return float(self.mean_ranks[-1])

    @property
    def capacity(self) -> dict[str, float]:
        """The capacity region: the bound on the sum rate of each set of sources."""
        masks = sorted(range(1, len(self.mean_ranks)), key=int.bit_count)
        return {format_set(mask, self.sources): float(self.mean_ranks[mask]) for mask in masks}

    def draw(self, first: int, count: int, seed: int) -> Counts:
        """The outcomes of `count` slots, as indices. A slot's depends only on it and the seed."""
        generator = np.random.Generator(np.random.PCG64(seed).advance(first))
        edges: Floats = self._probabilities[:-1].cumsum()
        return edges.searchsorted(generator.random(count), "right")

    def bound_slots(self, packets: Sequence[int], seed: int) -> int:
        """The first slot count at which any code could deliver `packets` per source."""
        if len(packets) != len(self.sources):
            raise InputError(f"packets needs {len(self.sources)} counts, not {len(packets)}")
        missing = subset_sums(packets)
        short = missing > 0
        if not self.mean_ranks[short].all():
            silent = int(np.flatnonzero(short & (self.mean_ranks == 0))[0])
            raise InputError(f"no outcome involves source {format_set(silent, self.sources)}")
        slots, step = 0, _DRAWS_AT_ONCE
        if short.any():
            step = min(step, int((missing[short] / self.mean_ranks[short]).max() * 1.2) + 16)
        while (missing > 0).any():
            drawn = self.draw(slots, step, seed)
            while True:
                counts = np.bincount(drawn, minlength=len(self._matrices))
                after = missing - np.einsum("m,ms->s", counts, self._ranks)
                if (after > 0).any() or len(drawn) == 1:
                    break
                drawn = drawn[: len(drawn) // 2]
                step = len(drawn)
            missing, slots = after, slots + len(drawn)
        return slots
