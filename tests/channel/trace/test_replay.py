"""Traces, and fitting g(H) to them."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from ncmad import InputError, Trace, load_channel, load_trace, simulate
from ncmad.cli.main import main
from support.commands import command, command_json, live_json
from support.processes import ncmad, ncmad_json

SLOTS = ["A", "A+B, B+C", "none", "C", "A"]


def outcomes(trace):
    return [list(trace.outcomes)[kind] for kind in trace.draw(0, len(trace), 0)]


def test_a_recorded_trace_replays_to_the_same_matrices(tmp_path):
    first, second = tmp_path / "first.csv", tmp_path / "second.csv"
    common = "run", "--size", "2MB", "--record-trace"
    recorded = live_json(*common, first, "--channel", "lc3-05", "--seed", 4)
    replayed = ncmad_json(*common, second, "--trace", first, "--seed", 9)
    channel, slots, again = load_channel("lc3-05"), *map(outcomes, map(load_trace, (first, second)))
    assert slots == [list(channel.outcomes)[k] for k in channel.draw(0, recorded["slots"], 4)]
    assert again[: len(slots)] == slots[: len(again)]
    assert replayed["bound_slots"] == recorded["bound_slots"]
    command("channel", "fit", first, "--out", fitted := tmp_path / "fitted.toml")
    assert load_channel(fitted).outcomes == pytest.approx(channel.outcomes, abs=0.025)
    assert (
        command_json("simulate", "--trace", first, "-k", 200, "--trials", 8, "--jobs=1")["failures"]
        == 0
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("separator", ",;\t")
def test_traces_as_spreadsheets_save_them(tmp_path, encoding, separator):
    rows = [["Büro, run 3", "", ""], ["", "", ""], ["Slot", " Outcome ", "RSSI"]]
    rows += [[str(n), f'"{text.lower()}"', "-61"] for n, text in enumerate(SLOTS, 1)]
    rows.insert(5, ["", "", ""])
    text = "".join(separator.join(row) + "\r\n" for row in rows)
    (path := tmp_path / "trace.csv").write_bytes(text.encode(encoding))
    assert outcomes(load_trace(path, load_channel("lc3-01"))) == SLOTS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("slot,colour\n0,A\n", 'no column is headed "outcome"'),
        ("slot,outcome\n", "no slots"),
        ("slot,outcome\n0,A\n2,B\n", "line 3: slot: 2 follows 0"),
        ("slot,outcome\n0,A\n1,A+Z\n", "line 3.*Z"),
        ('slot,outcome\n0,"A+A"\n', "line 2.*twice"),
        ("outcome,slot\nA,B,0\n", "quote the outcome"),
        ("slot,outcome\n0,Ä\n", "line 2.*save the file as UTF-8"),
    ],
)
def test_a_bad_trace_names_the_line_and_cause(tmp_path, text, cause):
    (path := tmp_path / "trace.csv").write_text(text, "cp1252")
    with pytest.raises(InputError, match=f"trace.csv: .*{cause}"):
        load_trace(path, load_channel("lc2-04"))


def test_a_trace_works_wherever_a_channel_does(tmp_path, monkeypatch, capsys):
    def printed(*words):
        assert main([*words, "--gaps=none", "--json"]) == 0
        output = capsys.readouterr()
        assert "trace: 4 slots; sources A, B; 25% lost" in output.err
        return json.loads(output.out)

    monkeypatch.chdir(tmp_path)
    Path("t").write_text("seq,outcome\n0,A\n1,B\n3,A^B\n")
    assert printed("channel", "fit", "t")["lost"] == 0.25
    for flag in ("--trace=t", "--channel=t"):
        assert printed("analyze", flag)["capacity"] == {"A": 0.5, "B": 0.5, "A+B": 0.75}
    rates = printed("design", "--trace=t", "--objective=A", "--fix=B=0.1", "--jobs=1")["rates"]
    assert 0.4 < rates["A"] <= 0.5
    sweep = "sweep", "--trace=t", "-k30", "--trials=4", "--jobs=1", "--out=s.csv"
    assert [printed(*sweep)["ran"] for _ in range(2)] == [1, 0]
    Path("t").write_text("seq,outcome\n0,B\n1,A\n3,A^B\n")  # the same g(H), but other slots
    assert printed(*sweep)["ran"] == 1
    assert simulate(load_channel("t", "none"), 30, trials=4)["bound_slots"]["mean"] < 81


def test_a_live_sweep_replays_the_slots_in_order(tmp_path):
    (path := tmp_path / "t.csv").write_text(
        "seq,outcome\n0,A\n" + "".join(f"{n},A\n" for n in range(300, 400))
    )
    out = tmp_path / "s.csv"
    ncmad("sweep", "--live", "--trace", path, "--gaps=none", "--size=12800", "--out", out)
    [row] = csv.DictReader(out.read_text().splitlines())
    assert float(row["bound_slots"]) == 309


def test_slots_as_texts_or_matrices():
    trace = Trace(["A", "B"], ["A", np.array([[1, 0, 1], [0, 1, 1]]), [], "a"], np.int64(2))
    assert outcomes(trace) == ["A", "A, B", "none", "A"] and trace.lost == 0.25


@pytest.mark.parametrize("slots", [[], "A", None, 3, ["A", None], [[1, 1, 1]], {"A": 1}])
def test_odd_slots_are_named(slots):
    with pytest.raises(InputError, match="slots"):
        Trace(["A", "B"], slots)
