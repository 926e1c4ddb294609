"""Simulation: efficiency against the bound, and the baselines against their formulas."""

import itertools
import math

import numpy as np
import pytest

from ncmad import Channel, InputError, load_channel, simulate
from ncmad.channel.file import builtin_names
from ncmad.limits import SCHEMES
from ncmad.measure.taking_turns import TAKING_TURNS
from ncmad.measure.trials import Experiment, run_trials
from support.oracles import random_channel
from support.processes import ncmad, ncmad_json

LC2 = load_channel("lc2-04")


@pytest.mark.parametrize("name", [name for name in builtin_names() if "-" in name])
@pytest.mark.parametrize(("k", "least"), [(256, 0.99), (1024, 0.997)])
def test_edition_1_nears_the_bound_on_the_papers_channels(name, k, least):
    result = simulate(load_channel(name), k, trials=20, edition=1)
    assert not result["failures"] and 1 >= result["efficiency"]["mean"] >= least


def extra_slots(channel, k, trials, seed=0):
    result = simulate(channel, k, trials=trials, seed=seed)
    assert not result["failures"] and result["edition"] == 2
    return result["slots"]["mean"] - result["bound_slots"]["mean"]


@pytest.mark.parametrize(("low", "high", "count"), [(1, 16, 32), (17, 256, 24), (257, 4096, 4)])
def test_edition_2_decodes_at_the_bound(low, high, count):
    """The quick form of `tools/bench overhead`."""
    rng, names = np.random.default_rng(low), [n for n in builtin_names() if "ring" not in n]
    ks = np.geomspace(low, high, count * len(names)).round().astype(int).tolist()
    channels = itertools.cycle(map(load_channel, names))
    assert 0 <= np.mean([extra_slots(next(channels), k, 1, rng.integers(2**32)) for k in ks]) < 0.05


def test_edition_2_has_no_tail():
    """The quick form of `tools/bench tail`. Edition 1 is this late once in thirty."""
    trials = run_trials(Experiment(LC2, (64, 64), 1000), range(1000))
    assert max(trial.slots - trial.bound for trial in trials) <= 5


def test_edition_2_decodes_at_the_bound_when_one_source_leads():
    """Edition 1's degrees take seven slots more here."""
    assert extra_slots(load_channel("lc2-07"), [825, 2175], 20) <= 0.1


@pytest.mark.parametrize("order", [3, 4, 8, 16, 251, 256])
@pytest.mark.parametrize("k", [8, 60])
def test_edition_2_needs_the_extra_packets_of_a_random_code_over_its_checks_field(order, k):
    size = 256 if order in (4, 16) else order
    expected = sum(1 / (size**i - 1) for i in range(1, 9))
    extra = extra_slots(Channel(["A"], {"A": 0.5, "none": 0.5}, order), k, 200) / 2
    assert extra == pytest.approx(expected, rel=0.35, abs=0.02)


@pytest.mark.parametrize("k", range(1, 17))
def test_the_first_packets_of_a_short_block_always_suffice(k):
    assert simulate(Channel(["A"], {"A": 1}), k, trials=3, payload=True)["slots"]["mean"] == k


@pytest.mark.parametrize("sources", range(4, 9))
def test_inactivation_reaches_the_bound_on_random_channels(sources):
    result = simulate(random_channel(np.random.default_rng(sources), sources), 1024, trials=10)
    assert not result["failures"] and result["efficiency"]["mean"] >= 0.997


@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name not in TAKING_TURNS])
@pytest.mark.parametrize("order", [2, 3, 256])
def test_every_scheme_decodes_real_bytes_on_the_same_draw(scheme, order):
    channel = random_channel(np.random.default_rng(order), 3, order, clean=0.6)
    settings = {"k": [20, 9, 14], "trials": 4, "packet_size": 48}
    if (scheme, order) == ("rs", 3):
        with pytest.raises(InputError, match="must be 2 or 256"):
            simulate(channel, scheme=scheme, **settings)
        return
    real = simulate(channel, scheme=scheme, payload=True, **settings)  # it compares the bytes
    assert not real["failures"] and real["decode_bytes_per_second"] > 0
    assert real["slots"] == simulate(channel, scheme=scheme, **settings)["slots"]
    assert real["bound_slots"] == simulate(channel, **settings)["bound_slots"]


@pytest.mark.parametrize(("scheme", "slots"), [("clean-only", 5), ("successive", 2), ("lc", 2)])
def test_the_baselines_take_the_slots_that_their_packets_allow(scheme, slots):
    """A is clean in half the slots and B in a fifth; with A cancelled, B is in half."""
    channel = Channel(["A", "B"], {"A": 0.5, "B": 0.2, "A+B": 0.3})
    result = simulate(channel, 1000, trials=10, scheme=scheme)
    assert result["slots"]["mean"] == pytest.approx(1000 * slots, rel=0.03)


def test_a_random_binary_code_needs_the_known_number_of_extra_packets():
    result = simulate(Channel(["A"], {"A": 1}), 40, trials=1500, scheme="rlc")
    extra = sum(1 / (2**i - 1) for i in range(1, 41))
    assert result["slots"]["mean"] - 40 == pytest.approx(extra, abs=0.15)


def test_reed_solomon_is_ideal_for_one_source_until_its_length_runs_out():
    channel = Channel(["A"], {"A": 0.5, "none": 0.5})
    assert simulate(channel, 60, trials=20, scheme="rs")["efficiency"]["mean"] == 1
    assert simulate(channel, 200, trials=5, scheme="rs")["failures"] == 5
    with pytest.raises(InputError, match="only 255"):
        simulate(channel, 256, scheme="rs")


def test_the_command_agrees_with_the_library_on_any_number_of_cores():
    words = "simulate", "--channel", "lc2-04", "-k", "100,50", "--trials", 30, "--seed", 5
    result = ncmad_json(*words, "--jobs", 2)
    assert (
        result == simulate(LC2, [100, 50], trials=30, seed=5) != simulate(LC2, [100, 50], trials=30)
    )
    assert result["slots"]["low"] < result["slots"]["mean"] < result["slots"]["high"]
    assert math.isfinite(ncmad_json(*words, "--payload")["decode_bytes_per_second"])
    assert "each of 2 sources" in ncmad(*words[:3], "-k", "1,2,3", status=2)
