import itertools

import pytest

from ncmad import load_channel
from ncmad.channel.matrix import subset_sums
from ncmad.channel.region import face_rates, slots_needed


def test_face_rates_reach_the_face_without_delaying_the_end():
    ranks = load_channel("lc3-03").mean_ranks
    for backlog in itertools.product([1, 30, 1000], repeat=3):
        rates = face_rates(ranks, backlog)
        assert rates.sum() == pytest.approx(ranks[-1])
        assert (subset_sums(rates) <= ranks + 1e-9).all()
        assert (backlog / rates).max() == pytest.approx(slots_needed(ranks, backlog))
