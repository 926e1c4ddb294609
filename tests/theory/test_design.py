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
    load_channel,
    load_code,
    simulate,
)
from support.commands import command, command_json
from support.oracles import random_channel
from support.processes import ROOT
from support.sampling import ALL_CASES, each_value_once, in_soak, sampled
from support.theory import supply

TABLES = runpy.run_path(str(ROOT / "tools/paper_tables.py"))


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


@each_value_once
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
    if ALL_CASES:
        designed = design(channel, ratio=[1, 1, 1], k=4096)
    else:  # what that gave once, since it takes seconds
        designed = load_code(ROOT / "tests/theory/lc3-05.json")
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
    sampled((row for row in TABLES["rows"]() if row["channel"] in ("lc2-04", "lc3-01")), 5),
    ids=lambda row: "-".join(row[key] for key in ("channel", "objective", "decoder")),
)
def test_rows_of_the_papers_tables(row):
    assert TABLES["is_good"](row, TABLES["rate"](row))


def test_a_design_for_nearly_all_packets_comes_close_to_capacity():
    assert sum(design(load_channel("lc2-04"), eta=0.995).rates.values()) >= 0.99


@pytest.mark.parametrize("sources", [2, in_soak(3)])
def test_designs_come_close_to_capacity(sources):
    channel = random_channel(np.random.default_rng(1), sources)
    code = design(channel)
    assert sum(code.rates.values()) >= 0.97 * channel.beta
    assert max(max(degrees) for degrees in code.degrees.values()) <= 1 / (1 - 0.98)


def test_infeasible_rates_name_the_bound():
    with pytest.raises(InputError, match=r"bound on A\+B: 1.2 is more than 1"):
        design(load_channel("lc2-04"), fixed={"A": 0.6, "B": 0.6})


@pytest.mark.parametrize("channel", sampled(["lc2-04", "lc3-02"], 2))
def test_design_then_analyze_on_the_command_line(tmp_path, channel):
    (code := tmp_path / "code.json").write_text(
        command("design", "--channel", channel, "--objective", "A", "--fix", "b=0.25", "--json")
    )
    plot = tmp_path / "plot.png"
    result = command_json("analyze", "--channel", channel, "--code", code, "--plot", plot)
    assert result["beta"] == pytest.approx(1) and result["rates"]["B"] == 0.25
    assert result["recovered"]["A"] >= 0.98 and plot.read_bytes().startswith(b"\x89PNG")
