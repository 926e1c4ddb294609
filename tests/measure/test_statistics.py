"""Rates are totals over totals, their intervals hold, and failures do not flatter them."""

import numpy as np
import pytest
from scipy import stats

from ncmad import Channel, simulate
from ncmad.channel.trace import Trace
from ncmad.cli.main import main
from ncmad.measure.statistics import mean_with_interval, ratio_with_interval


def test_a_means_interval_is_students():
    values = [31, 35, 33, 40, 32]
    found = mean_with_interval(values)
    expected = stats.t.interval(0.95, 4, np.mean(values), stats.sem(values))
    assert (found["low"], found["high"]) == pytest.approx(expected)
    assert mean_with_interval([]) == {"mean": None, "low": None, "high": None}


@pytest.mark.parametrize("trials", [30, 200])
def test_a_ratios_interval_holds_the_truth_where_half_the_trials_meet_an_outage(trials):
    generator, truth = np.random.default_rng(trials), 16 / (16 + 125)
    slots = 16 + generator.integers(0, 2, (1000, trials)) * generator.uniform(
        0, 500, (1000, trials)
    )
    found = [ratio_with_interval([16] * trials, each.tolist()) for each in slots]
    assert 0.92 < np.mean([each["low"] <= truth <= each["high"] for each in found]) < 0.98


def test_throughput_on_an_on_off_trace_is_packets_over_slots():
    result = simulate(Trace(["A"], ["A"] * 500 + ["none"] * 500), 16, trials=200)
    assert result["throughput"]["mean"] == pytest.approx(16 / result["slots"]["mean"])
    assert result["throughput"]["low"] < 0.11 < result["throughput"]["high"] < 0.14


def test_no_efficiency_exceeds_one():
    found = simulate(Channel(["A"], {"A": 1}), 4, trials=3, edition=1)["efficiency"]
    assert 0 <= found["low"] < found["mean"] < found["high"] == 1


def test_failed_trials_cost_their_slots_and_are_named_where_they_are_left_out(tmp_path, capsys):
    (path := tmp_path / "c.toml").write_text('sources = ["A"]\n[outcomes]\nA = 0.5\nnone = 0.5')
    result = simulate(Channel(["A"], {"A": 0.5, "none": 0.5}), 127, trials=20, scheme="rs")
    failed, decoded = result["failures"], 20 - result["failures"]
    slots = decoded * result["slots"]["mean"] + failed * 255
    assert failed and decoded
    assert result["throughput"]["mean"] == pytest.approx(decoded * 127 / slots)
    assert result["efficiency"]["mean"] == pytest.approx(1 - failed * 255 / slots)
    main(["simulate", f"--channel={path}", "-k=127", "--trials=20", "--scheme=rs", "--jobs=1"])
    named = [
        line for line in capsys.readouterr().out.splitlines() if f"{failed} that failed" in line
    ]
    assert [line.split()[0] for line in named] == ["slots", "inactivations"]
