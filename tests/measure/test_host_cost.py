"""The host's share of a run. A slow simulated network stands in for a slow host."""

import itertools
import json
from dataclasses import replace
from functools import partial

import pytest

from ncmad.cli.main import main
from ncmad.measure import host_cost, live
from ncmad.measure.live import LiveRun, run_live
from ncmad.measure.sweep_file import parse_rows
from ncmad.measure.virtual_time import run_in_virtual_time

LIGHT = {"slot_time": 0.001, "message_size": 500, "message_rate": 10, "messages": 6}
LIGHT_FLAGS = [f"--{key.replace('_', '-')}={value}" for key, value in LIGHT.items()]


@pytest.fixture
def slow_host(monkeypatch):
    """Real runs become virtual ones in which each hop takes longer, or carries less."""

    def install(seconds=0.0, bits_a_second=None, clock=lambda: 0):
        def carry_out(transfer):
            delay = transfer.run.link_delay + seconds
            run = replace(transfer.run, link_delay=delay, link_rate=bits_a_second)
            run_in_virtual_time(replace(transfer, run=run, warn=lambda _: None))

        monkeypatch.setattr(live, "run_in_real_time", carry_out)
        monkeypatch.setattr(live, "host_cost", partial(host_cost.host_cost, clock=clock))

    return install


def warnings_of(result):
    return list(host_cost.host_warnings(result["host_cost"], True))


@pytest.mark.parametrize(
    ("channel", "link_delay"), [("erasure", 0), ("lc2-04", 0), ("lc2-04", 0.05), ("ring8", 0)]
)
def test_only_the_hosts_four_hops_count(slow_host, channel, link_delay):
    slow_host(0.005)
    run = LiveRun(channel=channel, link_delay=link_delay, **LIGHT)
    result, ideal = run_live(run), run_live(replace(run, virtual_time=True))
    cost, delay = result["host_cost"], result["message_delay"]
    assert cost["messages"] == delay["count"]
    assert cost["delay"] == pytest.approx(delay["mean"] - ideal["message_delay"]["mean"])
    # A message that is short of equations pays for two more hops.
    assert 0.019 < cost["delay"] < 0.03
    assert cost["delay_share"] == pytest.approx(cost["delay"] / delay["mean"])
    assert len(warnings_of(result)) == (not link_delay)
    assert set(ideal["host_cost"].values()) == {None}


def test_the_protocols_own_queueing_is_not_the_hosts(slow_host):
    slow_host()
    result = run_live(LiveRun(slot_time=0.01, message_size=2000, message_rate=27, messages=40))
    assert result["message_delay"]["mean"] > 2 * result["message_delay_bound"]
    assert result["host_cost"] == {"delay": 0, "delay_share": 0, "messages": 80, "idle_share": None}
    assert not warnings_of(result)


def test_a_replay_that_runs_out_of_time_says_which_messages_it_covers(slow_host):
    slow_host(0.005, clock=partial(next, itertools.count(step=0.02)))
    cost = run_live(LiveRun(**LIGHT))["host_cost"]
    assert 0 < cost["messages"] < 12 and 0.019 < cost["delay"] < 0.03
    assert f"of the first {cost['messages']} of 12 messages" in host_cost.host_delay_text(cost, 12)


def test_a_replay_that_delivers_nothing_gives_no_figure(slow_host, capsys):
    slow_host(0.005, clock=partial(next, itertools.count(step=100)))
    assert main(["run", *LIGHT_FLAGS]) == 0
    printed = capsys.readouterr()
    assert "not known" in printed.out and "warning" not in printed.err


def test_an_interrupted_replay_leaves_the_record_whole(slow_host):
    def interrupt():
        raise KeyboardInterrupt

    slow_host(clock=interrupt)
    with pytest.raises(KeyboardInterrupt):
        run_live(LiveRun(**LIGHT), watch=(lines := []).append)
    assert lines[-1]["event"] == "result" and lines[-1]["host_cost"]["delay"] is None


def test_a_host_at_half_the_clocks_rate_loses_half_the_slots(slow_host):
    slow_host(bits_a_second=5.4e6)
    result = run_live(LiveRun(channel="erasure", slot_time=0.001, size=1_000_000))
    assert result["host_cost"]["idle_share"] == pytest.approx(1 - result["efficiency"], abs=0.05)
    assert result["host_cost"]["delay"] is None
    [text] = warnings_of(result)
    assert "slot clock" in text and "--virtual-time" in text


def test_slots_that_a_long_link_leaves_unused_are_not_the_hosts(slow_host):
    slow_host(0.001)
    result = run_live(LiveRun(slot_time=0.0001, size=1_000_000, link_delay=0.1))
    assert result["efficiency"] < 0.5 and result["host_cost"]["idle_share"] is None


def test_run_and_report_give_the_share_and_warn(slow_host, capsys, tmp_path, monkeypatch):
    def reported():
        assert main(["report", str(record), f"--out={page}", "--json"]) == 0
        printed = capsys.readouterr()
        return json.loads(printed.out)["runs"][0]["host_cost"], printed.err, page.read_text()

    slow_host(0.005)
    monkeypatch.setattr("ncmad.report.run_section.run_plots", lambda *_: [])  # they take seconds
    record, page = tmp_path / "run.jsonl", tmp_path / "report.html"
    assert main(["run", *LIGHT_FLAGS, f"--record={record}"]) == 0
    printed, (cost, said, html) = capsys.readouterr(), reported()
    for text in printed.out, html:
        assert f"or {cost['delay_share']:.0%} of the mean delay" in text
    for text in printed.err, said, html:
        assert "add --virtual-time" in text

    # As a release wrote it.
    *lines, result = map(json.loads, record.read_text().splitlines())
    del result["host_cost"]
    record.write_text("".join(json.dumps(line) + "\n" for line in (*lines, result)))
    cost, said, html = reported()
    assert cost["delay"] is None and "--virtual-time" not in said + html
    assert "whose share this record does not give" in html


def test_a_live_sweep_has_each_points_share(slow_host, capsys, tmp_path):
    slow_host(0.005)
    out = tmp_path / "sweep.csv"
    words = "sweep --live --channel=lc2-04 --slot-time=1ms --load=0.05 --message-size=1kB"
    words = [*words.split(), "--messages=5", "--trials=2", "--link-delay=0,50ms", f"--out={out}"]
    assert main(words) == main([*words, "--virtual-time", "--jobs=1"]) == 0
    rows = parse_rows(out.read_text(), print)
    for real, virtual in zip(rows[:2], rows[2:], strict=True):
        expected = 1 - float(virtual["delay_mean"]) / float(real["delay_mean"])
        assert float(real["host_share"]) == pytest.approx(expected) and not virtual["host_share"]
    assert ["--virtual-time" in row["notes"] for row in rows] == [True, False, False, False]
    assert capsys.readouterr().err.count("add --virtual-time") == 1
