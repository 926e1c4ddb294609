"""Rates are totals over totals, their intervals hold, and failures do not flatter them."""

import csv

import numpy as np
import pytest
from scipy import stats

from ncmad import Channel, simulate
from ncmad.channel.trace import Trace
from ncmad.cli.main import main
from ncmad.measure.statistics import ratio_with_interval
from support.sampling import in_soak


def test_a_large_even_samples_interval_is_students():
    values = np.random.default_rng(0).normal(30, 2, 1000)
    found, half = (
        ratio_with_interval(values, [1] * 1000),
        stats.t.ppf(0.975, 999) * stats.sem(values),
    )
    assert (found["mean"] - found["low"], found["high"] - found["mean"]) == pytest.approx(
        (half, half), rel=0.01
    )
    assert ratio_with_interval([], []) == {"mean": None, "low": None, "high": None}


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


def test_trials_that_replay_a_short_trace_get_no_interval_and_say_why(tmp_path, capsys):
    (path := tmp_path / "t.csv").write_text("outcome\n" + "A\nA\nnone\n" * 100)
    assert main(["simulate", f"--trace={path}", "-k=256", "--trials=5", "--jobs=1"]) == 0
    out, err = capsys.readouterr()
    assert "±" not in out and "95%" not in out and "has 300 slots, too few" in err


def test_a_long_trace_of_independent_slots_is_nearly_as_good_as_its_table():
    slots = np.random.default_rng(0).choice(["A", "none"], 50_000, p=[0.7, 0.3]).tolist()
    on_trace, on_table = (
        simulate(channel, 100, trials=100)["slots"]
        for channel in (Trace(["A"], slots), Channel(["A"], {"A": 0.7, "none": 0.3}))
    )
    assert on_trace["high"] - on_trace["low"] < 1.8 * (on_table["high"] - on_table["low"])


@pytest.mark.parametrize("mode", [["--virtual-time", "--jobs=1"], in_soak([])])
def test_live_trials_start_all_along_a_trace(mode, tmp_path):
    (trace := tmp_path / "t.csv").write_text("outcome\n" + "A\n" * 500 + "none\n" * 500)
    words = f"--trace={trace}", "--size=20kB", "--trials=2", f"--out={tmp_path / 's.csv'}"
    assert main(["sweep", "--live", *mode, *words]) == 0
    [row] = csv.DictReader((tmp_path / "s.csv").read_text().splitlines())
    assert float(row["bound_slots"]) == (16 + 516) / 2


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
