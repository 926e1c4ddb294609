"""Transfer matrices: their notation and their ranks.

A matrix is a tuple of columns, and a column is one coefficient byte per source. A set of sources is
a bit mask, with bit i for source i, so a function of sets is an array of length 2^L.
"""

import re
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import TypeAlias

import numpy as np

from ncmad.arrays import Bytes, Counts, Floats
from ncmad.channel.field import field_of
from ncmad.errors import InputError
from ncmad.parsing import keyword, match_name

Matrix: TypeAlias = tuple[bytes, ...]


def parse_matrix(text: str, sources: Sequence[str], order: int) -> Matrix:
    """The matrix of an outcome such as "A+C, B+3*C" or "none"."""
    if keyword(text) == "none":
        return ()
    matrix = tuple(_parse_column(column, sources, order) for column in text.split(","))
    if independent_columns(matrix, order) != matrix:
        raise InputError("its columns are linearly dependent")
    return matrix


def _parse_column(text: str, sources: Sequence[str], order: int) -> bytes:
    coefficients: dict[str, int] = {}
    for term in text.split("+"):
        found = re.fullmatch(r"\s*(?:(-?[0-9]{1,18})\s*\*)?([^*]*[^*\s])\s*", term)
        if not found:
            raise InputError(f'{term.strip()!r} is not a term such as "A" or "3*B"')
        name = match_name(found[2].strip(), sources, "source")
        if name in coefficients:
            raise InputError(f"source {name} appears twice in one column")
        coefficients[name] = int(found[1] or 1)
        if not 0 <= coefficients[name] < order:
            raise InputError(f"coefficient {found[1]} is outside GF({order})")
    return bytes(coefficients.get(name, 0) for name in sources)


def format_matrix(matrix: Matrix, sources: Sequence[str]) -> str:
    columns = (
        "+".join(s if c == 1 else f"{c}*{s}" for s, c in zip(sources, column, strict=True) if c)
        for column in matrix
    )
    return ", ".join(columns) or "none"


def format_set(mask: int, sources: Sequence[str]) -> str:
    return "+".join(name for index, name in enumerate(sources) if mask >> index & 1)


def as_array(matrix: Matrix, sources: int) -> Bytes:
    """One row for each column of the matrix."""
    return np.frombuffer(b"".join(matrix), np.uint8).reshape(len(matrix), sources)


def _eliminate(vectors: Bytes, pivots: Bytes, order: int) -> Bytes:
    """Clears, from each stack of `vectors`, the leading position of that stack's pivot vector."""
    field = field_of(order)
    stacks = np.arange(len(pivots))
    leading = (pivots != 0).argmax(axis=1)
    inverses = field.negate[field.invert[pivots[stacks, leading]]]
    factors = field.multiply[vectors[stacks, :, leading], inverses[:, None]]
    cleared: Bytes = field.add[vectors, field.multiply[factors[:, :, None], pivots[:, None, :]]]
    return cleared


@lru_cache(maxsize=1 << 14)
def independent_columns(matrix: Matrix, order: int) -> Matrix:
    """The columns that do not depend on earlier ones, unchanged."""
    if len(matrix) < 2:
        return tuple(column for column in matrix if any(column))
    kept = []
    rest = as_array(matrix, len(matrix[0]))[None]
    for column in matrix:
        if rest[0, 0].any():
            kept.append(column)
        rest = _eliminate(rest[:, 1:], rest[:, 0], order)
    return tuple(kept)


def silence(matrix: Matrix, heard: int, order: int) -> Matrix:
    """What is left of the matrix when only the set `heard` transmits."""
    columns = (bytes(c * (heard >> s & 1) for s, c in enumerate(column)) for column in matrix)
    return independent_columns(tuple(columns), order)


def subset_ranks(matrix: Matrix, sources: int, order: int) -> Bytes:
    """rk(H^S) for every set S."""
    return (_small_ranks if sources <= 10 else _large_ranks)(matrix, sources, order)


def _ranks(matrix: Matrix, sources: int, order: int) -> Bytes:
    rows = as_array(matrix, sources).T
    involved = np.count_nonzero(rows, axis=1) > 0
    # Doubling: rest[S] holds the rows still to come, reduced by the rows in S.
    ranks, rest = np.zeros(1, np.uint8), rows[involved][None]
    while rest.shape[1]:
        ranks = np.concatenate([ranks, ranks + rest[:, 0].any(axis=1)])
        rest = np.concatenate([rest[:, 1:], _eliminate(rest[:, 1:], rest[:, 0], order)])
    shape = np.where(involved[::-1], 2, 1)
    return np.broadcast_to(ranks.reshape(shape), (2,) * sources).ravel()


# Either cache stays under 32 MB.
_small_ranks = lru_cache(maxsize=1 << 14)(_ranks)
_large_ranks = lru_cache(maxsize=1 << 9)(_ranks)


def subset_sums(values: Sequence[float] | Floats) -> Floats:
    """The sum of `values` over every set."""
    sums = np.zeros(1)
    for value in values:
        sums = np.concatenate([sums, sums + value])
    return sums


def subsets_of(members: Sequence[int]) -> Counts:
    """Every subset of the sources `members`, in the order of the masks over just those."""
    return subset_sums([1 << member for member in members]).astype(np.int64)


@cache
def all_sets(sources: int) -> Counts:
    return np.arange(1 << sources)
