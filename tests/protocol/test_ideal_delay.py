"""Message delay in virtual time, against an ideal system's on the same arrivals and channel.

NCMAD_SCENARIOS sets how many random scenarios run. With it, as in `make soak`, all run at length.
"""

import os
from dataclasses import replace

import pytest

from support.ideal import Scenario
from support.scenarios import STANDARD, compare, random_scenario

IS_SOAK = "NCMAD_SCENARIOS" in os.environ
SCENARIOS = int(os.environ.get("NCMAD_SCENARIOS", "2"))
LINK_DELAY, LINK_SLOTS = 0.01, 10
SAMPLE = "two-light", "two-heavy", "sixteen-light", "messages-beside-a-file", "fading-files"


def shortened(scenario):
    """A fifth of the slots, outside the soak. Files without messages keep their number of fades."""
    if IS_SOAK:
        return scenario
    if not scenario.load:
        return replace(scenario, slots=2000, file=scenario.file // 5, fade=scenario.fade // 5)
    return replace(scenario, slots=2000, file=scenario.file // 5)


def assert_near_the_ideal(scenario, folder):
    ours, ideal, result = compare(shortened(scenario), folder)
    assert ours.mean <= 1.25 * ideal.mean + 1 and not result["messages_dropped"]
    with_file = list(ideal.sources)[-1 if scenario.load else 0 :] if scenario.file else []
    for name, delay in ideal.sources.items():
        assert ours.sources[name] <= (1.15 * delay if name in with_file else 1.5 * delay + 2), name


@pytest.mark.parametrize("name", STANDARD if IS_SOAK else SAMPLE)
def test_the_standard_scenarios(tmp_path, name):
    assert_near_the_ideal(STANDARD[name], tmp_path)


@pytest.mark.parametrize("seed", range(SCENARIOS))
def test_random_scenarios(tmp_path, seed):
    assert_near_the_ideal(random_scenario(seed), tmp_path)


@pytest.mark.parametrize("seed", range(SCENARIOS // 2))
def test_long_links_add_six_link_delays_at_most(tmp_path, seed):
    scenario = random_scenario(1000 + seed)
    scenario = replace(scenario, load=min(scenario.load, 0.5))
    ours, ideal, _ = compare(shortened(scenario), tmp_path, LINK_DELAY)
    assert ours.mean <= 1.5 * ideal.mean + 6 * LINK_SLOTS


@pytest.mark.parametrize("name", ["two-heavy", *["three-heavy", "eight-heavy"] * IS_SOAK])
def test_on_long_links_the_queues_do_not_grow_at_a_high_load(tmp_path, name):
    ours, ideal, result = compare(shortened(STANDARD[name]), tmp_path, LINK_DELAY)
    assert not result["overloaded"] and ours.mean < 4 * ideal.mean + 6 * LINK_SLOTS


def test_messages_get_their_share_beside_a_file(tmp_path):
    """Sending at every chance, they would get only the 0.25 clean packets a slot, of 0.4."""
    scenario = shortened(Scenario("lc2-04", 1, 0.8, file=6000))
    ours, *_ = compare(scenario, tmp_path)
    assert ours.sources["A"] <= 150 and ours.sources["B"] <= 2 * scenario.file
