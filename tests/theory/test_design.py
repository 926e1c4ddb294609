"""Analysis and design, against the paper's formulas, brute force and the real decoder."""

import itertools
import math
import runpy
from dataclasses import replace

import numpy as np
import pytest

from ncmad import (
    Analysis,
    Channel,
    Code,
    InputError,
    design,
    gamma,
    load_channel,
    local_information,
    simulate,
)
from support.oracles import locally_solvable, random_channel
from support.processes import ROOT, ncmad, ncmad_json

TABLES = runpy.run_path(str(ROOT / "tools/paper_tables.py"))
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


def supply(channel, known, decoder):
    terms = [(g, gamma(channel, text, known, decoder)) for text, g in channel.outcomes.items()]
    return [sum(g * values[name] for g, values in terms) for name in channel.sources]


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


def test_one_source_with_degree_one_recovers_a_poisson_share():
    code = Code({"A": {1: 1}}, {"A": 0.5}, {"A": 0.2})
    analysis = Analysis(Channel(["A"], {"A": 0.8, "none": 0.2}), code)
    assert analysis.recovered["A"] == pytest.approx(1 - math.exp(-0.8 / 0.4), abs=1e-4)


@pytest.fixture(scope="module")
def symmetric():
    return design(load_channel("lc2-04"), ratio=[1, 1], k=4096)


def test_feasibility_of_points_and_curves(symmetric):
    analysis = Analysis(load_channel("lc2-04"), symmetric)
    path = [dict(zip("AB", z, strict=True)) for z in analysis.rounds[:30]]
    assert min(analysis.recovered.values()) >= 0.98 and analysis.is_feasible_curve(path)
    assert not analysis.is_feasible({"A": 0.95, "B": 0})
    assert not analysis.is_feasible_curve(
        [{"A": 0, "B": 0}, {"A": 0.95, "B": 0}, analysis.recovered]
    )


def test_a_finite_design_works_at_its_length_and_is_reproducible(symmetric):
    channel = load_channel("lc2-04")
    assert symmetric.rates["A"] == pytest.approx(symmetric.rates["B"])
    assert design(channel, ratio=[1, 1], k=4096, jobs=1) == symmetric
    result = simulate(channel, 4096, trials=20, decoder="bp-ge", code=symmetric)
    assert result["efficiency"]["mean"] > 0.92


def recovered(channel, code, decoder, k=50_000):
    """The theorem's z*, and what the decoder recovers in as many slots."""
    slots = round(k * code.eta["A"] / code.rates["A"])
    result = simulate(channel, k, trials=2, decoder=decoder, code=code, slots=slots)
    found = {name: each["mean"] for name, each in result["recovered"].items()}
    return Analysis(channel, code, decoder).recovered, found


def at_rates(code, factor):
    return replace(code, rates={name: rate * factor for name, rate in code.rates.items()})


@pytest.mark.parametrize("decoder", ["bp-sub", "bp-bp", "bp-ge"])
@pytest.mark.parametrize("factor", [0.9, 1.25])
def test_long_blocks_recover_what_the_theorem_says(symmetric, decoder, factor):
    predicted, found = recovered(load_channel("lc2-04"), at_rates(symmetric, factor), decoder)
    assert found == pytest.approx(predicted, abs=0.02)


def substitution_limit(channel, code):
    """Density evolution for bp-sub on three binary sources, with the path that the theorem omits.

    Of A+C and B+C, a known v_B yields v_C. If that releases its last input packet it counts as
    decoded, and yields v_A.
    """
    z = dict.fromkeys("ABC", 0.0)
    for _ in range(3000):
        y = {s: sum(p * z[s] ** d for d, p in code.degrees[s].items()) for s in z}
        slope = {s: sum(p * d * z[s] ** (d - 1) for d, p in code.degrees[s].items()) for s in z}
        clean = dict(zip("ABC", supply(channel, y, "bp-sub"), strict=True))
        for text, g in channel.outcomes.items():
            if "," in text:
                shared = next(s for s in z if text.count(s) == 2)
                for s, other in itertools.permutations(set(z) - {shared}):
                    clean[s] += g * y[other] * (1 - z[shared]) * slope[shared]
        z = {s: 1 - math.exp(-clean[s] * slope[s] * code.eta[s] / code.rates[s]) for s in z}
    return z


def test_the_gap_between_substitution_and_elimination():
    channel = load_channel("lc3-05")
    designed = design(channel, ratio=[1, 1, 1], k=4096)
    for decoder in ("bp-sub", "bp-bp", "bp-ge"):
        predicted, found = recovered(channel, at_rates(designed, 1.25), decoder)
        assert found == pytest.approx(predicted, abs=0.02)
    code = at_rates(designed, 0.99)
    predicted, found = recovered(channel, code, "bp-ge")
    assert found == pytest.approx(predicted, abs=0.02) and min(found.values()) > 0.97
    predicted, found = recovered(channel, code, "bp-sub")
    assert all(predicted[s] < found[s] < 0.3 for s in "ABC")
    assert found == pytest.approx(substitution_limit(channel, code), abs=0.02)


@pytest.mark.parametrize(
    "row",
    [row for row in TABLES["rows"]() if row["channel"] in ("lc2-04", "lc3-01")],
    ids=lambda row: "-".join(row[key] for key in ("channel", "objective", "decoder")),
)
def test_rows_of_the_papers_tables(row):
    assert TABLES["is_good"](row, TABLES["rate"](row))


def test_designs_come_close_to_capacity():
    assert sum(design(load_channel("lc2-04"), eta=0.995).rates.values()) >= 0.99
    channel = random_channel(np.random.default_rng(1), 3)
    code = design(channel)
    assert sum(code.rates.values()) >= 0.97 * channel.beta
    assert max(max(degrees) for degrees in code.degrees.values()) <= 1 / (1 - 0.98)


def test_infeasible_rates_name_the_bound():
    with pytest.raises(InputError, match=r"bound on A\+B: 1.2 is more than 1"):
        design(load_channel("lc2-04"), fixed={"A": 0.6, "B": 0.6})


@pytest.mark.parametrize(("k", "least"), [(1024, 0.88), (4096, 0.93)])
def test_the_automatic_code_suits_plain_bp(k, least):
    assert simulate(load_channel("lc2-04"), k, decoder="bp-ge")["efficiency"]["mean"] >= least


@pytest.mark.parametrize("channel", ["lc2-04", "lc3-02"])
def test_design_then_analyze_on_the_command_line(tmp_path, channel):
    (code := tmp_path / "code.json").write_text(
        ncmad("design", "--channel", channel, "--objective", "A", "--fix", "b=0.25", "--json")
    )
    plot = tmp_path / "plot.png"
    result = ncmad_json("analyze", "--channel", channel, "--code", code, "--plot", plot)
    assert result["beta"] == pytest.approx(1) and result["rates"]["B"] == 0.25
    assert result["recovered"]["A"] >= 0.98 and plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("sources", "number"), [(5, 1), (6, 4), (7, 3)])
def test_automatic_codes_keep_full_rank_under_heavy_coupling(sources, number):
    channel = random_channel(np.random.default_rng([sources, number]), sources)
    assert simulate(channel, 1024, trials=8)["efficiency"]["mean"] > 0.997


def test_long_blocks_keep_full_rank():
    assert simulate(load_channel("lc2-09"), 16384, trials=3)["efficiency"]["mean"] > 0.999
