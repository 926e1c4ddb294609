from dataclasses import replace

import pytest

import ncmad
from ncmad import InputError, block_codes
from ncmad.coding.choice import generation_codes
from ncmad.limits import (
    DECODERS,
    MAX_INACTIVATIONS,
    MAX_INACTIVATIONS_NONBINARY,
    MAX_K,
    MAX_SOURCES,
)

BP = DECODERS[:3]


@pytest.mark.parametrize("decoder", BP)
@pytest.mark.parametrize("k", [5, 300])
def test_the_papers_decoders_get_the_same_packets_in_both_editions(decoder, k):
    older, newer = (
        block_codes(ncmad.load_channel("lc2-07"), k, decoder, edition=e) for e in (1, 2)
    )
    assert [replace(code, edition=1) for code in newer] == older
    packets = [ncmad.Encoder(codes[0], b"text" * k, 16).packets(0, 99) for codes in (older, newer)]
    assert (packets[0] == packets[1]).all()


def test_the_largest_generation_stays_within_the_limit_on_inactive_packets():
    names = [f"s{number}" for number in range(MAX_SOURCES)]
    ranks = ncmad.Channel(names, dict.fromkeys(names, 1 / 16), 3).mean_ranks
    codes = generation_codes(ranks, 3, [MAX_K] * 16, "inactivation", range(16), edition=2)
    assert sum(code.inactive for code in codes) < MAX_INACTIVATIONS_NONBINARY


def test_a_short_block_keeps_the_degrees_that_the_user_gave():
    code = ncmad.Code({"A": {2: 1}})
    [chosen] = block_codes(ncmad.load_channel("erasure"), 5, code=code, edition=2)
    assert chosen.weights == ((2, 65535),) and chosen.inactive < chosen.inputs


@pytest.mark.parametrize(
    ("outcomes", "refusing"),
    [
        ({"A": 0.5, "B": 0.5}, DECODERS),
        ({"A": 0.5, "B+C": 0.5}, BP),
        ({"A+B+C, B+C": 0.4, "A+B": 0.3, "B+C": 0.3}, BP[:2]),
        ({"A": 0.4, "A+B": 0.3, "B+C": 0.3}, ()),
    ],
)
def test_undecodable_channels_are_refused(outcomes, refusing):
    channel = ncmad.Channel(["A", "B", "C"], outcomes)
    for decoder in DECODERS:
        if decoder in refusing:
            with pytest.raises(InputError, match="never"):
                block_codes(channel, 10, decoder)
        else:
            assert len(block_codes(channel, 10, decoder)) == 3


def test_a_generation_too_long_for_the_floors_still_decodes_at_the_bound():
    summary = ncmad.simulate("ring16", 9000, trials=1)
    assert summary["efficiency"]["mean"] > 0.999
    assert summary["inactivations"]["mean"] < MAX_INACTIVATIONS / 2
