import numpy as np
import pytest

from ncmad.channel.matrix import parse_matrix, silence, subset_ranks
from support import oracles


@pytest.mark.parametrize("order", [2, 3, 16])
def test_ranks_agree_with_galois(order):
    channel = oracles.random_channel(np.random.default_rng(order), 5, order)
    for matrix, _ in channel.weighted():
        assert subset_ranks(matrix, 5, order).tolist() == oracles.brute_ranks(matrix, 5, order)


def test_silence_drops_dependent_columns_and_keeps_the_basis():
    matrix = parse_matrix("A+C, B+C, C+D", "ABCD", 2)
    assert silence(matrix, 0b1100, 2) == parse_matrix("C, C+D", "ABCD", 2)
