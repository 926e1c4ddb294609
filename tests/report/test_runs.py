"""Records, and the report made from them."""

import json
import re
import time

import pytest

from ncmad import __version__
from ncmad.measure.records import group_runs, parse_record
from ncmad.report.run_section import run_section
from ncmad.report.runs import summarise
from support.commands import command, command_json, live_json
from support.plots import assert_legible
from support.processes import TIMEOUT, eventually, ncmad_json, random_file


def runs_in(*paths):
    return group_runs([(path.name, parse_record(path.read_text())) for path in paths])


def test_the_report_agrees_with_the_run(tmp_path):
    record, page = tmp_path / "<b>run.jsonl", tmp_path / "report.html"
    run = ncmad_json("run", "--size", "6MB", "--record", record)
    for kind, magic in (("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")):
        flags = "--out", page, "--plots", tmp_path / kind, "--format", kind, "--title", "<script>"
        report = command_json("report", record, *flags)
        assert [p.read_bytes().startswith(magic) for p in (tmp_path / kind).iterdir()] == [True] * 5
    [summary] = report["runs"]
    for key in ("slots", "bound_slots", "efficiency", "seconds", "goodput"):
        assert summary[key] == pytest.approx(run[key])
    assert summary["observed"] == pytest.approx(summary["configured"], abs=0.03)
    assert summary["settings"] == {
        "channel": "lc2-04 (A, B over GF(2))", "K": "1024", "T": "1280 bytes",
        "decoder": "inactivation", "degrees": "automatic", "code edition": "2",
        "slot time": "no clock", "link delay": "none added", "seed": "0", "ncmad": __version__,
    }  # fmt: skip
    plots = run_section(runs_in(record)[0], summary).plots
    [axes] = plots[0].figure.axes
    throughput = axes.lines[1].get_ydata()
    assert throughput[-1] == pytest.approx(12e6 / 1280 / run["slots"], rel=0.01)
    assert (axes.lines[0].get_label(), axes.lines[0].get_ydata()[0]) == ("capacity", 1)
    for plot in plots:
        assert_legible(plot)
    html = page.read_text()
    assert all(f"<dd>{value}</dd>" in html for value in summary["settings"].values())
    assert "<script>" not in html and "<b>" not in html and "&lt;b&gt;run.jsonl" in html
    assert set(re.findall(r'(?:src|href)="(\w+):', html)) == {"data"}


def test_separate_records_join_up_whatever_their_clocks_say(daemons, tmp_path):
    records = {name: tmp_path / f"{name}.jsonl" for name in ("sink", "phy", "source")}
    sink = daemons.sink("--record", records["sink"])
    phy = daemons.phy(sink.address, "--record", records["phy"])
    path = random_file(tmp_path / "a", 2_000_000)
    daemons.result(daemons.source("A", phy.address, path, "--record", records["source"]))
    for process in (phy, sink):
        process.terminate()
        process.wait(TIMEOUT)
    words = "report", *records.values(), "--out", tmp_path / "report.html"
    [before] = command_json(*words)["runs"]
    assert before["bytes"] == 2_000_000 and 0.9 < before["efficiency"] <= 1
    header, *lines = map(json.loads, records["source"].read_text().splitlines())
    shifted = [header, *(line | {"t": line["t"] + 1e5} for line in lines)]
    records["source"].write_text("".join(json.dumps(x) + "\n" for x in shifted) + '{"event": "to')
    assert command_json(*words)["runs"] == [before]


def test_a_resumed_run_is_appended_and_counts_only_what_it_carried(daemons, tmp_path):
    path, record = random_file(tmp_path / "a", 1_000_000), tmp_path / "r.jsonl"
    words = "run", path, "-k=32", "--out", tmp_path / "out", "--record", record
    first, part = daemons.start(*words, "--slot-time=2ms"), tmp_path / "out/.ncmad-A.part"
    eventually(lambda: part.exists() and part.stat().st_size > 300_000)
    first.terminate()
    first.wait(TIMEOUT)
    held = part.stat().st_size
    record.write_text(record.read_text() + '{"event": "to')
    result = ncmad_json(*words)
    source = result["sources"]["A"]
    assert (source["bytes"], source["bytes_held"]) == (10**6 - held, held)
    assert 0.8 < result["efficiency"] <= 1
    assert result["goodput"] == pytest.approx((10**6 - held) / result["seconds"])
    interrupted, resumed = map(summarise, runs_in(record))
    assert [run["settings"]["slot time"] for run in (interrupted, resumed)] == ["2 ms", "no clock"]
    assert (resumed["efficiency"], resumed["bytes_held"]) == (result["efficiency"], held)
    assert interrupted["efficiency"] is None

    lines = parse_record(record.read_text())  # as 975077d wrote it
    for line in lines:
        line.pop("carried", None)
    lines[-1]["sources"]["A"]["bytes"], lines[-1]["bound_slots"] = 10**6, 10**6 // 1280
    old = summarise(group_runs([("old", lines)])[1])
    assert old["efficiency"] == pytest.approx(result["efficiency"], abs=0.01)


def test_a_pause_between_transfers_costs_no_efficiency_and_a_change_is_named(daemons, tmp_path):
    records = [tmp_path / "sink.jsonl", tmp_path / "phy.jsonl"]
    sink = daemons.sink("--record", records[0])
    phy = daemons.phy(sink.address, "--record", records[1], "--slot-time=1ms")
    for name in "ab":
        daemons.result(daemons.source("A", phy.address, random_file(tmp_path / name, 400_000)))
        time.sleep(0.3)
    for process in (phy, sink):
        process.terminate()
        process.wait(TIMEOUT)
    summary = summarise(*runs_in(*records))
    busy = summary["slots"] - summary["paused_slots"]
    assert summary["paused_slots"] > 300 and not summary["bound_is_exact"]
    assert summary["bound_slots"] == pytest.approx(800_000 / 1280 / 0.75, rel=0.08)
    assert summary["efficiency"] == summary["bound_slots"] / busy <= 1
    assert "an estimate" in summary["bound_assumes"]

    header = parse_record(text := records[1].read_text())[0]
    records[1].write_text(text + json.dumps(header | {"slot_time": 0.002}) + "\n")
    [run] = runs_in(*records)
    section = run_section(run, summarise(run))
    assert section.settings["slot time"] == "1 ms, then 2 ms"
    assert "a restart that changed the slot time" in section.summary


def test_the_delay_of_messages_includes_their_queueing():
    """All 30 are offered within 30 ms, and each takes 8 slots of 2 ms or more."""
    flags = "--channel erasure --slot-time 2ms --message-size 10kB --arrivals fixed --messages 30"
    delay = live_json("run", *flags.split(), "--message-rate", 1000)["message_delay"]
    assert delay["count"] == 30 and delay["p99"] > 0.4 and delay["mean"] > 0.2


def test_the_delay_has_its_bound_and_its_parts(tmp_path):
    flags = "--slot-time 1ms --link-delay 10ms --message-size 10kB --message-rate 20 --messages 20"
    run = ncmad_json("run", *flags.split(), "--record", record := tmp_path / "run.jsonl")
    assert 0.049 < run["message_delay_bound"] < min(0.06, run["message_delay"]["mean"])
    lines = record.read_text().splitlines(keepends=True)
    for kept in (lines, lines[:-1]):  # without its result, the report works the bound out
        record.write_text("".join(kept))
        summary = summarise(*runs_in(record))
        assert summary["message_delay_bound"] == run["message_delay_bound"]
    parts = summary["message_delay_parts"]
    assert sum(parts.values()) == pytest.approx(run["message_delay"]["mean"])
    assert parts["links"] >= 0.04 and parts["slots"] >= 0.008
    assert summary["editions"] == [run["edition"]] == [2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no results"),
        ('{"hello": 1}\n', "not a record"),
        ('{"event": "header", "format": "ncmad-record", "version": 99}\n', "later version"),
        ('{"event": "header", "format": "ncmad-record", "version": 1}\n', "damaged"),
    ],
)
def test_a_bad_record_is_named(tmp_path, text, cause):
    (path := tmp_path / "bad.jsonl").write_text(text)
    assert re.search(f"bad.jsonl: .*{cause}", command("report", path, status=2, cwd=tmp_path))
