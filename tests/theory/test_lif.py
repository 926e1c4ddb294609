import itertools

import numpy as np
import pytest

from ncmad import (
    Channel,
    local_information,
)
from support.oracles import locally_solvable, random_channel
from support.theory import supply

FOUR = Channel(list("ABCD"), {"A+D, B+D, C": 1})


def subsets(names):
    return {frozenset(c) for n in range(len(names) + 1) for c in itertools.combinations(names, n)}


def span(names, *least):
    return {each for each in subsets(names) if any(set(part) <= each for part in least)}


def test_the_papers_local_information_functions():
    others = {s: "ABCD".replace(s, "") for s in "ABCD"}
    full = {s: subsets(others[s]) - {frozenset("C"), frozenset()} for s in "ABD"}
    assert local_information(FOUR, "A+D, B+D, C") == full | {"C": subsets("ABD")}
    assert local_information(FOUR, "A+D, B+D, C", "bp-sub") == {
        "A": span("BCD", "D"),
        "B": span("ACD", "D"),
        "C": subsets("ABD"),
        "D": span("ABC", "A", "B"),
    }
    assert local_information(FOUR, "A") == {"A": subsets("BCD"), "B": set(), "C": set(), "D": set()}


@pytest.mark.parametrize("seed", range(12))
def test_local_information_agrees_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    channel = random_channel(rng, int(rng.integers(2, 6)), [2, 3, 4][seed % 3], outcomes=3)
    names = channel.sources
    for outcome, (columns, _) in zip(channel.outcomes, channel.weighted(), strict=True):
        for decoder, iterations in [
            ("bp-ge", None),
            ("bp-sub", None),
            ("bp-bp", None),
            ("bp-bp", 2),
        ]:
            expected = {name: set() for name in names}
            for known in subsets(range(len(names))):
                for source in locally_solvable(columns, known, decoder, channel.field, iterations):
                    expected[names[source]].add(frozenset(names[r] for r in known))
            assert local_information(channel, outcome, decoder, iterations) == expected


def test_the_lc2_closed_form():
    channel = Channel(["A", "B"], {"A": 0.1, "B": 0.2, "A+B": 0.3, "A, B": 0.4})
    expected = [0.1 + 0.3 * 0.9 + 0.4, 0.2 + 0.3 * 0.35 + 0.4]
    assert supply(channel, {"A": 0.35, "B": 0.9}, "bp-ge") == pytest.approx(expected)


@pytest.mark.parametrize("decoder", ["bp-sub", "bp-bp", "bp-ge"])
def test_the_lc3_closed_forms(decoder):
    """The three non-autonomous matrices are named by the source that both their columns hold."""
    rng = np.random.default_rng(0)
    single = ["A", "B", "C", "A+B", "A+C", "B+C", "A+B+C"]
    shared = {"A": "A+B, A+C", "B": "A+B, B+C", "C": "A+C, B+C"}
    g = dict(zip([*single, *shared.values()], rng.dirichlet(np.ones(10)), strict=True))
    y = dict(zip("ABC", rng.random(3), strict=True))
    expected = []
    for s, r, t in ("ABC", "BAC", "CAB"):
        either = y[r] + y[t] - y[r] * y[t]
        total = g[s] + sum(g["+".join(sorted(s + o))] * y[o] for o in (r, t))
        total += g["A+B+C"] * y[r] * y[t] + g[shared[s]] * either
        total += sum(g[shared[o]] * (y[o] if decoder == "bp-sub" else either) for o in (r, t))
        expected.append(total)
    assert supply(Channel(list("ABC"), g), y, decoder) == pytest.approx(expected)
