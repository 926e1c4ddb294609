"""Simulations, sweeps, live runs and reports on channels that react to silence."""

import csv

import pytest

from ncmad import InputError, load_trace, simulate
from ncmad.channel.reacting import SenderTables
from ncmad.channel.writing import channel_text
from ncmad.cli.main import main
from ncmad.measure.records import group_runs, parse_record
from ncmad.report.runs import summarise
from support.commands import live_json
from support.processes import arrived, ncmad_json, random_file
from support.radio_files import radio_file, synthetic_gains
from support.sampling import in_soak

# Beside B, A has one slot in five.
DROWNED = SenderTables(["A", "B"], {"B": 0.8, "A, B": 0.2}, {"A": {"A": 1}, "B": {"B": 1}})


@pytest.mark.parametrize("scheme", ["lc", "successive", "clean-only"])
def test_a_finished_source_falls_silent(scheme):
    result = simulate(DROWNED, [300, 100], scheme=scheme, trials=10, payload=True, packet_size=16)
    assert result["slots"]["mean"] == pytest.approx(100 + (300 - 20), abs=4)
    assert 0.99 < result["efficiency"]["mean"] <= 1 and not result["failures"]
    fixed = simulate(DROWNED.fixed(), [300, 100], scheme=scheme, trials=3)
    assert fixed["slots"]["mean"] == pytest.approx(1500, rel=0.1)


@pytest.mark.parametrize(
    "settings",
    [{"decoder": "bp-ge"}, {"scheme": "rs"}, {"scheme": "rlc"}, {"scheme": "successive"}],
)
def test_real_bytes_cross_a_radio_no_sooner_than_the_bound(settings, tmp_path):
    path = radio_file(tmp_path, snr=2)
    result = simulate(path, [50, 20], trials=3, payload=True, packet_size=20, **settings)
    assert not result["failures"] and 50 <= result["bound_slots"]["mean"] <= result["slots"]["mean"]


def test_a_radio_that_is_too_weak_is_refused_with_what_was_tried(tmp_path):
    with pytest.raises(
        InputError, match="B never got through in 8,000 slots in which all sent 16-"
    ):
        simulate(radio_file(tmp_path, snr=[9, -20]), 10, packet_size=16)


def sweep(path, *words):
    assert main(["sweep", f"--out={path}", "--trials=3", "-k=30", *map(str, words)]) == 0
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_sweep_sets_a_radios_snr_and_resumes_by_all_that_counts(tmp_path, capsys):
    path, out = radio_file(tmp_path, gains=synthetic_gains(20, 2, 3)), tmp_path / "s.csv"
    words = "--channel", path, "--snr=0,9", "--scheme=lc,tdma", "--packet-size=16"
    rows = sweep(out, *words, "--jobs=2")
    assert "no effect" not in capsys.readouterr().err
    assert [(row["snr_db"], row["packet_size"]) for row in rows[::2]] == [("0", "16"), ("9", "16")]
    assert float(rows[0]["throughput"]) < 1.5 < float(rows[2]["throughput"])
    assert not rows[1]["efficiency"] and not rows[0]["capacity"]
    assert rows == sweep(tmp_path / "alone.csv", *words, "--jobs=1") == sweep(out, *words)
    assert len(sweep(out, *words, "--jobs=1", "--payload")) == 8
    assert len(sweep(out, *words[:-1], "--jobs=1", "--packet-size=17")) == 12
    radio_file(tmp_path, gains=synthetic_gains(21, 2, 3))
    assert len(sweep(out, *words, "--jobs=1")) == 16


def test_no_scheme_beats_the_capacity_of_the_fading_model(tmp_path):
    words = "--snr=10", "--rate=4", "--scheme=lc,tdma", "-k=2000", "--jobs=1"
    *_, lc, tdma = sweep(tmp_path / "s.csv", *words)
    assert float(tdma["throughput"]) == pytest.approx(float(tdma["capacity"]), rel=0.03)
    assert float(lc["throughput"]) < float(lc["capacity"])


def separate_daemons(record):
    """The summary of a run's record, as if each daemon had been started by hand."""
    lines = [line for line in parse_record(record.read_text()) if line["daemon"] != "run"]
    return summarise(*group_runs([("daemons", lines)]))


@pytest.mark.parametrize("sources", [in_soak("AB"), "ABC"])
def test_files_cross_a_radio_at_the_bound_of_what_occurred(sources, tmp_path):
    gains = synthetic_gains(50, 3, 4) if sources == "ABC" else None
    radio_file(tmp_path, sources, gains, snr=4)
    files = [random_file(tmp_path / name, 200_000) for name in sources]
    words = "--channel=radio.toml", "--packet-size=64", "--record=r", "--record-trace=t.csv"
    result = ncmad_json("run", *files, *words, cwd=tmp_path)
    assert all(arrived(tmp_path / "received", path.name, path) for path in files)
    packets = [-(-path.stat().st_size // 64) for path in files]
    assert result["bound_slots"] == load_trace(tmp_path / "t.csv").bound_slots(packets, 0)
    assert 0.98 <= result["efficiency"] <= 1
    summary = separate_daemons(tmp_path / "r")
    assert (summary["bound_slots"], summary["bound_is_exact"]) == (result["bound_slots"], True)
    assert "simulated radio at 4, 4" in summary["settings"]["channel"]


def test_idle_slots_of_a_clock_do_not_raise_the_bound(tmp_path):
    (tmp_path / "c.toml").write_text(channel_text(DROWNED))
    words = "--channel=c.toml", "--slot-time=200us", "--link-delay=20ms", "--record=r"
    result = live_json("run", random_file(tmp_path / "a", 128_000), *words, cwd=tmp_path)
    assert result["bound_slots"] == 100 < result["slots"]


def test_a_live_sweep_under_load_has_no_delay_bound(tmp_path):
    path = radio_file(tmp_path, gains=synthetic_gains(20, 2))
    words = "--live", "--slot-time=1ms", "--load=0.5", "--messages=5", "--message-size=300"
    live_json(
        "sweep",
        "--channel",
        path,
        *words,
        "--packet-size=64",
        "--trials=1",
        "--jobs=1",
        "--out",
        tmp_path / "s",
    )
    [row] = csv.DictReader((tmp_path / "s").read_text().splitlines())
    assert float(row["delay_mean"]) > 0 and not row["delay_bound"]
