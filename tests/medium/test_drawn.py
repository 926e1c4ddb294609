import numpy as np
import pytest

from ncmad.channel.matrix import parse_matrix
from ncmad.channel.trace import Trace
from ncmad.medium.drawn import medium_of
from ncmad.medium.interface import Transmission
from support import oracles


@pytest.mark.parametrize("replayed", [False, True])
def test_batches_are_the_packets_times_the_matrix_without_its_silent_rows(replayed):
    rng, field = np.random.default_rng(1), oracles.gf(256)
    channel = oracles.random_channel(rng, 3, 256)
    if replayed:
        channel = Trace(channel.sources, rng.choice(list(channel.outcomes), 25).tolist(), 256)
    medium, senders = medium_of(channel, 5), [2, 0]
    packets, present = rng.integers(256, size=(2, 40, 16), dtype=np.uint8), rng.random((2, 40))
    batches = medium.carry(1000, Transmission(7, 40, senders, packets, present < 0.8))
    for at, outcome in enumerate(medium.outcomes(1000, 40)):
        got = batches.take(batches.numbers == 7 + at)
        heard = np.zeros(3, int)
        heard[senders] = present[:, at] < 0.8
        matrix = [list(column) * heard for column in parse_matrix(outcome, channel.sources, 256)]
        rank = oracles.rank(matrix, 256)
        assert len(got.numbers) == rank == oracles.rank([*matrix, *got.columns], 256)
        for column, payload in zip(got.columns, got.payloads, strict=True):
            terms = field(column[senders])[:, None] * field(packets[:, at])
            assert np.array_equal(terms.sum(axis=0), payload)


def test_trials_start_at_different_places_of_a_trace():
    trace = Trace(["A"], ["none", "none", "none", "A"])
    assert [medium_of(trace, 0, (part, 4)).bound_slots([2]) for part in range(4)] == [8, 7, 6, 5]
