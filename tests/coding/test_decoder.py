import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ncmad
from ncmad import Batches, BlockCode, Decoder, Encoder, InputError, block_codes, load_channel
from ncmad.channel.field import field_of
from ncmad.coding import _joint as decoder_module
from ncmad.limits import DECODERS
from ncmad.medium.drawn import TableMedium
from ncmad.medium.interface import Transmission
from support import oracles
from support.sampling import each_value_once

BP = DECODERS[:3]
RECEIVERS = [*((decoder, 1) for decoder in DECODERS), ("inactivation", 2)]


def encode(channel, codes, slots, seed, packet_size=48):
    rng = np.random.default_rng(seed)
    messages = [rng.bytes(c.k * field_of(c.field).message_bytes(packet_size)) for c in codes]
    encoders = [Encoder(c, m, packet_size) for c, m in zip(codes, messages, strict=True)]
    return messages, ncmad.transmit(channel, [e.packets(0, slots) for e in encoders], seed=seed)


def matrices_only(channel, slots, seed):
    return TableMedium(channel, seed).carry(0, Transmission(0, slots, range(len(channel.sources))))


def slots_of(batches):
    starts = np.flatnonzero(np.diff(batches.numbers.astype(int), prepend=-1, append=-1))
    return [slice(start, stop) for start, stop in itertools.pairwise(starts)]


@pytest.mark.parametrize("decoder", BP)
@pytest.mark.parametrize("seed", range(12))
@each_value_once
def test_recovers_what_the_reference_decoder_does(decoder, seed):
    rng = np.random.default_rng(seed)
    channel = oracles.random_channel(rng, 1 + seed % 5, order=[2, 2, 3, 4][seed % 4])
    weights = ((1, 15), (2, 50), (3, 20), (6, 15))
    codes = [
        BlockCode(int(rng.integers(10, 50)), weights, seed * 16 + s, channel.field, seed % 3 * 3)
        for s in range(len(channel.sources))
    ]
    bound = channel.bound_slots([code.k for code in codes], seed)
    batches = matrices_only(channel, 2 * bound, seed)
    ours, fed = Decoder(codes, decoder), 0
    for fraction in (0.5, 0.8, 1.0, 1.2, 2):
        upto = int(np.searchsorted(batches.numbers, fraction * bound))
        ours.add(batches.take(slice(fed, upto)))
        fed = upto
        expected = oracles.round_based_bp(codes, batches.take(slice(upto)), decoder)
        for source, code in enumerate(codes):
            message = {p - code.sparse for p in expected[source] if p >= code.sparse}
            assert set(np.flatnonzero(ours.recovered(source))) == message


def decoded_after(columns, decoder):
    """A is known, B has degree 1, and the others' coded packets cannot be resolved."""
    sources = len(columns[0])
    codes = [BlockCode(1, ((1, 1),), 0)] * 2 + [BlockCode(2, ((2, 1),), 0)] * (sources - 2)
    rows = np.array([[1] + [0] * (sources - 1), *columns], np.uint8)
    ours = Decoder(codes, decoder)
    ours.add(Batches(np.array([0] + [1] * len(columns), np.uint32), rows))
    return ours.decoded[1]


def test_three_source_example_separates_substitution():
    columns = [[1, 0, 1], [0, 1, 1]]
    assert [decoded_after(columns, decoder) for decoder in BP] == [False, True, True]


def test_four_source_example_separates_elimination():
    columns = [[1, 0, 1, 1], [0, 1, 1, 1]]
    assert [decoded_after(columns, decoder) for decoder in BP] == [False, False, True]


@pytest.mark.parametrize(("decoder", "edition"), RECEIVERS)
@pytest.mark.parametrize("k", [1, 2, 3, 4, 5, 7, 12, 16, 17, 33, 100, 700])
@each_value_once
def test_every_block_size_decodes(decoder, edition, k):
    channel = load_channel("lc3-03")
    codes = block_codes(channel, k, decoder, edition=edition)
    messages, batches = encode(channel, codes, 9 * k + 900, seed=k)
    ours = Decoder(codes, decoder)
    ours.add(batches)
    assert [ours.message(source) for source in range(3)] == messages


@pytest.mark.parametrize(("decoder", "edition"), [RECEIVERS[0], *RECEIVERS[2:]])
@pytest.mark.parametrize("order", [2, 3, 4, 8, 9, 16, 128, 251, 256])
@each_value_once
def test_payloads_survive_in_every_field(order, decoder, edition):
    channel = oracles.random_channel(np.random.default_rng(order), 3, order)
    codes = block_codes(channel, [150, 90, 200], decoder, edition=edition)
    messages, batches = encode(channel, codes, 3000, seed=1, packet_size=333)
    ours = Decoder(codes, decoder)
    for rows in slots_of(batches):
        ours.add(batches.take(rows))
        if ours.done:
            break
    assert [ours.message(source) for source in range(3)] == messages


@pytest.mark.parametrize("small_system", [0, 256])
@pytest.mark.parametrize("order", [2, 3, 4, 16, 251])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("edition", [1, 2])
@each_value_once
def test_inactivation_succeeds_at_the_slot_that_rank_gives(
    edition, order, seed, small_system, monkeypatch
):
    monkeypatch.setattr(decoder_module, "_SMALL_SYSTEM", small_system)
    rng = np.random.default_rng([order, seed])
    channel = oracles.random_channel(rng, 1 + seed, order, clean=0.1)
    codes = block_codes(channel, rng.integers(1, 14, 1 + seed).tolist(), block=seed)
    codes = [dataclasses.replace(code, dense=2, inactive=seed) for code in codes]
    if edition == 2:  # so few checks that they often fall short; odd sources are all inactive
        shapes = [{"sparse": 0, "inactive": code.k + 2} for code in codes]
        shapes[::2] = [{"inactive": 2 + seed}] * len(shapes[::2])
        codes = [dataclasses.replace(c, edition=2, **s) for c, s in zip(codes, shapes, strict=True)]
    messages, batches = encode(channel, codes, 1500, seed)
    ours, first = Decoder(codes), {}
    for rows in slots_of(batches):
        ours.add(batches.take(rows))
        for source in np.flatnonzero(ours.decoded):
            first.setdefault(source, rows)
            assert ours.message(source) == messages[source]
        if ours.done:
            break

    def determined(source, upto):
        return oracles.determined(codes, batches.take(slice(upto)), source)

    assert ours.done
    assert not all(determined(source, rows.start) for source in first)
    for source, at in first.items():
        assert determined(source, at.stop)
        assert not (small_system and determined(source, at.start))


@pytest.mark.parametrize("order", [2, 3, 16, 256])
@pytest.mark.parametrize("sources", [1, 2, 3, 8])
@pytest.mark.parametrize("packet_size", [50, 128])
@each_value_once
def test_short_blocks_decode_at_the_slot_that_rank_gives(order, sources, packet_size):
    rng = np.random.default_rng([order, sources])
    channel = oracles.random_channel(rng, sources, order)
    codes = block_codes(channel, rng.integers(1, 3 + 14 // sources, sources), edition=2)
    messages, batches = encode(channel, codes, 2000, sources, packet_size)
    ours, first = Decoder(codes), {}
    for row in range(len(batches.numbers)):
        ours.add(batches.take(slice(row, row + 1)))
        for source in np.flatnonzero(ours.decoded):
            first.setdefault(source, row)
            assert ours.message(source) == messages[source]
        if ours.done:
            break
    assert ours.done and ours.inactivations == sum(code.inputs for code in codes)
    for source, row in sorted(first.items())[:2]:
        assert oracles.determined(codes, batches.take(slice(row + 1)), source)
        assert not oracles.determined(codes, batches.take(slice(row)), source)


@pytest.mark.parametrize("edition", [1, 2])
def test_a_determined_source_is_delivered_before_the_others(edition):
    channel = ncmad.Channel(["A", "B", "C"], {"A": 0.3, "B": 0.3, "A+B": 0.3, "A+C": 0.1})
    codes = block_codes(channel, 500, edition=edition)
    messages, batches = encode(channel, codes, 6000, seed=3)
    ours, cut = Decoder(codes), 1200
    ours.add(batches.take(slice(cut)))
    assert ours.decoded == (True, True, False)
    assert ours.message(0) == messages[0]
    with pytest.raises(InputError, match="source 2 is not decoded"):
        ours.message(2)
    ours.add(batches.take(slice(cut, None)))
    assert [ours.message(source) for source in range(3)] == messages


@pytest.mark.parametrize("degrees", [{1: 1}, {2: 1}, {1: 0.01, 90: 0.99}])
@pytest.mark.parametrize("edition", [1, 2])
def test_a_poor_distribution_is_slow_but_right(degrees, edition):
    channel = ncmad.Channel(["A", "B"], {"A+B": 1})
    codes = block_codes(
        channel, 300, code=ncmad.Code({"A": degrees, "B": degrees}), edition=edition
    )
    messages, batches = encode(channel, codes, 2500, seed=4)
    ours = Decoder(codes)
    ours.add(batches)
    assert [ours.message(0), ours.message(1)] == messages


@pytest.mark.parametrize("edition", [1, 2])
def test_past_the_limit_on_inactivations_more_batches_finish_the_job(edition, monkeypatch):
    monkeypatch.setattr(decoder_module, "inactivation_limit", lambda order: 66)
    channel = load_channel("lc2-04")
    codes = block_codes(channel, 400, edition=edition)
    messages, batches = encode(channel, codes, 3000, seed=5)
    ours = Decoder(codes)
    for start in range(0, 3000, 10):
        ours.add(batches.take(slice(start, start + 10)))
    assert ours.inactivations <= 66
    assert [ours.message(0), ours.message(1)] == messages


@pytest.mark.parametrize(("decoder", "edition"), RECEIVERS)
def test_split_repeated_and_shuffled_batches_do_no_harm(decoder, edition):
    channel = load_channel("lc4")
    codes = block_codes(channel, 80, decoder, edition=edition)
    messages, batches = encode(channel, codes, 1500, seed=6)
    rows = np.random.default_rng(6).integers(len(batches.numbers), size=5000)
    ours = Decoder(codes, decoder)
    ours.add(batches.take(np.repeat(rows, 1 + rows % 3)))
    assert [ours.message(source) for source in range(4)] == messages


def test_short_and_long_blocks_of_both_editions_share_a_generation():
    channel = load_channel("lc4")
    older, newer = (block_codes(channel, [3, 900, 16, 40], edition=each) for each in (1, 2))
    codes = [*newer[:3], older[3]]
    messages, batches = encode(channel, codes, 2500, seed=7)
    ours, first = Decoder(codes), {}
    for start in range(0, len(batches.numbers), 20):
        ours.add(batches.take(slice(start, start + 20)))
        for source in np.flatnonzero(ours.decoded):
            first.setdefault(source, start)
            assert ours.message(source) == messages[source]
    assert ours.done and first[0] < 100 < 1000 < first[1]


@given(st.data())
def test_any_shape_is_refused_or_decodes_rightly(data):
    order = data.draw(st.sampled_from([2, 3, 4, 256]))
    channel = ncmad.Channel(["A", "B"], {"A": 0.3, "B": 0.3, "A+B": 0.4}, order)
    codes = []
    for seed in range(2):
        k, sparse = data.draw(st.integers(1, 70)), data.draw(st.sampled_from([0, 0, 1, 2, 30]))
        dense = data.draw(st.sampled_from([0, 1, 10, 64]))
        inputs = k + sparse + dense
        inactive = data.draw(st.sampled_from([0, dense, inputs // 2, inputs - 1, inputs]))
        shape = k, ((1, 1), (3, 2), (65535, 1)), seed, order, sparse, dense, inactive, 2
        if inactive < dense or (sparse and inactive == inputs):
            with pytest.raises(InputError, match="inactive must be"):
                BlockCode(*shape)
            return
        codes.append(BlockCode(*shape))
    messages, batches = encode(channel, codes, 400, seed=8, packet_size=16)
    ours = Decoder(codes)
    ours.add(batches)
    ours.finish()
    for source in range(2):
        if ours.decoded[source]:
            assert ours.message(source) == messages[source]
        else:
            assert not oracles.determined(codes, batches, source)


def test_too_many_inactive_packets_are_refused():
    with pytest.raises(InputError, match="16384 always-inactive packets in all, not 20000"):
        Decoder([BlockCode(9000, ((1, 1),), 0, inactive=4000, edition=2)] * 5)


def test_local_solutions_are_computed_once():
    channel = load_channel("lc3-05")
    ours = Decoder(block_codes(channel, 2000, "bp-ge"), "bp-ge")
    ours.add(matrices_only(channel, 20000, 0))
    assert ours.done
    assert ours._joint.local.computed <= len(channel.outcomes) * 2**3


def test_bad_batches_are_refused():
    ours = Decoder(block_codes(load_channel("lc2-04"), 10))
    numbers, columns = np.zeros(1, np.uint32), np.ones((1, 2), np.uint8)
    with pytest.raises(InputError, match="GF"):
        ours.add(Batches(numbers, 2 * columns))
    with pytest.raises(InputError, match="columns"):
        ours.add(Batches(numbers, columns[:, :1]))
    ours.add(Batches(numbers, columns, np.zeros((1, 16), np.uint8)))
    with pytest.raises(InputError, match="from 16 to 32"):
        ours.add(Batches(numbers, columns, np.zeros((1, 32), np.uint8)))
