"""The bound on mean delay, against every schedule of small cases."""

import random
from functools import cache
from itertools import product

import numpy as np
import pytest

from ncmad import Channel, load_channel
from ncmad.channel.trace import Trace
from ncmad.measure import delay_bound as module
from ncmad.measure.delay_bound import Arrival, delay_bound, least_busy_slots, mean_delay_slots
from support.sampling import in_soak


def binary_rank(matrix, rows):
    span = {0}
    for column in matrix:
        span |= {v ^ (rows & sum(bit << s for s, bit in enumerate(column))) for v in span}
    return len(span).bit_length() - 1


def ranks_by_slot(channel, seed, count):
    """For each slot, the rank of the rows of each set of sources."""
    sets = range(1 << len(channel.sources))
    ranks = [[binary_rank(matrix, rows) for rows in sets] for matrix, _ in channel.weighted()]
    return [ranks[kind] for kind in channel.draw(0, count, seed)]


def best_schedule(ranks, queues, price=sum):
    """The least total delay, over every way to share each slot within its ranks.

    With `any` as the price of those who wait, it is the fewest busy slots.
    """
    sources = range(len(queues))
    ends = [np.cumsum([size for _, size in queue]).tolist() for queue in queues]

    @cache
    def cost(slot, served):
        left = [
            [
                (arrival.slot, end)
                for arrival, end in zip(queues[s], ends[s], strict=True)
                if end > served[s]
            ]
            for s in sources
        ]
        if not any(left):
            return 0
        waiting = [[end for start, end in each if start <= slot] for each in left]
        choices = [range(1 + bool(each)) for each in waiting]
        shares = [
            share
            for share in product(*choices)
            if all(
                sum(share[s] for s in sources if mask >> s & 1) <= rank
                for mask, rank in enumerate(ranks[slot])
            )
        ]
        most = max(map(sum, shares))
        later = (tuple(map(sum, zip(served, s, strict=True))) for s in shares if sum(s) == most)
        return price(map(len, waiting)) + min(cost(slot + 1, each) for each in later)

    return cost(0, (0,) * len(queues))


@pytest.mark.parametrize("name", ["erasure", "lc2-04", "lc2-09", "lc3-05"])
def test_no_schedule_beats_it_and_the_best_is_near(name, monkeypatch):
    monkeypatch.setattr(module, "_DRAWS_AT_ONCE", 3)
    channel, chance, bounds, bests = load_channel(name), random.Random(name), [], []
    for seed in range(40):
        sizes = [chance.randint(1, 3)] if seed % 2 else [1, 2, 3]
        queues = [
            sorted(Arrival(chance.randrange(12), chance.choice(sizes)) for _ in range(count))
            for count in [2, *chance.choices(range(3), k=len(channel.sources) - 1)]
        ]
        bests.append(best_schedule(ranks := ranks_by_slot(channel, seed, 200), queues))
        busy = least_busy_slots(channel, seed, queues, 1), best_schedule(ranks, queues, any)
        assert busy[0] == busy[1] if name == "erasure" else 0.6 * busy[1] < busy[0] <= busy[1]
        bounds.append(round(mean_delay_slots(channel, seed, queues, 1) * sum(map(len, queues))))
    assert all(bound <= best for bound, best in zip(bounds, bests, strict=True))
    assert bounds == bests if name == "erasure" else sum(bounds) > 0.75 * sum(bests)


@pytest.mark.parametrize(("load", "slots"), [(0.1, 11.3), in_soak(0.5, 14.8), (0.8, 27.0)])
def test_poisson_arrivals_of_eight_packets(load, slots):
    channel, generator = load_channel("lc2-04"), np.random.default_rng(1)
    gaps = generator.exponential(8 * 2 / channel.beta / load, (2, 40_000))
    queues = [[Arrival(int(at), 8) for at in np.ceil(each.cumsum())] for each in gaps]
    assert mean_delay_slots(channel, 0, queues, 1) == pytest.approx(slots, rel=0.04)


def test_short_messages_share_a_packet():
    channel = Channel(["A"], {"A": 1})
    assert mean_delay_slots(channel, 0, [[Arrival(5, 100)] * 24], 1280) == 1.5


def test_a_message_waits_out_a_traces_outage_and_crosses_four_links():
    trace = Trace(["A"], ["A"] * 10 + ["none"] * 90)
    events = [{"slot": -0.2, "bytes": 1000}, {"slot": 9.5, "bytes": 2000}]
    settings = {"seed": 0, "packet_size": 1280, "slot_time": 0.001, "link_delay": 0.01}
    assert delay_bound(trace, {"A": events}, **settings) == pytest.approx((1 + 92) / 2000 + 0.04)
    assert delay_bound(trace, {"A": events}, **settings | {"slot_time": 0}) is None
    assert delay_bound(trace, {"A": [*events, {"bytes": 1}]}, **settings) is None
