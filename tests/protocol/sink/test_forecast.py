"""The estimate of the channel and the forecast of slots, against formulas."""

import math

import numpy as np
import pytest
from pytest import approx

from ncmad.limits import MAX_SOURCES
from ncmad.protocol.sink._rates import RateSums
from ncmad.protocol.sink._shortfall import forecast

CERTAIN = 1e12  # slots that a guess is worth


def guessed(*guesses, weight=CERTAIN):
    tallies = np.zeros((len(guesses), 4))
    return RateSums(tallies, list(guesses), weight), tallies


@pytest.mark.parametrize("sources", [2, 3, MAX_SOURCES])
def test_rates_follow_the_tallies_and_leave_out_a_fade(sources):
    sums, tallies = guessed(*[[1, 1, 1]] * sources, weight=1)
    for per_slot in ([1, 0.3, 0.3, 0.3], [1, 0.8, 0.2, 0.5]):
        for _ in range(50):
            tallies[:] = np.array(per_slot) * 1000
            assert sums.take_tallies()[-1] == (sources - 1, 1000, per_slot[1] * 1000)
            assert sums.rank == approx(sources * per_slot[3] * 1000) and not tallies.any()
            sums.leave_out(0)
            sums.observe(list(range(sources)), 1000)
        faded, *_, last = sums.rates(sources)
        assert [last.sent, last.heard, last.clean, last.share] == approx(per_slot, rel=1e-3)
        assert 0 < faded.share < 0.01
    assert (sums.cost(1), sums.heard(1), sums.rates(1)[1].clean) == approx((2, 0.8, 0.8), rel=1e-3)


def test_fair_rates_are_equal_as_far_as_each_source_is_heard():
    sums, _ = guessed([0.2, 0.1, 0.15], [0.9, 0.1, 0.75], [0.9, 0.1, 0.5])
    assert sums.sum_rate([0, 1, 2]) == approx(1.4)
    assert sums.fair_rates([0, 1, 2]) == approx({0: 0.2, 1: 0.6, 2: 0.6}, abs=2e-3)


def test_a_source_alone_needs_its_lack_over_its_rate_for_each_block():
    sums, _ = guessed([0.5, 0.5, 0.5])
    lacks = {0: [(10, 10, 10), (40, 40, 40), (5, 5, 5)]}
    groups = forecast(lacks, sums.rates, 0.5, (), horizon=50)
    assert groups == [[approx((0, 0, 20, math.sqrt(20)))], [approx((0, 1, 80, math.sqrt(80)))]]


@pytest.mark.parametrize("sources", [2, 8, MAX_SOURCES])
def test_coupled_blocks_end_together_at_the_sum_rate(sources):
    sums, _ = guessed(*[[0.9, 0.1, 0.5]] * sources)
    [group] = forecast({s: [(50, 50, 50)] for s in range(sources)}, sums.rates, 0.5, (), 0)
    assert [each[:3] for each in group] == [approx((s, 0, 100)) for s in range(sources)]


def test_a_short_block_ends_first_by_its_clean_packets():
    sums, _ = guessed(*[[0.9, 0.4, 0.65]] * 2)
    short, long = forecast({0: [(900, 900, 900)], 1: [(4, 4, 4)]}, sums.rates, 0.5, (), 1e6)
    assert short[0][:3] == approx((1, 0, 10)) and long[0][:3] == approx((0, 0, 1000))


def test_sources_that_are_not_there_are_refused():
    sums, tallies = guessed([1, 1, 1], [1, 1, 1])
    for call in (
        lambda: sums.rates(3),
        lambda: sums.cost(-1),
        lambda: sums.leave_out(2),
        lambda: sums.observe([2], 1),
        lambda: sums.fair_rates([0] * 17),
        lambda: forecast({2: [(1, 1, 1)]}, sums.rates, 0, (), 0),
        lambda: forecast({0: []}, sums.rates, 0, (), 0),
    ):
        with pytest.raises(IndexError):
            call()
    with pytest.raises(ValueError, match="tallies"):
        RateSums(tallies, [[1, 1, 1]], 1)
    with pytest.raises(ValueError, match="sources"):
        forecast({s: [(1, 1, 1)] for s in range(MAX_SOURCES + 1)}, sums.rates, 0, (), 0)
