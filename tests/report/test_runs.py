"""Records, and the report made from them."""

import json
import re

import pytest

from support.processes import PATIENCE, ncmad, ncmad_json, random_file


def test_the_report_agrees_with_the_run(tmp_path):
    record, page = tmp_path / "<b>run.jsonl", tmp_path / "report.html"
    run = ncmad_json("run", "--size", "6MB", "--record", record)
    for kind, magic in (("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")):
        flags = "--out", page, "--plots", tmp_path / kind, "--format", kind, "--title", "<script>"
        report = ncmad_json("report", record, *flags)
        assert [p.read_bytes().startswith(magic) for p in (tmp_path / kind).iterdir()] == [True] * 4
    [summary] = report["runs"]
    for key in ("slots", "bound_slots", "efficiency", "seconds", "goodput"):
        assert summary[key] == pytest.approx(run[key])
    assert sum(summary["other_slots"].values()) == pytest.approx(run["slots"] - run["bound_slots"])
    assert summary["observed"] == pytest.approx(summary["configured"], abs=0.03)
    html = page.read_text()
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
        process.wait(PATIENCE)
    words = "report", *records.values(), "--out", tmp_path / "report.html"
    [before] = ncmad_json(*words)["runs"]
    assert before["bytes"] == 2_000_000 and 0.9 < before["efficiency"] <= 1
    header, *lines = map(json.loads, records["source"].read_text().splitlines())
    shifted = [header, *(line | {"t": line["t"] + 1e5} for line in lines)]
    records["source"].write_text("".join(json.dumps(x) + "\n" for x in shifted) + '{"event": "to')
    assert ncmad_json(*words)["runs"] == [before]


def test_the_delay_of_messages_includes_their_queueing():
    """All 30 are offered within 30 ms, and each takes 8 slots of 2 ms or more."""
    flags = "--channel erasure --slot-time 2ms --message-size 10kB --arrivals fixed --messages 30"
    delay = ncmad_json("run", *flags.split(), "--message-rate", 1000)["message_delay"]
    assert delay["count"] == 30 and delay["p99"] > 0.4 and delay["mean"] > 0.2


def test_the_delay_has_its_bound_and_its_parts(tmp_path):
    flags = "--slot-time 1ms --link-delay 10ms --message-size 10kB --message-rate 20 --messages 20"
    run = ncmad_json("run", *flags.split(), "--record", record := tmp_path / "run.jsonl")
    assert 0.049 < run["message_delay_bound"] < min(0.06, run["message_delay"]["mean"])
    lines = record.read_text().splitlines(keepends=True)
    for kept in (lines, lines[:-1]):  # without its result, the report works the bound out
        record.write_text("".join(kept))
        [summary] = ncmad_json("report", record, "--out", tmp_path / "report.html")["runs"]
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
    assert re.search(f"bad.jsonl: .*{cause}", ncmad("report", path, status=2, cwd=tmp_path))
