"""No run beats a figure that is called a bound, and a bound does not depend on the run."""

import os
import random

import pytest

from ncmad import load_channel, run_virtual
from ncmad.channel.reacting import SenderTables
from ncmad.channel.trace import Trace
from ncmad.channel.writing import channel_text
from ncmad.cli.main import main
from ncmad.limits import ACCESS_POLICIES
from ncmad.measure.delay_bound import Arrival, least_busy_slots, mean_delay_slots
from ncmad.measure.live import LiveRun, run_live
from support.radio_files import radio_file

RUNS = int(os.environ.get("NCMAD_BOUND_RUNS", "12"))
COLLIDING = SenderTables(["A", "B"], {"A, B": 0.2, "none": 0.8}, {"A": {"A": 1}, "B": {"B": 1}})


def fading_trace(chance):
    slots = []
    for _ in range(12):
        outcomes = chance.choice([["none"], ["A", "none"], ["A", "B", "A+B", "A, B"]])
        slots += chance.choices(outcomes, k=chance.randint(1, 40))
    return Trace(["A", "B"], [*slots, "A, B"])


@pytest.mark.parametrize("seed", range(RUNS))
def test_no_run_beats_its_bounds(seed, tmp_path):
    chance = random.Random(seed)
    radio = load_channel(radio_file(tmp_path, snr=8))
    names = ["erasure", "lc2-04", "lc3-03", "lc4", "ring8", "ring16"]
    channel = [*map(load_channel, names), COLLIDING, radio, *[fading_trace(chance)] * 2][seed % 10]
    span, sizes = chance.choice([0.001, 0.03, 0.3]), chance.choice([[640], [0, 1, 64, 65, 3000]])
    rows = [
        f"{round(chance.uniform(0, span), chance.choice([3, 7])):.7f},{name},{chance.choice(sizes)}"
        for name in chance.choices(channel.sources, range(1, len(channel.sources) + 1), k=12)
    ]
    (traffic := tmp_path / "traffic.csv").write_text("\n".join(["time,source,size", *rows]))
    sends_files = seed // 10 % 3 == 1 and seed % 2
    run = LiveRun(
        channel=channel, virtual_time=True, seed=seed, packet_size=64, slot_time=0.001,
        access=ACCESS_POLICIES[(seed + seed // 10) % 4],
        link_delay=chance.choice([0, 0, 0.0003, 0.01]), link_loss=chance.choice([0, 0, 0.1]),
        **({"size": chance.randrange(1, 3000)} if sends_files else {"traffic": traffic}),
    )  # fmt: skip
    result = run_live(run)
    assert 0 < result["bound_slots"] <= result["slots"] - result["paused_slots"]
    assert (result.get("message_delay_bound") is None) == bool(sends_files or channel is radio)
    if bound := result.get("message_delay_bound"):
        assert bound <= result["message_delay"]["mean"] + 1e-9


@pytest.mark.parametrize("channel", ["lc2-04", COLLIDING])
def test_a_worse_run_of_the_same_messages_has_the_same_bounds_and_scores_lower(channel):
    messages = {"slot_time": 0.001, "message_size": 5000, "message_rate": 15, "messages": 12}
    good, lossy, narrow = (
        run_virtual(channel, **messages, **link)
        for link in ({}, {"link_loss": 0.3}, {"link_rate": 1e6})
    )
    for key in ("bound_slots", "message_delay_bound"):
        assert good[key] == lossy[key] == narrow[key]
    assert good["efficiency"] > lossy["efficiency"] > narrow["efficiency"]
    assert good["bound_assumes"] is None


def test_taking_turns_does_not_beat_the_bounds_where_senders_collide():
    """In turns, A's 10 packets end after 10 slots, and B's after 20."""
    queues = [[Arrival(0, 10)], [Arrival(0, 10)]]
    for seed in range(20):
        assert 10 <= least_busy_slots(COLLIDING, seed, queues, 1) <= 20
        assert 10 <= mean_delay_slots(COLLIDING, seed, queues, 1) <= 15


def test_a_bound_on_the_matrices_that_occurred_says_so(tmp_path, capsys):
    (path := tmp_path / "c.toml").write_text(channel_text(COLLIDING))
    for channel, is_absolute in ((path, False), ("lc2-04", True)):
        assert main(["run", "--virtual-time", f"--channel={channel}", "--size=20kB"]) == 0
        out = capsys.readouterr().out
        assert ("no code needs fewer" in out) == is_absolute
        assert ("another choice of senders may need fewer" in out) != is_absolute
