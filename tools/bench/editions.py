"""Edition 2 of the code against edition 1: slots past the bound, by ranks alone, and speed."""

import itertools
import math

import numpy as np

import ncmad
from coding import T, our_codec
from ncmad.channel.file import builtin_names
from ncmad.daemon.memory import settle_memory
from ncmad.measure.trials import Experiment, run_trial
from table import alternate, compare, row

CHANNELS = {name: ncmad.load_channel(name) for name in builtin_names() if "ring" not in name}
# Every K of a band runs this many times, on the channels in turn.
BANDS = ((1, 16, 850), (17, 128, 85), (129, 1024, 8), (1025, 4096, 1))
TAIL_TRIALS = 30_000
_numbers = itertools.count()


def extra_slots(channel, k, edition):
    experiment = Experiment(channel, (k,) * len(channel.sources), 1, edition=edition)
    trial = run_trial(experiment, next(_numbers))
    assert trial.decoded
    return trial.slots - trial.bound


def _mean(values):
    return f"{np.mean(values):.3f} ± {1.96 * np.std(values) / math.sqrt(len(values)):.3f}"


def band(low, high, repeats):
    ks = np.arange(low, high + 1).repeat(repeats).tolist()
    cases = list(zip(itertools.cycle(CHANNELS), ks))
    extra = {name: [] for name in CHANNELS}
    for name, k in cases:
        extra[name].append(extra_slots(CHANNELS[name], k, 2))
    older = [extra_slots(CHANNELS[name], k, 1) for name, k in cases[::20]]
    worst = max(extra, key=lambda name: np.mean(extra[name]))
    row(
        f"slots past the bound, K = {low} to {high}, {len(cases):,} trials",
        f"{_mean(np.concatenate(list(extra.values())))}; at worst {_mean(extra[worst])}, {worst}",
        f"edition 1: {_mean(older)}",
        "",
    )


def overhead(folder):
    for limits in BANDS:
        band(*limits)


def tail(folder):
    def late(edition, trials):
        extra = np.array([extra_slots(CHANNELS["lc2-04"], 64, edition) for _ in range(trials)])
        return f"{(extra > 5).sum()} of {trials:,}; at most {extra.max()} slots"

    ours, older = late(2, TAIL_TRIALS), late(1, TAIL_TRIALS // 20)
    row("trials over 5 slots past the bound, K = 64", ours, f"edition 1: {older}", "")


def editions(folder):
    settle_memory()
    for k, blocks in (16, 101), (64, 101), (1024, 21), (16_384, 1):
        messages = [np.random.default_rng(source).bytes(k * T) for source in range(2)]

        def speeds(edition, messages=messages, blocks=blocks):
            runs = [our_codec(messages, next(_numbers), edition) for _ in range(blocks)]
            return np.median(runs, axis=0)

        ours, older = map(np.transpose, alternate(lambda: speeds(2), lambda: speeds(1), rounds=9))
        compare(f"edition 2, joint decoding, K = {k:,}", ours[1], older[1], "edition 1")
        compare(f"edition 2, encoding, K = {k:,}", ours[0], older[0], "edition 1")
