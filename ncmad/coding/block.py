"""Everything that encoder and decoder must agree on for one block of one source."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

from ncmad.channel.field import field_of
from ncmad.coding._graph import Graph
from ncmad.coding._precode import Precode
from ncmad.coding.arguments import refusal, series, whole
from ncmad.coding.program import arithmetic
from ncmad.limits import MAX_DEGREE, MAX_DEGREE_TERMS, MAX_K, NEWEST_EDITION

Degrees: TypeAlias = Mapping[int, float]
Weights: TypeAlias = tuple[tuple[int, int], ...]
WEIGHT_TOTAL = 65535
MAX_DENSE = 64
MAX_INACTIVE = 4096
# With two, a pair of low-degree packets is too often one equation twice.
_INACTIVE_DEGREE = {1: 2, 2: 3}
_precode = lru_cache(maxsize=64)(Precode)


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


_remembered_weights = lru_cache(maxsize=256)(_checked_weights)


@dataclass(frozen=True)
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

    def __post_init__(self) -> None:
        self._settle("field", 2, 256)
        field_of(self.field)
        self._settle("edition", 1, NEWEST_EDITION)
        self._settle("k", 1, MAX_K)
        self._settle("seed", 0, 2**64 - 1)
        self._settle("sparse", 0, min(self.k + 64, 65535))
        self._settle("dense", 0, MAX_DENSE)
        # The peeler never sees a weighted check, so their parities must be inactive. Only a block
        # without sparse parities can be inactive throughout.
        least_inactive = self.dense if self.edition > 1 else 0
        least_active = 0 if self.edition > 1 and not self.sparse else 1
        self._settle("inactive", least_inactive, min(self.inputs - least_active, MAX_INACTIVE))
        check = _remembered_weights if type(self.weights) is tuple else _checked_weights
        try:
            weights = check(self.weights)
        except TypeError:  # a pair is a list or an array, which has no hash
            weights = _checked_weights(self.weights)
        object.__setattr__(self, "weights", weights)

    def _settle(self, name: str, low: int, high: int) -> None:
        value = getattr(self, name)
        if type(value) is not int or not low <= value <= high:
            object.__setattr__(self, name, whole(name, value, low, high))

    @property
    def inputs(self) -> int:
        """The number of input packets: message packets and parities."""
        return self.sparse + self.k + self.dense


def precode_of(code: BlockCode) -> Precode:
    return _precode(arithmetic(code.field), code.k, code.sparse, code.dense, code.edition > 1)


def graph_of(code: BlockCode) -> Graph:
    active, covers = code.inputs - code.inactive, _INACTIVE_DEGREE[code.edition]
    return Graph(code.seed, code.weights, active, code.inactive, covers, code.k)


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
