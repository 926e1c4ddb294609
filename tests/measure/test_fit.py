import json
from contextlib import chdir

import pytest

from ncmad import Code, design, load_channel
from ncmad.cli.main import main
from ncmad.measure.fit import poor_fit

CHANNEL = load_channel("lc2-04")


@pytest.fixture(scope="module")
def endless():
    """The README's design."""
    return design(CHANNEL)


@pytest.mark.parametrize(
    "command",
    [
        "simulate -k 1024 --trials 1 --jobs 1",
        "analyze",
        "sweep -k 1024 --trials 1 --jobs 1 --out sweep.csv",
        "run --size 0 -k 1024",
    ],
)
def test_commands_warn_of_a_code_for_endless_blocks(endless, command, tmp_path, capfd):
    (path := tmp_path / "code.json").write_text(json.dumps(endless.to_json()))
    words = [*command.split(), "--channel", "lc2-04", "--code", str(path), "--decoder", "bp-ge"]
    with chdir(tmp_path):
        assert main([*words, "--json"]) == 0
    printed = capfd.readouterr()
    assert printed.err.count("ncmad design -k") == 1 and json.loads(printed.out)


def test_the_advice_ends_the_warning(endless):
    assert "-k 1024 --ratio 1:1`" in poor_fit(CHANNEL, endless, [1024] * 2, "bp-ge")
    assert "-k" in poor_fit(None, endless, [1024] * 2, "bp-ge")
    advised = design(CHANNEL, k=1024, ratio=[1, 1])
    for channel in (CHANNEL, None):
        assert poor_fit(channel, advised, [1024] * 2, "bp-ge") is None
        assert poor_fit(channel, endless, [1024] * 2, "inactivation") is None


def test_low_degrees_suit_only_short_blocks():
    code, channel = Code({"A": {1: 0.3, 2: 0.5, 3: 0.2}}), load_channel("erasure")
    assert poor_fit(channel, code, [8], "bp-ge") is None
    assert "-k 4096`" in poor_fit(channel, code, [4096], "bp-ge")
