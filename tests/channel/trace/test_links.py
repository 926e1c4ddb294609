"""Per-link reception logs."""

import pytest

from ncmad import InputError, load_trace
from ncmad.channel.trace.links import merge_links
from ncmad.cli.main import main


@pytest.fixture
def received(tmp_path):
    def numbers(text, **options):
        (path := tmp_path / "a.log").write_text(text.replace("/", "\n"))
        trace, first = merge_links([("A", path)], **options)
        texts, kinds = list(trace.outcomes), trace.draw(0, len(trace), 0)
        return [first + slot for slot, kind in enumerate(kinds) if texts[kind] == "A"]

    return numbers


@pytest.mark.parametrize(
    "text",
    [
        "3/4/7/", "# node 1/seq/3//7/4/4", "3, 4, 7", "3 4 7", "3,/4,/7,", "0x3/0x4/0x7",
        "time;Seq No;rssi/0,5;3;-61/0,6;4;-60/0,9;7;-70",
        "Run 3/  rssi  seq/  20  3/  21  4/  9  7",
        '"seq","rssi"/"3","1"/"4","1"/"7","2"',
    ],
)  # fmt: skip
def test_logs(received, text):
    assert received(text) == [3, 4, 7]


def test_a_counter_that_wraps_a_column_and_a_range(received):
    assert received("253/254/0/255/2") == [253, 254, 255, 256, 258]
    assert received("20 3/21 4/9 7", column=2, first=4, last=9) == [4, 7]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("20 3/21 4", "several columns.*--column"),
        ("3 20", "several columns.*--column"),
        ("3/four/5", "line 2: 'four'"),
        ("90/91/0/1", "line 3: 0 follows 91"),
        ("seq,received/0,1/1,0", "not every row is a reception"),
        ("1/0/1/1", "only 0 and 1"),
        (f"0/{10**12}", "the limit is"),
        ("seq", "no log has"),
    ],
)
def test_refused(received, text, cause):
    with pytest.raises(InputError, match=cause):
        received(text)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in {"north.log": "1\n2\n", "b": "2\n4\n", "x": "2\n3\n"}.items():
        (tmp_path / name).write_text(text)
    logs = ["channel", "merge", "north.log", "B=b", "north^B=x"]
    assert main([*logs, "--first", "0", "--last", "4", "--out", "t.csv"]) == 0
    assert "5 slots; sources north, B; 20% lost; received north 40%" in capsys.readouterr().err
    expected = dict.fromkeys(["none", "north", "north, B", "north+B", "B"], 0.2)
    assert load_trace("t.csv").outcomes == pytest.approx(expected)
    assert main([*logs, "--out", "b"]) == 2 and (tmp_path / "b").read_text() == "2\n4\n"
    assert main([*logs, "b=x"]) == 2
