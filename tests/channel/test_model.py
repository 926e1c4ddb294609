import numpy as np
import pytest

from ncmad import Channel, load_channel
from support import oracles


def test_capacity_is_the_papers():
    single, pair, triple, bar = 0.1, 0.1, 0.1, 0.15
    capacity = load_channel("lc3-03").capacity
    assert capacity["A"] == pytest.approx(single + 2 * pair + triple + bar)
    assert capacity["A+B"] == pytest.approx(1 - single)
    assert capacity["A+B+C"] == pytest.approx(1)


@pytest.mark.parametrize("packets", [(0, 0, 0), (1, 0, 0), (40, 40, 40), (3, 90, 20)])
def test_bound_slots_is_the_first_slot_with_enough_rank(packets):
    channel = load_channel("lc3-05")
    ranks = np.array([oracles.brute_ranks(matrix, 3, 2) for matrix, _ in channel.weighted()])
    for seed in range(5):
        totals = np.vstack([np.zeros(8), ranks[channel.draw(0, 999, seed)].cumsum(axis=0)])
        needed = [sum(k for s, k in enumerate(packets) if mask >> s & 1) for mask in range(8)]
        assert channel.bound_slots(packets, seed) == (totals >= needed).all(axis=1).argmax()


def test_draws_follow_g_and_do_not_depend_on_bursts():
    channel = load_channel("lc2-04")
    drawn = channel.draw(0, 100_000, 7)
    assert np.bincount(drawn) / 100_000 == pytest.approx([0.25, 0.25, 0.5], abs=0.01)
    assert np.array_equal(channel.draw(777, 50, 7), drawn[777:827])


def test_a_nearly_right_sum_is_normalised():
    assert sum(Channel(["A"], {"A": 0.5, "none": 0.499}).outcomes.values()) == pytest.approx(1)
