import numpy as np
import pytest

from ncmad import Channel, InputError, load_channel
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


def test_transfer_matrices_as_the_paper_writes_them():
    matrices = [[[1], [0]], np.array([0, 1]), np.ones((2, 1), bool), np.eye(2), np.zeros((2, 0))]
    channel = Channel(np.array(["A", "B"]), zip(matrices, np.full(5, 0.2), strict=True))
    assert channel.outcomes == pytest.approx(dict.fromkeys(["A", "B", "A+B", "A, B", "none"], 0.2))
    padded = ((1, 0, 0), (0, 1, 0), (3, 1, 0))
    assert Channel(list("ABC"), {padded: 1}, np.int64(4)).outcomes == {"A+3*C, B+C": 1}


@pytest.mark.parametrize(
    ("argument", "value"),
    [("sources", value) for value in ("AB", 2, None, [1, 2])]
    + [("field", value) for value in (6, 2.5, None, [2], True)]
    + [("outcomes", value) for value in (None, "A", 1, [1], np.array(1), {})]
    + [
        ("outcomes", [(matrix, 1)])
        for matrix in (None, 1, b"AB", [[1, 0]], [[1], [0, 1]], [2, 0], [-1, 0], [0.5, 1], [257, 0],
                       [np.nan, 1], [[1, 1], [1, 1]], np.ones((2, 1, 1)), ["A", "B"])
    ],
)  # fmt: skip
def test_an_odd_argument_is_named(argument, value):
    with pytest.raises(InputError, match=argument):
        Channel(**{"sources": ["A", "B"], "outcomes": {"A": 1}, argument: value})


@pytest.mark.parametrize(
    ("packets", "seed", "named"),
    [(3, 0, "packets"), ("ab", 0, "packets"), ([1, -1], 0, "packets"), ([1, np.inf], 0, "packets"),
     ([1, 1], -1, "seed"), ([1, 1], None, "seed")],
)  # fmt: skip
def test_bound_slots_names_an_odd_argument(packets, seed, named):
    with pytest.raises(InputError, match=named):
        load_channel("lc2-04").bound_slots(packets, seed)


def test_a_rank_table_that_is_too_large_to_keep_gives_the_same(monkeypatch):
    whole = load_channel("ring6")
    expected = whole.mean_ranks, whole.bound_slots([9] * 6, 1)
    monkeypatch.setattr("ncmad.channel.model._RANKS_AT_ONCE", 200)
    pieces = load_channel("ring6")
    assert pieces.mean_ranks == pytest.approx(expected[0])
    assert pieces.bound_slots(np.full(6, 9), np.int64(1)) == expected[1]
    assert "_ranks" not in vars(pieces)
