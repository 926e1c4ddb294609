"""Everything that encoder and decoder must agree on for one block of one source."""

import hashlib
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

from ncmad.channel.field import field_of
from ncmad.coding._graph import graph_of as graph_of
from ncmad.coding._precode import precode_of as precode_of
from ncmad.coding.arguments import refusal, series, whole
from ncmad.limits import MAX_DEGREE, MAX_DEGREE_TERMS, MAX_K, NEWEST_EDITION

Degrees: TypeAlias = Mapping[int, float]
Weights: TypeAlias = tuple[tuple[int, int], ...]
WEIGHT_TOTAL = 65535
MAX_DENSE = 64
MAX_INACTIVE = 4096
_MAX_SEED = 2**64 - 1


def check_edition(edition: object) -> int:
    return whole("edition", edition, 1, NEWEST_EDITION)


def _checked_weights(weights: Any) -> Weights:
    rule = "pairs of a degree and its weight"
    pairs = [series("weights", pair, rule) for pair in series("weights", weights, rule)]
    if any(len(pair) != 2 for pair in pairs):
        raise refusal("weights", rule, weights)
    whole("weights: the number of degrees", len(pairs), 1, MAX_DEGREE_TERMS)
    return tuple(
        (
            whole("weights: a degree", degree, 1, MAX_DEGREE),
            whole("weights: a weight", weight, 1, WEIGHT_TOTAL),
        )
        for degree, weight in pairs
    )


def _checked_shape(
    k: Any, weights: Any, field: Any, sparse: Any, dense: Any, inactive: Any, edition: Any
) -> dict[str, Any]:
    """A BlockCode's attributes, in their order, with a seed of 0."""
    field = whole("field", field, 2, 256)
    field_of(field)
    edition, k = check_edition(edition), whole("k", k, 1, MAX_K)
    sparse = whole("sparse", sparse, 0, min(k + 64, 65535))
    dense = whole("dense", dense, 0, MAX_DENSE)
    # The peeler never sees a weighted check, so their parities must be inactive. Only a block
    # without sparse parities can be inactive throughout.
    least_inactive = dense if edition > 1 else 0
    least_active = 0 if edition > 1 and not sparse else 1
    most_inactive = min(sparse + k + dense - least_active, MAX_INACTIVE)
    inactive = whole("inactive", inactive, least_inactive, most_inactive)
    weights = (_remembered_weights if _has_hash(weights) else _checked_weights)(weights)
    return {
        "k": k, "weights": weights, "seed": 0, "field": field, "sparse": sparse, "dense": dense,
        "inactive": inactive, "edition": edition,
    }  # fmt: skip


def _has_hash(weights: object) -> bool:
    """A tuple has none if a pair is a list or an array."""
    with suppress(TypeError):
        hash(weights)
        return type(weights) is tuple
    return False


# The blocks of a stream differ mostly in their seeds.
_remembered_weights = lru_cache(maxsize=256)(_checked_weights)
_remembered_shape = lru_cache(maxsize=256, typed=True)(_checked_shape)


@dataclass(frozen=True, init=False)
class BlockCode:
    """One block's code. `block_codes` chooses these for a channel."""

    k: int
    weights: Weights
    """The degree distribution, as pairs of a degree and its whole-number weight."""
    seed: int
    field: int = 2
    sparse: int = 0
    """Sparse parity checks in the precode."""
    dense: int = 0
    inactive: int = 0
    """The last input packets, of which every coded packet covers a few. Plain BP needs none."""
    edition: int = 1
    """2 weights the dense checks, over GF(256) where it can, and so needs fewer slots."""

    def __init__(
        self,
        k: int,
        weights: Weights,
        seed: int,
        field: int = 2,
        sparse: int = 0,
        dense: int = 0,
        inactive: int = 0,
        edition: int = 1,
    ) -> None:
        check = _remembered_shape if type(weights) is tuple else _checked_shape
        try:
            shape = check(k, weights, field, sparse, dense, inactive, edition)
        except TypeError:  # an argument has no hash
            shape = _checked_shape(k, weights, field, sparse, dense, inactive, edition)
        if type(seed) is not int or not 0 <= seed <= _MAX_SEED:
            seed = whole("seed", seed, 0, _MAX_SEED)
        self.__dict__.update(shape, seed=seed)

    @property
    def inputs(self) -> int:
        """The number of input packets: message packets and parities."""
        return self.sparse + self.k + self.dense


def block_seed(source: int, block: object) -> int:
    """Independent graphs for every source and block, whatever their contents."""
    return int.from_bytes(hashlib.sha256(f"{source}:{block}".encode()).digest()[:8]) >> 1


def degree_weights(degrees: Degrees) -> Weights:
    """`degrees` in whole numbers. A tail too long for one datagram is pooled geometrically."""
    terms = sorted((degree, share) for degree, share in degrees.items() if share > 0)
    if len(terms) > MAX_DEGREE_TERMS:
        exact = MAX_DEGREE_TERMS // 2
        pools: dict[int, tuple[float, float]] = {}
        for degree, share in terms[exact:]:
            pool = int(exact * math.log(degree / exact, (MAX_DEGREE + 1) / exact))
            edges, mass = pools.get(pool, (0, 0))
            pools[pool] = edges + degree * share, mass + share
        terms[exact:] = [(round(edges / mass), mass) for edges, mass in pools.values()]
    total = sum(share for _, share in terms)
    weights = ((degree, round(share / total * WEIGHT_TOTAL)) for degree, share in terms)
    return tuple((degree, weight) for degree, weight in weights if weight)
