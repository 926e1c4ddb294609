"""`adaptive` against the other policies, and against an LP over the sets of senders.

NCMAD_ACCESS=full runs every case at its full size, and real processes; `-s` prints the figures.
"""

import os

import numpy as np
import pytest

from ncmad import InputError, load_channel, simulate
from ncmad.access.adaptive import Adaptive
from ncmad.access.policy import matrices_of, presence
from ncmad.channel.own import OwnChannel
from ncmad.channel.writing import channel_text
from ncmad.measure.live import LiveRun, run_live
from ncmad.medium.drawn import medium_of
from ncmad.medium.interface import Transmission
from support.radio_files import radio_file
from support.sampling import in_soak
from support.turns import UpTo, best_turns, equal_share, fading, mean_ranks

FULL = os.environ.get("NCMAD_ACCESS") == "full"
SAMPLES, PACKET_SIZE = (2000 if FULL else 500), 64
FADING = [
    (22, 12), (24, 24, 24), (12, 12), (16, 16), (20, 20), (21, 21), (24, 24), (16, 16, 16),
    (30, 22, 14), (18, 18, 18, 18), (26, 26, 26, 26), (34, 34, 34, 34), (30, 24, 18, 12),
]  # fmt: skip
WAVEFORM = [
    ((0, 0, 0), "none"), ((-1, -1), "none"), ((3, 3), "none"), ((10, 2), "rayleigh"),
    ((12, 6, 2), "rayleigh"), ((-0.5, -0.5, -0.5, -0.5), "none"), ((9, 7, 5, 3), "rayleigh"),
]  # fmt: skip
CASES = [(snrs, None) for snrs in FADING[: None if FULL else 2]] + WAVEFORM[: None if FULL else 1]
each_case = pytest.mark.parametrize(("snrs", "waveform"), CASES, ids=str)


def channel_file(folder, snrs, waveform):
    if waveform:
        return radio_file(folder, "ABCD"[: len(snrs)], snr=list(snrs), fading=waveform)
    (path := folder / "fading.toml").write_text(channel_text(fading(*snrs, samples=SAMPLES)))
    return path


def judge(label, throughput, snrs, waveform):
    def baseline(access):
        # Where sending together is hopeless, a run would only take long to show it.
        if access == "together" and not waveform:
            ranks = mean_ranks(fading(*snrs, samples=SAMPLES))
            if equal_share(ranks[-1]) < 0.2:
                return 0
        try:
            return throughput(access)
        except InputError as error:
            assert access == "together" and "never" in str(error)
            return 0

    ours, better = throughput("adaptive"), max(map(baseline, ["together", "tdma"]))
    best = np.nan if waveform else best_turns(fading(*snrs, samples=SAMPLES))
    print(f"\n{label} {snrs} {waveform}: {ours:.3f}; {ours / better:.3f}, {ours / best:.3f}")
    assert ours >= 0.95 * better
    assert waveform or ours >= 0.93 * best


@each_case
def test_in_simulation(tmp_path, snrs, waveform):
    channel = load_channel(channel_file(tmp_path, snrs, waveform))

    def throughput(access):
        trials = 1 if not FULL else 2 if waveform else 5
        result = simulate(channel, 1024, trials=trials, access=access, packet_size=PACKET_SIZE)
        return result["throughput"]["mean"]

    judge("simulated", throughput, snrs, waveform)


@each_case
@pytest.mark.parametrize("time", ["virtual", *["clocked", "real"] * FULL])
def test_through_the_protocol(tmp_path, snrs, waveform, time):
    path, packets = channel_file(tmp_path, snrs, waveform), 2000 if FULL else 1000

    def throughput(access):
        run = LiveRun(
            channel=str(path), access=access, virtual_time=time != "real", packet_size=PACKET_SIZE,
            size=packets * PACKET_SIZE, slot_time=0.00025 * (time == "clocked"),
        )  # fmt: skip
        result = run_live(run)
        assert result["bound_slots"] <= result["slots"]
        return len(snrs) * packets / result["slots"]

    judge(time, throughput, snrs, waveform)


def chosen(policy, medium, first, end):
    """The senders of these slots, where all sources have a backlog."""
    sources, parts = range(len(medium.channel.sources)), []
    while first < end:
        senders = policy.choose(first, end - first, dict.fromkeys(sources, 1))
        sent = Transmission(first, len(senders), sources, present=presence(senders, sources))
        batches = medium.carry(first, sent)
        policy.observe(first, senders, matrices_of([batches], first, len(senders)))
        parts.append(senders)
        first += len(senders)
    return np.concatenate(parts)


STEPS = [
    ((27, 27), (27, 12)), ((24, 10), (24, 25)), ((16, 16), (16, 31)), ((20, 35), (20, 20)),
    ((26, 26, 26), (26, 26, 11)), ((28, 28, 13), (28, 28, 28)),
    ((30, 30, 30, 30), (30, 30, 30, 15)),
    ((26, 26, 26, 11), (26, 26, 26, 26)), ((18, 18, 18, 18), (18, 18, 18, 33)),
]  # fmt: skip


@pytest.mark.parametrize("seed", range(4 if FULL else 1))
@pytest.mark.parametrize(("before", "after"), STEPS[: None if FULL else 2], ids=str)
def test_it_follows_a_step_of_15_db_within_2000_slots(before, after, seed):
    old, new = (fading(*snrs, samples=SAMPLES) for snrs in (before, after))
    policy, step = Adaptive(len(before), 2), 10_000 if FULL else 3000
    chosen(policy, medium_of(old, seed), 0, step)
    senders = chosen(policy, medium_of(new, seed), step, step + 2500)
    # The mean ranks of the sets that it chose leave out the luck of these thousand slots.
    share = equal_share(mean_ranks(new)[senders[1500:]].mean(axis=0)) / best_turns(new)
    print(f"\nstep {before} {after}: {share:.3f}")
    assert share >= 0.9


def test_backlogged_sources_get_equal_rates_and_not_equal_slots():
    channel = fading(22, 12, samples=SAMPLES)
    senders = chosen(Adaptive(2, 2), medium_of(channel, 0), 0, 4000)
    _, first, second, _ = mean_ranks(channel)[senders].mean(axis=0)
    assert first == pytest.approx(second, rel=0.08)


@pytest.mark.parametrize(("sources", "most"), [(8, 1), (8, 8), in_soak(16, 3)])
def test_many_sources_find_the_best_number_of_senders(sources, most):
    result = simulate(UpTo(sources, most), 150, trials=1, access="adaptive")
    assert 0.93 * most <= result["throughput"]["mean"] <= most


@pytest.mark.parametrize("sources", [2, 8])
def test_a_source_in_a_long_fade_takes_few_slots_and_then_gets_its_share_again(sources):
    medium = medium_of(OwnChannel(UpTo(sources, 1, faded=range(500, 3000))), 0)
    senders = chosen(Adaptive(sources, 2), medium, 0, 5000)
    alone = np.bitwise_count(senders & ~1) == 1
    assert alone[1500:3000].mean() > 0.85
    assert np.ptp(presence(senders[1500:3000], range(1, sources)).sum(axis=1)) < 30
    assert (senders[4000:] == 1).mean() == pytest.approx(1 / sources, abs=0.03)


@pytest.mark.parametrize("name", ["erasure", "lc2-04", "ring16"])
def test_where_silence_frees_nothing_all_send(name):
    assert simulate(name, 20, trials=3, access="adaptive") == simulate(name, 20, trials=3)
