"""Eta for each source, the largest degree and BP-BP's iterations, against the paper's formulas."""

import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest

from ncmad import Analysis, Channel, Code, InputError, design, local_information
from ncmad.cli.main import main

CHAIN = Channel(["A", "B", "C"], {"A": 0.2, "B": 0.05, "A+C, B+C": 0.75})


def limit(code, supply):
    """The theorem's z*: s passes x while supply_s Psi_s'(x) + C_s ln(1 - x) is not negative."""
    x, z = np.linspace(0, 0.9999, 20000), dict.fromkeys(code.degrees, 0.0)
    slopes = {s: sum(p * d * x ** (d - 1) for d, p in code.degrees[s].items()) for s in z}
    needs = {s: -code.rates[s] / code.eta[s] * np.log1p(-x) / slopes[s] for s in z}
    needs = {s: np.maximum.accumulate(need) for s, need in needs.items()}
    for _ in range(5000):
        y = {s: sum(p * z[s] ** d for d, p in code.degrees[s].items()) for s in z}
        z = {s: np.interp(supply(s, y), needs[s], x) for s in z}
    return z


def lc2_04(source, y):
    return 0.25 + 0.5 * y["B" if source == "A" else "A"]


def test_eta_for_each_source():
    code = design("lc2-04", eta={"a": 0.99, "B": 0.8}, ratio=[2, 1], k=10**6)
    assert code.eta == {"A": 0.99, "B": 0.8}
    assert code.rates["A"] == pytest.approx(2 * code.rates["B"], rel=1e-5)
    faster = replace(code, rates={name: 1.01 * rate for name, rate in code.rates.items()})
    assert limit(faster, lc2_04)["A"] < 0.99
    reached = limit(code, lc2_04)
    assert reached["A"] >= 0.99 - 1e-4 and 0.8 - 1e-4 <= reached["B"] < 0.95
    assert max(code.degrees["B"]) <= math.ceil(1 / (1 - 0.8) - 1e-9) - 1 < max(code.degrees["A"])


def test_degree_one_alone_has_the_rate_of_a_coupon_collector():
    code = design(Channel(["A", "B"], {"A": 0.3, "B": 0.7}), eta=[0.9, 0.6], max_degree=1)
    expected = {"A": 0.3 * 0.9 / -math.log(0.1), "B": 0.7 * 0.6 / -math.log(0.4)}
    assert code.rates == pytest.approx(expected, rel=1e-3)


def test_the_largest_degree_two_against_a_search_of_all_such_codes():
    code = design(Channel(["A"], {"A": 1}), eta=0.9, max_degree=2)
    x, singles = np.linspace(1e-6, 0.9, 2000), np.linspace(0, 1, 1001)[:, None]
    best = 0.9 * ((singles + 2 * (1 - singles) * x) / -np.log1p(-x)).min(axis=1).max()
    assert max(code.degrees["A"]) == 2 and code.rates["A"] == pytest.approx(best, rel=2e-3)


def test_iterations_follow_the_papers_recursion():
    channel = Channel(list("ABCD"), {(outcome := "A+B, B+C, C+D"): 1})
    family = first = local_information(channel, outcome, "bp-sub")
    for iterations in (2, 3, 4):
        family = {
            s: family[s]
            | {
                frozenset().union(*parts)
                for needed in first[s]
                for parts in itertools.product(
                    *([t for t in family[r] | {frozenset(r)} if s not in t] for r in needed)
                )
            }
            for s in family
        }
        assert local_information(channel, outcome, "bp-bp", iterations) == family
        assert (frozenset("A") in family["D"]) == (iterations > 2)


def test_a_design_for_one_iteration_holds_under_the_substitution_formula():
    def substitution(s, y):
        either = y["A"] + y["B"] - y["A"] * y["B"]
        return {"A": 0.2 + 0.75 * y["C"], "B": 0.05 + 0.75 * y["C"], "C": 0.75 * either}[s]

    code = design(CHAIN, eta=0.9, decoder="bp-bp", iterations=1, max_degree=4, k=10**4)
    assert min(limit(code, substitution).values()) >= 0.9 - 1e-4
    with pytest.raises(InputError, match="only to the decoder bp-bp"):
        design(CHAIN, iterations=1)


def test_where_the_limit_is_only_a_lower_bound(tmp_path, capsys):
    code = Code({s: {1: 0.2, 2: 0.8} for s in "ABC"}, rates=dict.fromkeys("ABC", 0.3))
    decoders = [("bp-sub",), ("bp-bp", 1), ("inactivation",), ("bp-bp", 2), ("bp-bp",), ("bp-ge",)]
    found = [Analysis(CHAIN, code, *decoder).is_lower_bound for decoder in decoders]
    assert found == [True] * 3 + [False] * 3
    single = Channel(list("ABC"), {"A": 0.5, "A+B": 0.2, "B+C": 0.3})
    assert not Analysis(single, code, "bp-sub").is_lower_bound
    (path := tmp_path / "code.json").write_text(json.dumps(code.to_json()))
    for decoder, said in (("bp-sub", True), ("bp-ge", False)):
        words = ["analyze", "--channel", "lc3-05", "--code", str(path), "--decoder", decoder]
        assert main(words) == 0 and ("lower bound" in capsys.readouterr().out) == said
        assert main([*words, "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["lower_bound"] is said


def test_the_knobs_on_the_command_line(capsys):
    words = "design --channel lc2-04 --eta b=0.8 --eta 0.9 --max-degree 3 --json"
    assert main([*words.split(), "--decoder", "bp-bp", "--iterations", "1"]) == 0
    code = json.loads(capsys.readouterr().out)
    assert code["eta"] == {"A": 0.9, "B": 0.8} and max(map(int, code["degrees"]["A"])) == 3
    assert main([*words.split(), "--eta", "C=0.9"]) == 2
    assert "--eta: unknown source 'C'" in capsys.readouterr().err
