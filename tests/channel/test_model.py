import itertools
from pathlib import Path

import numpy as np
import pytest

from ncmad import Channel, InputError, load_channel, load_code
from ncmad.channel.file import builtin_names, default_channel
from ncmad.channel.matrix import parse_matrix, silence, subset_ranks, subset_sums
from ncmad.channel.region import face_rates, slots_needed
from ncmad.parsing import parse_duration, parse_size
from support import oracles

FILE = 'sources = ["A", "B"]\nfield = 4\n[outcomes]\n"A" = 0.25\n"A+3*B, B" = 0.75\n'
CODE = '{"degrees": {"A": {"1": 0.25, "2": 0.75},\n "B": {"3": 1}}}\n'


def brute_ranks(matrix, sources, order):
    sets = ([s for s in range(sources) if mask >> s & 1] for mask in range(1 << sources))
    return [oracles.rank([[column[s] for s in rows] for column in matrix], order) for rows in sets]


@pytest.mark.parametrize("order", [2, 3, 16])
def test_ranks_agree_with_galois(order):
    channel = oracles.random_channel(np.random.default_rng(order), 5, order)
    for matrix, _ in channel.weighted():
        assert subset_ranks(matrix, 5, order).tolist() == brute_ranks(matrix, 5, order)


def test_capacity_is_the_papers():
    single, pair, triple, bar = 0.1, 0.1, 0.1, 0.15
    capacity = load_channel("lc3-03").capacity
    assert capacity["A"] == pytest.approx(single + 2 * pair + triple + bar)
    assert capacity["A+B"] == pytest.approx(1 - single)
    assert capacity["A+B+C"] == pytest.approx(1)


@pytest.mark.parametrize("packets", [(0, 0, 0), (1, 0, 0), (40, 40, 40), (3, 90, 20)])
def test_bound_slots_is_the_first_slot_with_enough_rank(packets):
    channel = load_channel("lc3-05")
    ranks = np.array([brute_ranks(matrix, 3, 2) for matrix, _ in channel.weighted()])
    for seed in range(5):
        totals = np.vstack([np.zeros(8), ranks[channel.draw(0, 999, seed)].cumsum(axis=0)])
        needed = [sum(k for s, k in enumerate(packets) if mask >> s & 1) for mask in range(8)]
        assert channel.bound_slots(packets, seed) == (totals >= needed).all(axis=1).argmax()


def test_draws_follow_g_and_do_not_depend_on_bursts():
    channel = load_channel("lc2-04")
    drawn = channel.draw(0, 100_000, 7)
    assert np.bincount(drawn) / 100_000 == pytest.approx([0.25, 0.25, 0.5], abs=0.01)
    assert np.array_equal(channel.draw(777, 50, 7), drawn[777:827])


def test_silence_drops_dependent_columns_and_keeps_the_basis():
    matrix = parse_matrix("A+C, B+C, C+D", "ABCD", 2)
    assert silence(matrix, 0b1100, 2) == parse_matrix("C, C+D", "ABCD", 2)


def test_face_rates_reach_the_face_without_delaying_the_end():
    ranks = load_channel("lc3-03").mean_ranks
    for backlog in itertools.product([1, 30, 1000], repeat=3):
        rates = face_rates(ranks, backlog)
        assert rates.sum() == pytest.approx(ranks[-1])
        assert (subset_sums(rates) <= ranks + 1e-9).all()
        assert (backlog / rates).max() == pytest.approx(slots_needed(ranks, backlog))


def test_builtin_channels():
    assert sum(name.startswith(("lc2-", "lc3-")) for name in builtin_names()) == 15
    for count in range(1, 17):
        assert len(load_channel(default_channel(count)).sources) == count


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_files_as_people_type_them(tmp_path, encoding):
    text = 'Sources = [" A", "B "]\nFIELD = "4"\n[Outcomes]\n" a" = "25 %"\n"a + 3 * b,B" = "3/4"\n'
    (tmp_path / "g").write_bytes(text.replace("\n", " \r\n").encode(encoding))
    assert load_channel(tmp_path / "g").outcomes == {"A": 0.25, "A+3*B, B": 0.75}
    text = '{"Degrees ": {"b": {" 3": "100%"},\r\n " a": {"1": "1/4", "2": 0.75}}}'
    (tmp_path / "c").write_bytes(text.encode(encoding))
    assert load_code(tmp_path / "c", "AB").degrees == {"A": {1: 0.25, 2: 0.75}, "B": {3: 1}}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("field", "feild", "unknown key 'feild'"),
        ('"A" =', '"C" =', "outcome 'C': unknown source 'C'"),
        ("0.25", "-0.25", "outcome 'A': probability -0.25 is negative"),
        ("0.25", "nan", "outcome 'A': nan is not a number"),
        ("0.25", "true", "outcome 'A': True is not a number"),
        ("0.25", '"1/0"', "not a number"),
        ("0.25", "0.15", 'sum to 0.9, not 1; add "none" = 0.1'),
        (", B", ", 2*A+B", "columns are linearly dependent"),
        ("3*B", "4*B", r"coefficient 4 is outside GF\(4\)"),
        ("3*B", "A", "source A appears twice"),
        ("3*B", "", "not a term"),
        ("= 4", "= 6", "field 6 is not a prime power"),
        ('"B"]', '"a"]', "repeat a name"),
        ('"B"]', '"../x"]', "source name"),
        ("[outcomes]", "[outcomes", "not valid TOML"),
    ],
)
def test_a_bad_channel_file_names_the_entry_and_cause(tmp_path, old, new, cause):
    (tmp_path / "g.toml").write_text(FILE.replace(old, new))
    with pytest.raises(InputError, match=rf"g\.toml: .*{cause}"):
        load_channel(tmp_path / "g.toml")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("degrees", "degree", "unknown key 'degree'"),
        ('"B"', '"C"', "unknown source 'C'"),
        ('"B"', '"a"', "given twice"),
        ('"2"', '"1"', "given twice"),
        ('"2"', '"0"', "degrees.A: degree '0'"),
        ("0.75", "-0.75", "degrees.A: degree '2': probability -0.75 is negative"),
        ("0.75", "0.5", "degrees.A: probabilities sum to 0.75"),
        (',\n "B": {"3": 1}', "", "no entry for source B"),
        ("}}}", '}}, "version": 2}', "version"),
        ("}}}", '}}, "eta": {"A": 1}}', "eta.A"),
        ("}}}", "}}", "not valid JSON"),
    ],
)
def test_a_bad_code_file_names_the_entry_and_cause(tmp_path, old, new, cause):
    (tmp_path / "c.json").write_text(CODE.replace(old, new))
    with pytest.raises(InputError, match=rf"c\.json: .*{cause}"):
        load_code(tmp_path / "c.json", "AB")


@pytest.mark.parametrize("name", ["lc2-99", Path("."), "x" * 5000])
def test_a_missing_channel_is_an_input_error(name):
    with pytest.raises(InputError):
        load_channel(name)


def test_a_nearly_right_sum_is_normalised():
    assert sum(Channel(["A"], {"A": 0.5, "none": 0.499}).outcomes.values()) == pytest.approx(1)


def test_units():
    assert [parse_duration(text) for text in ("250us", "1 MS", "30", "2m")] == [
        25e-5,
        1e-3,
        30,
        120,
    ]
    assert [parse_size(text) for text in ("15", "64kB", "1.5MiB")] == [15, 64000, 3 << 19]
    for text in ("-1", "1 day", "", "nan"):
        with pytest.raises(InputError):
            parse_duration(text)
