"""No scheme beats a figure that `simulate` or `sweep` calls a bound."""

import os

import numpy as np
import pytest

from ncmad import InputError, Trace, simulate
from ncmad.channel.fading import fading_channel
from ncmad.channel.writing import channel_text
from ncmad.cli.main import main
from ncmad.limits import ACCESS_POLICIES, DECODERS, SCHEMES
from ncmad.measure.sweep_channels import capacity
from ncmad.measure.trials import Experiment, run_trial
from support.oracles import random_channel

CASES = int(os.environ.get("NCMAD_BOUND_CASES", 6))
RECEIVERS = [(s, d) for s in SCHEMES for d in (DECODERS if s == "lc" else DECODERS[-1:])]


def trials_by_receiver(channel, ks, seed):
    for place, (scheme, decoder) in enumerate(RECEIVERS * 2):
        access = "together" if place < len(RECEIVERS) else ACCESS_POLICIES[1 + (seed + place) % 3]
        try:
            experiment = Experiment(
                channel, ks, 3, scheme, decoder, seed=seed, finishing=True, access=access
            )
        except InputError:
            continue
        yield run_trial(experiment, 1)


@pytest.mark.parametrize("seed", range(CASES))
def test_on_a_table_or_a_trace_all_schemes_have_one_bound_and_none_beats_it(seed):
    rng, sources = np.random.default_rng(seed), (1, 2, 3, 8, 4)[seed % 5]
    channel = random_channel(rng, sources, int(rng.choice([2, 2, 3, 256])), clean=0.6)
    if seed % 2:  # with fades
        texts = [*channel.outcomes, "none"]
        slots = [*texts, *np.repeat(rng.choice(texts, 40), rng.geometric(0.3, 40)).tolist()]
        channel = Trace(channel.sources, slots, channel.field)
    ks = tuple(rng.integers(1, 20, sources).tolist())
    trials = list(trials_by_receiver(channel, ks, seed))
    [bound] = {trial.bound for trial in trials} - {None}
    assert len(trials) >= 4 and min(t.slots for t in trials if t.decoded) >= bound
    assert all(at >= k for t in trials for at, k in zip(t.finished, ks, strict=True) if at)


@pytest.mark.parametrize("seed", range(CASES))
def test_on_a_fading_channel_no_scheme_beats_the_bound_of_its_own_matrices(seed):
    rng, sources = np.random.default_rng(seed), 1 + seed % 3
    channel = fading_channel(rng.uniform(8, 25, sources), rng.uniform(0.5, 2), 300, seed=seed)
    trials = list(trials_by_receiver(channel, tuple(rng.integers(1, 20, sources).tolist()), seed))
    assert len(trials) >= 4
    assert all(t.bound is None or (t.bound <= t.slots) >= t.decoded for t in trials)


@pytest.mark.parametrize("seed", range(max(2, CASES // 10)))
def test_no_schemes_throughput_lies_above_the_capacity(seed):
    rng = np.random.default_rng(seed)
    fading = fading_channel(rng.uniform(12, 25, 2), rng.uniform(1, 3), 2000, seed=seed)
    for channel, schemes in (fading, SCHEMES), (fading.fixed(), SCHEMES[:5]):
        for options in [{"scheme": s} for s in schemes] + [{"access": a} for a in ACCESS_POLICIES]:
            found = simulate(channel, 40, trials=4, seed=seed, **options)["throughput"]
            # The capacity is of the long run, so a mean may pass it by its own error.
            assert found["mean"] - 2 * (found["mean"] - found["low"]) <= capacity(channel)


def test_a_bound_that_taking_turns_can_beat_says_so(tmp_path, capsys):
    (path := tmp_path / "c.toml").write_text(channel_text(fading_channel([14, 14], 4, 2000)))
    ours, tdma = (simulate(path, 30, trials=5, scheme=scheme) for scheme in ("lc", "tdma"))
    assert tdma["slots"]["mean"] < ours["bound_slots"]["mean"]
    assert "take turns can need fewer slots" in ours["notes"][0]
    assert main(["simulate", f"--channel={path}", "-k=30", "--trials=5", "--jobs=1"]) == 0
    out, err = capsys.readouterr()
    assert out.count("(for these senders)") == 2 and ours["notes"][0] in err
