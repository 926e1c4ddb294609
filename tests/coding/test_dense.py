import numpy as np
import pytest

from ncmad.coding._dense import Eliminator
from ncmad.coding.program import arithmetic
from support import oracles


@pytest.mark.parametrize("order", [3, 256])
def test_elimination_accepts_exactly_the_rank_raising_rows(order):
    eliminator = Eliminator(arithmetic(order), 12, packed=False)
    rng = np.random.default_rng(order)
    rows = np.zeros((25, eliminator.width), np.uint8)
    rows[:, :12] = rng.integers(order, size=(25, 12)) * (rng.random((25, 12)) < 0.2)
    ranks = [oracles.rank(rows[:count, :12], order) for count in range(26)]
    assert eliminator.add(rows).tolist() == (np.diff(ranks) > 0).tolist()
