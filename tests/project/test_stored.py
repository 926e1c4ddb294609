"""Files that released versions wrote or read. Add samples to stored/; never change them."""

import hashlib
import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from ncmad import load_channel, load_code
from ncmad.channel.fading import fading_channel
from ncmad.channel.trace import load_trace
from ncmad.cli.main import main, parse
from ncmad.daemon.feeds.sent import SentFiles
from ncmad.daemon.keys import read_key
from ncmad.daemon.storage.inbox import FolderInbox
from ncmad.measure.records import group_runs, parse_record
from ncmad.measure.sweep_file import parse_rows
from ncmad.medium.drawn import medium_of
from ncmad.protocol.wire.entries import entry_id, held_id
from ncmad.report.runs import summarise
from ncmad.report.sweep_section import sweep_section
from support.commands import command_json
from support.network import Network
from support.plots import curves
from support.processes import ROOT, arrived, eventually, ncmad_json, random_file


@pytest.fixture
def v1(tmp_path):
    return shutil.copytree(ROOT / "tests/stored/v1", tmp_path / "v1")


@pytest.fixture
def f0e5e67(tmp_path):
    return shutil.copytree(ROOT / "tests/stored/f0e5e67", tmp_path / "f0e5e67")


def test_channel_code_trace_and_key(v1):
    channel = load_channel(v1 / "channel.toml")
    outcomes = {"A": 0.25, "B": 0.25, "A+3*B": 0.3, "A+B, A+2*B": 0.1, "none": 0.1}
    assert channel.field == 4 and channel.outcomes == pytest.approx(outcomes)
    code = load_code(v1 / "code.json")
    assert code.rates == {"A": 0.5264344, "B": 0.3603746} and code.degrees["B"][2] == 0.5664588
    trace = load_trace(v1 / "trace.csv")
    assert len(trace) == 35 and trace.field == 4 and set(trace.outcomes) <= set(outcomes)
    assert read_key(v1 / "sample.key") == bytes(range(32))


def test_configuration(v1):
    sink = parse(["sink", f"--config={v1}/ncmad.toml"])[1]
    assert (sink.k, sink.out, sink.log_level) == (256, v1 / "received", "warning")
    phy = parse(["phy", f"--config={v1}/ncmad.toml", "--listen=0", "--sink=127.0.0.1:1"])[1]
    assert (phy.channel, phy.slot_time) == (f"{v1}/channel.toml", 0.001)


def test_record_and_sweep(v1):
    [run] = command_json("report", "run.jsonl", "sweep.csv", cwd=v1)["runs"]
    assert (run["slots"], run["bound_slots"], run["bytes"]) == (35, 32, 40_000)
    words = "sweep", "--channel=lc2-04", "-k=16,32", "--trials=5", "--out=sweep.csv"
    assert command_json(*words, cwd=v1)["ran"] == 0


def test_the_sinks_state(v1):
    os.utime(v1 / "received/A/first", ns=(0, 1797792542485539026))
    inbox = FolderInbox(v1 / "received", "A", hashlib.sha256)
    assert inbox.leftovers().held == [held_id(b"first", (v1 / "received/A/first").stat().st_size)]
    resume, numbers = inbox.prove(), "".join(f"{n}\n" for n in range(30_000)).encode()
    inbox.close()
    assert (resume.entry, resume.offset) == (entry_id(b"numbers", len(numbers)), 2462)
    assert resume.digest == hashlib.sha256(numbers[:2462]).digest()
    net = Network(v1)
    net.out = v1 / "received"
    (v1 / "numbers").write_bytes(numbers)
    net.sink(), net.phy()
    assert net.finish(source := net.source("A", [v1 / "watched/first", v1 / "numbers"])) == []
    assert source.kinds("resume")[0].fields["offset"] == 2462 and net.arrived("A", v1 / "numbers")


def test_a_watched_folders_state(v1, daemons):
    os.utime(v1 / "watched/first", (0, 1_700_000_000))
    later = random_file(v1 / "watched/later", 10)
    phy = daemons.phy(daemons.sink().address).address
    daemons.source("B", phy, "--watch", later.parent, "--settle", "10ms")
    eventually(lambda: arrived(daemons.out, "B", later))
    assert os.listdir(daemons.out / "B") == ["later"]


def test_a_fading_file_keeps_its_meaning():
    old, new = (load_channel(ROOT / f"tests/stored/fading-{n}.toml") for n in (1, 2))
    today = fading_channel([12, 10], 2, samples=2000)
    assert old.outcomes == new.outcomes == pytest.approx(today.outcomes)
    assert not medium_of(old, 0).reacts and medium_of(new, 0).reacts
    assert new.only["B"] == pytest.approx(today.only["B"])


def test_a_sweep_goes_on_with_the_fading_model_that_it_began_with(tmp_path, capsys):
    path = shutil.copy(ROOT / "tests/stored/sweep-fading-1.csv", tmp_path)
    words = "--snr=10,12", "-k=16", "--trials=5", "--jobs=1", "--json"
    assert main(["sweep", f"--out={path}", *words]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["ran"] == 1 and "silence frees nothing" in err
    assert "Rayleigh" not in Path(path).read_text()


def test_a_radio_and_its_record():
    radio = load_channel(ROOT / "tests/stored/radio/radio.toml")
    assert radio.summary == (
        "simulated; A at 6 dB, B at 3 dB; 8 slots of given gains on 3 subcarriers; no cancelling"
    )
    lines = parse_record((ROOT / "tests/stored/radio/run.jsonl").read_text())
    [run] = group_runs([("daemons", [line for line in lines if line["daemon"] != "run"])])
    assert summarise(run)["bound_is_exact"]
    assert summarise(run)["bound_slots"] == lines[-1]["bound_slots"]


def test_f0e5e67s_channels(f0e5e67):
    fading = load_channel(f0e5e67 / "fading.toml")
    assert fading.outcomes["A, B+C"] == pytest.approx(0.018) and len(fading.only) == 6
    assert fading.only["A+C"]["A, C"] == pytest.approx(0.648)
    radio = ncmad_json("channel", "show", f0e5e67 / "radio.toml")["radio"]
    assert radio == {"snr": [7, 4], "fading": "none", "coupled": False, "cancel": True}


def test_f0e5e67s_configuration(f0e5e67):
    words = "source", f"--config={f0e5e67}/ncmad.toml", "file"
    ports = [parse([*words, f"--id={name}"])[1].metrics.port for name in "BD"]
    assert ports == [9411, 0]


def test_f0e5e67s_sweep_resumes_and_gains_columns(f0e5e67):
    before = parse_rows((path := f0e5e67 / "sweep.csv").read_text(), pytest.fail)
    live = "--live --channel=lc2-04 --slot-time=1ms --load=0.2,0.4 --messages=5 --trials=2"
    for words, new in {
        "--channel=lc2-04 -k=32 --code=code.json --trials=5": 0,
        "--snr=10 -k=16 --scheme=lc,tdma --trials=5": 0,
        live: 0,
        f"{live} --virtual-time --jobs=1": 2,
    }.items():
        assert command_json("sweep", *words.split(), "--out", path, cwd=f0e5e67)["ran"] == new
    after = parse_rows(path.read_text(), pytest.fail)
    assert after[:5] == before and before[3]["delay_bound"] == "0.01145"
    [plot] = [p for p in sweep_section("s", after).plots if p.name == "delay-mean-by-load"]
    means = [name for name in curves(plot) if name.endswith("mean")]
    assert means == ["live: mean", "virtual: mean"]


def summary_of(*paths):
    [run] = group_runs([(path.name, parse_record(path.read_text())) for path in paths])
    return summarise(run)


def test_f0e5e67s_records(f0e5e67):
    messages = summary_of(f0e5e67 / "messages.jsonl")
    assert (messages["bytes"], messages["slots"], messages["paused_slots"]) == (16_000, 52, 26)
    assert messages["message_delay_bound"] == pytest.approx(0.002875)
    parts = {"queueing": 0.002044, "slots": 0.002433, "links": 0.000436}
    assert messages["message_delay_parts"] == pytest.approx(parts, abs=1e-6)
    live = summary_of(*sorted(f0e5e67.glob("live/*")))
    assert live["settings"]["live traffic"] == "datagrams from A; pipe from B"
    assert live["bytes"] == 25 and live["sources"]["A"]["message_delay"]["seconds"]["count"] == 3
    slow = summary_of(*sorted(f0e5e67.glob("slow-link/*")))
    assert slow["slow_links"] == {"from source A": 499_963}
    assert slow["other_slots"]["slow link"] == 717  # as the phy counted them


def test_f0e5e67s_sink_state(f0e5e67):
    (numbers := f0e5e67 / "numbers").write_text("".join(f"{n}\n" for n in range(30_000)))
    net = Network(f0e5e67)
    net.out = f0e5e67 / "received"
    inbox = FolderInbox(net.out, "A", hashlib.sha256)
    assert inbox.leftovers().held == [held_id(b"first", 6)]
    inbox.close()
    net.sink(), net.phy()
    assert net.finish(source := net.source("A", [f0e5e67 / "watched/first", numbers])) == []
    assert 1965 in [event.fields["offset"] for event in source.kinds("resume")]
    assert net.arrived("A", numbers)


def test_f0e5e67s_watched_folder_state(f0e5e67):
    """A copy cannot have the original's time of change, so the entries here only name it."""
    sent, changed = SentFiles(f0e5e67 / "watched/.ncmad-b.sent"), 1798133952540831628
    same, rewritten = (
        SimpleNamespace(name=b"first", stamp=(6, 1_700_000_000 * 10**9, changed + later))
        for later in (0, 1)
    )
    assert same in sent and rewritten not in sent
