"""Traces, and fitting g(H) to them."""

import pytest

from ncmad import InputError, load_channel
from ncmad.channel.trace import load_trace
from support.processes import ncmad, ncmad_json

SLOTS = ["A", "A+B, B+C", "none", "C", "A"]


def outcomes(trace):
    return [list(trace.outcomes)[kind] for kind in trace.draw(0, len(trace), 0)]


def test_a_recorded_trace_replays_to_the_same_matrices(tmp_path):
    first, second = tmp_path / "first.csv", tmp_path / "second.csv"
    common = "run", "--size", "2MB", "--record-trace"
    recorded = ncmad_json(*common, first, "--channel", "lc3-05", "--seed", 4)
    replayed = ncmad_json(*common, second, "--trace", first, "--seed", 9)
    channel, slots, again = load_channel("lc3-05"), *map(outcomes, map(load_trace, (first, second)))
    assert slots == [list(channel.outcomes)[k] for k in channel.draw(0, recorded["slots"], 4)]
    assert again[: len(slots)] == slots[: len(again)]
    assert replayed["bound_slots"] == recorded["bound_slots"]
    ncmad("channel", "fit", first, "--out", fitted := tmp_path / "fitted.toml")
    assert load_channel(fitted).outcomes == pytest.approx(channel.outcomes, abs=0.025)
    assert ncmad_json("simulate", "--trace", first, "-k", 200, "--trials", 8)["failures"] == 0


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
        ("slot,result\n0,A\n", 'no column is headed "outcome"'),
        ("slot,outcome\n", "no slots"),
        ("slot,outcome\n0,A\n2,B\n", "line 3: slot: 2 follows 0"),
        ("slot,outcome\n0,A\n1,A+Z\n", "line 3.*Z"),
        ('slot,outcome\n0,"A, A"\n', "line 2.*depend"),
        ("outcome,slot\nA,B,0\n", "quote the outcome"),
        ("slot,outcome\n0,Ä\n", "line 2.*save the file as UTF-8"),
    ],
)
def test_a_bad_trace_names_the_line_and_cause(tmp_path, text, cause):
    (path := tmp_path / "trace.csv").write_text(text, "cp1252")
    with pytest.raises(InputError, match=f"trace.csv: .*{cause}"):
        load_trace(path, load_channel("lc2-04"))
