import galois
import numpy as np
import pytest

from ncmad.channel.matrix import independent_columns, parse_matrix, silence, subset_ranks
from support import oracles


@pytest.mark.parametrize("order", [2, 3, 16])
def test_ranks_agree_with_galois(order):
    channel = oracles.random_channel(np.random.default_rng(order), 5, order)
    for matrix, _ in channel.weighted():
        assert subset_ranks(matrix, 5, order).tolist() == oracles.brute_ranks(matrix, 5, order)


@pytest.mark.parametrize("order", [2, 9, 251, 256])
def test_ranks_of_many_sources_and_redundant_columns(order):
    rng, field = np.random.default_rng(order), galois.GF(order, compile="python-calculate")
    for columns, density in [(1, 0.5), (3, 0.3), (8, 0.3), (8, 1), (16, 0.15), (20, 0.5)]:
        h = rng.integers(order, size=(16, columns)) * (rng.random((16, columns)) < density)
        matrix = tuple(bytes(column) for column in h.T.astype(np.uint8))
        ranks = subset_ranks(matrix, 16, order)
        assert len(independent_columns(matrix, order)) == ranks[-1]
        for mask in [*rng.integers(1, 1 << 16, 3), (1 << 16) - 1]:
            assert ranks[mask] == np.linalg.matrix_rank(field(h[mask >> np.arange(16) & 1 > 0]))


def test_silence_drops_dependent_columns_and_keeps_the_basis():
    matrix = parse_matrix("A+C, B+C, C+D", "ABCD", 2)
    assert silence(matrix, 0b1100, 2) == parse_matrix("C, C+D", "ABCD", 2)
