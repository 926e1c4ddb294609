"""The linear multiple-access channel: a distribution g(H) of transfer matrices."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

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
from ncmad.limits import MAX_FILE_BYTES, MAX_SOURCE_NAME, MAX_SOURCES
from ncmad.parsing import blaming, keyword, parse_integer, parse_probability

SUM_TOLERANCE = 0.001
_DRAWS_AT_ONCE = 1 << 16
_RANKS_AT_ONCE = 1 << 24
Outcome: TypeAlias = str | ArrayLike


def check_source_name(name: object) -> str:
    """Source names become folder names and metric labels, so they are kept plain."""
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name.strip()):
        raise InputError(f"source name {name!r} must be letters, digits, '_', '.' or '-'")
    if len(name.strip().encode()) > MAX_SOURCE_NAME or keyword(name) == "none":
        raise InputError(f"source name {name!r} is 'none' or longer than {MAX_SOURCE_NAME} bytes")
    return name.strip()


def check_source_names(names: object) -> tuple[str, ...]:
    names = names.tolist() if isinstance(names, np.ndarray) else names
    if not isinstance(names, list | tuple) or not 1 <= len(names) <= MAX_SOURCES:
        raise InputError(f"sources must be a list of 1 to {MAX_SOURCES} names")
    with blaming("sources"):
        checked = tuple(check_source_name(name) for name in names)
    if len({keyword(name) for name in checked}) < len(checked):
        raise InputError(f"sources {', '.join(checked)} repeat a name (case does not count)")
    return checked


def check_field(field: object) -> int:
    with blaming("field"):
        order = parse_integer(field, 2, 256)
    return field_of(order).order


def _pairs(outcomes: object) -> list[Any]:
    if isinstance(outcomes, Mapping):
        return list(outcomes.items())
    if isinstance(outcomes, Iterable) and np.iterable(outcomes) and not isinstance(outcomes, str):
        pairs = list(outcomes)
        if all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
            return pairs
    raise InputError("outcomes must map outcomes to probabilities, or list (matrix, probability)")


def _is_count(value: object) -> bool:
    return isinstance(value, Real) and 0 <= float(value) <= MAX_FILE_BYTES


class Origin(NamedTuple):
    """What is known of the model or the receiver that a table was taken from."""

    samples: int | None = None
    """The independent slots that its probabilities are shares of. None if they are exact."""
    uncoupled: "Channel | None" = None
    """The same channel, as a receiver without network decoding gets it."""


class Channel:
    """g(H), written as in a channel file, or as pairs of a transfer matrix and its probability.

    As in the paper, a matrix has a row for each source and a column for each output packet.

    >>> Channel(["A", "B"], {"A": 0.25, "B": 0.25, "A+B": 0.5}).capacity
    {'A': 0.75, 'B': 0.75, 'A+B': 1.0}
    >>> Channel(["A", "B"], [([[1], [1]], 0.5), ([[1, 0], [0, 1]], 0.5)]).outcomes
    {'A+B': 0.5, 'A, B': 0.5}
    """

    origin = Origin()

    def __init__(
        self,
        sources: Sequence[str],
        outcomes: Mapping[Any, float | str] | Iterable[tuple[Outcome, float | str]],
        field: int = 2,
    ) -> None:
        self.sources, self.field = check_source_names(sources), check_field(field)
        weights: dict[Matrix, float] = {}
        for place, (outcome, value) in enumerate(_pairs(outcomes)):
            label = f"outcome {outcome!r}" if isinstance(outcome, str) else f"outcomes[{place}]"
            with blaming(label):
                matrix = parse_matrix(outcome, self.sources, self.field)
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

    def _rank_table(self, kinds: Iterable[int]) -> Bytes:
        sources = len(self.sources)
        return np.array([subset_ranks(self._matrices[kind], sources, self.field) for kind in kinds])

    @cached_property
    def _ranks(self) -> Bytes:
        return self._rank_table(range(len(self._matrices)))

    def _total_ranks(self, weights: Floats | Counts) -> Floats:
        """The sum over the outcomes of weight times rk(H^S). A large table is never held whole."""
        total: Floats = np.zeros(1 << len(self.sources))
        if len(weights) * len(total) <= _RANKS_AT_ONCE:
            total += np.einsum("m,ms->s", weights, self._ranks)
            return total
        used = np.flatnonzero(weights)
        for kinds in np.array_split(used, -(-len(used) * len(total) // _RANKS_AT_ONCE)):
            total += np.einsum("m,ms->s", weights[kinds].astype(float), self._rank_table(kinds))
        return total

    @cached_property
    def mean_ranks(self) -> Floats:
        """E[rk(H^S)] for every set S, indexed by a mask with bit i for source i."""
        return self._total_ranks(self._probabilities)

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
        wanted = list(packets) if np.iterable(packets) else []
        if len(wanted) != len(self.sources) or not all(map(_is_count, wanted)):
            raise InputError(f"packets needs {len(self.sources)} counts, not {packets!r}")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}")
        missing = subset_sums(wanted)
        short = missing > 0
        if not self.mean_ranks[short].all():
            silent = int(np.flatnonzero(short & (self.mean_ranks == 0))[0])
            raise InputError(f"no outcome involves source {format_set(silent, self.sources)}")
        return self._first_slots(missing, int(seed))

    def _first_slots(self, missing: Floats, seed: int) -> int:
        """Until the ranks of every set add up to what it is `missing`."""
        slots, step, short = 0, _DRAWS_AT_ONCE, missing > 0
        if short.any():
            step = min(step, int((missing[short] / self.mean_ranks[short]).max() * 1.2) + 16)
        while (missing > 0).any():
            drawn = self.draw(slots, step, seed)
            while True:
                counts = np.bincount(drawn, minlength=len(self._matrices))
                after = missing - self._total_ranks(counts)
                if (after > 0).any() or len(drawn) == 1:
                    break
                drawn = drawn[: len(drawn) // 2]
                step = len(drawn)
            missing, slots = after, slots + len(drawn)
        return slots


def perfect(sources: Sequence[str], field: int) -> Channel:
    """A channel on which every packet arrives clean."""
    return Channel(sources, {", ".join(sources): 1}, field)
