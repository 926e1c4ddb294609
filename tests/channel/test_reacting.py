"""Tables for each set of senders."""

import pytest

from ncmad import InputError, load_channel
from ncmad.channel.reacting import SenderTables
from ncmad.channel.writing import channel_text

BASE = 'sources = ["A", "B"]\n[outcomes]\n"A+B" = 1\n[only.A]\nA = 1\n'


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("", r'\[only."B"\] is missing'),
        ("[only.B]\nA = 1", "involves A, which is silent"),
        ("[only.B]\nB = 0.5", r'\[only."B"\]: outcomes sum to 0.5'),
        ("[only.a]\nA = 1", "given twice"),
        ('[only."A+B"]\nA = 1', r"whose table is \[outcomes\]"),
        ("[only.C]\nA = 1", "unknown source 'C'"),
        ("[only]\nB = 1", "must hold a table for each"),
    ],
)
def test_refusals(more, cause, tmp_path):
    (tmp_path / "c.toml").write_text(BASE + more)
    with pytest.raises(InputError, match=cause):
        load_channel(tmp_path / "c.toml")


def test_the_file_gives_the_same_again(tmp_path):
    (path := tmp_path / "c.toml").write_text(BASE + '[only.b]\nb = "25%"\nnone = 0.75')
    path.write_text(channel_text(load_channel(path)))
    assert load_channel(path).only == {"A": {"A": 1}, "B": {"B": 0.25, "none": 0.75}}


@pytest.mark.parametrize(
    ("together", "share"),
    [({"A, B": 1}, 1), ({"none": 1}, 1 / 3), ({"B": 1}, 1 / 2), ({"A": 1}, 1 / 3)],
)
def test_the_equal_share_lets_sources_take_turns(together, share):
    channel = SenderTables(["A", "B"], together, {"A": {"A": 1}, "B": {"B": 0.5, "none": 0.5}})
    assert channel.equal_share() == pytest.approx(share)
