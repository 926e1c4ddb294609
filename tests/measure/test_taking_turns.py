"""TDMA and ALOHA against closed forms."""

import math

import pytest

from ncmad import InputError, Trace, simulate
from ncmad.channel.fading import fading_channel
from ncmad.channel.reacting import SenderTables
from support.radio_files import radio_file

PERFECT = SenderTables(["A", "B"], {"A, B": 1}, {"A": {"A": 1}, "B": {"B": 1}})


def test_tdma_wastes_no_turn_on_a_source_that_is_done():
    result = simulate(PERFECT, [70, 5], scheme="tdma", trials=2)
    assert result["slots"]["mean"] == 75 and result["throughput"]["mean"] == 1
    assert result["efficiency"]["mean"] is None is result["bound_slots"]["mean"]


def test_tdma_needs_each_sources_packets_over_its_chance():
    chances = [math.exp(-3 / 10 ** (snr / 10)) for snr in (12, 4)]
    result = simulate(fading_channel([12, 4], 2, 50_000), [300, 100], scheme="tdma", trials=100)
    assert result["slots"]["mean"] == pytest.approx(300 / chances[0] + 100 / chances[1], rel=0.015)


def test_aloha_raises_its_probability_as_sources_finish():
    # While both wait, each gets a quarter of the slots. Then A has them all, so each of B's packets
    # costs four slots, in which A gets one of its own across.
    result = simulate(PERFECT, [500, 100], scheme="aloha", trials=200)
    assert result["slots"]["mean"] == pytest.approx(4 * 100 + (500 - 100), rel=0.01)


def test_aloha_with_three_sources():
    result = simulate(fading_channel([10] * 3, 2, 20_000), 20_000, scheme="aloha", trials=3)
    assert result["throughput"]["mean"] == pytest.approx(4 / 9 * math.exp(-0.3), rel=0.02)


def test_on_a_radio_a_lone_sender_fares_as_in_the_reference_table(tmp_path):
    result = simulate(radio_file(tmp_path, snr=4), 150, scheme="tdma", trials=3)
    assert result["throughput"]["mean"] == pytest.approx(0.66, abs=0.05)


@pytest.mark.parametrize("scheme", ["tdma", "aloha"])
def test_refusals(scheme):
    for bare in "lc2-04", Trace(["A", "B"], ["A", "B"]):
        with pytest.raises(InputError, match="cannot tell how a lone sender fares"):
            simulate(bare, 10, scheme=scheme)
    with pytest.raises(InputError, match="carries no payload"):
        simulate(PERFECT, 10, scheme=scheme, payload=True)
    deaf = SenderTables(["A", "B"], {"A, B": 1}, {"A": {"A": 1}, "B": {"none": 1}})
    with pytest.raises(InputError, match="B never gets through"):
        simulate(deaf, 10, scheme=scheme)
