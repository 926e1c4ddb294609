import math

import pytest

from ncmad.channel.fading import fading_channel
from support.processes import ncmad_json


@pytest.mark.parametrize(("snr", "rate"), [(0, 1), (10, 2), (20, 4)])
def test_one_fading_source_has_the_closed_form(snr, rate):
    expected = math.exp(-(2**rate - 1) / 10 ** (snr / 10))
    channel = ncmad_json("channel", "fading", "--snr", snr, "--rate", rate)
    assert channel["outcomes"]["A"] == pytest.approx(expected, abs=0.004)


def test_two_fading_sources_are_both_decoded_inside_the_multiple_access_region():
    snr, alone, together = 10, 2**2 - 1, 2**4 - 1
    slack = (together - 2 * alone) / snr  # beyond `alone` each, the sum is Erlang
    expected = math.exp(-2 * alone / snr) * math.exp(-slack) * (1 + slack)
    plain, coupled = (fading_channel([10, 10], 2, coupled=each) for each in (False, True))
    assert plain.outcomes["A, B"] == pytest.approx(expected, abs=0.004)
    assert "A+B" not in plain.outcomes and coupled.outcomes["A+B"] > 0.01
    assert coupled.beta > plain.beta


def test_a_source_that_sends_alone_has_the_closed_form():
    channel = fading_channel([12, 6, 9], 2, samples=20_000)
    for name, snr in zip("ABC", [12, 6, 9], strict=True):
        alone = math.exp(-3 / 10 ** (snr / 10))
        assert channel.only[name][name] == pytest.approx(alone, abs=0.012)
    assert channel.only["A+B"] == pytest.approx(fading_channel([12, 6], 2, 20_000).outcomes)
