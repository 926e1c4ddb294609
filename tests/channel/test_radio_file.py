"""`[radio]` files, their gains, and fitting their g(H)."""

import json
import pickle

import numpy as np
import pytest

from ncmad import InputError, load_channel
from ncmad.channel.radio import Link, for_packets
from ncmad.channel.writing import channel_digest, channel_text, copy_into
from ncmad.cli.main import main
from support.radio_files import radio_file, synthetic_gains

AB = 'sources = ["A", "B"]\n'


@pytest.mark.parametrize(
    "table", ["snr = [6, -3]", 'SNR = ["6 dB", "\u22123dB"]\nFading = "Rayleigh"\ncancel = "TRUE"',
              "snr = {b = -3.0, a = 6}"],
)  # fmt: skip
def test_spellings(table, tmp_path):
    (path := tmp_path / "radio").write_text(f"{AB}[Radio]\n{table}", encoding="utf-16")
    assert load_channel(path).link == Link((6, -3), rayleigh=True, coupled=True, cancel=True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{AB}[radio]", "snr is missing"),
        (f"{AB}radio = 6", "expected a table"),
        (f"{AB}[radio]\nsnr = [1, 2, 3]", "one for each of 2 sources"),
        (f"{AB}[radio]\nsnr = {{A = 1}}", "one for each of 2 sources"),
        (f"{AB}[radio]\nsnr = nan", "snr: nan is not a number of dB"),
        (f"{AB}[radio]\nsnr = true", "not a number of dB"),
        (f"{AB}[radio]\nsnr = 1000", "from -50 to 100"),
        (f"{AB}[radio]\nsnr = 6\nfading = 'rice'", "unknown fading 'rice'"),
        (f"{AB}[radio]\nsnr = 6\ncancel = 'maybe'", "cancel: 'maybe' is not true or false"),
        (f"{AB}[radio]\nsnr = 6\nrate = 2", "unknown key 'rate'"),
        (f"{AB}[radio]\nsnr = 6\nfading = 'none'\ngains = 'g.npy'", "fading or gains, not both"),
        (f"{AB}[radio]\nsnr = 6\ngains = 'g.npy'", "g.npy: No such file"),
        (f"{AB}[radio]\nsnr = 6\ngains = 'c.toml'", "is not a .npy file"),
        (f"{AB}[radio]\nsnr = 6\ngains = ''", "must name a .npy file"),
        (f"{AB}[radio]\nsnr = 6\ngains = [1, 2]", "must be a path"),
        (f"{AB}[radio]\nsnr = 6\n[outcomes]\nA = 1", r"\[outcomes\] or \[radio\], not both"),
        (f"{AB}field = 4\n[radio]\nsnr = 6", "field is 2, not 4"),
        (f"sources = {list('ABCDE')}\n[radio]\nsnr = 6", "at most 4 sources, not 5"),
    ],
)
def test_refusals(text, cause, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_channel(tmp_path / "c.toml")


class _Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(
    ("gains", "cause"),
    [
        (np.ones((5, 2)), "holds float64, not complex"),
        (np.ones((2, 5), complex), r"slots x 2 sources \[x subcarriers\], not \(2, 5\)"),
        (np.ones((5, 2, 3, 2), complex), "needs the shape"),
        (np.ones((0, 2), complex), "needs the shape|not an array"),
        (np.array([[1, 1], [1, np.nan]], complex), "B in slot 1 is NaN"),
        (np.array([[0, 1], [0, 1]], complex), "all gains of A are 0"),
    ],
)
def test_bad_gains(gains, cause, tmp_path):
    with pytest.raises(InputError, match=f"gains.npy: .*({cause})"):
        load_channel(radio_file(tmp_path, gains=gains))


def test_gains_are_never_unpickled_nor_read_past_their_end(tmp_path):
    path = radio_file(tmp_path, gains=synthetic_gains(50, 2))
    whole, trap = (file := tmp_path / "gains.npy").read_bytes(), _Trap(tmp_path / "sprung")
    np.save(tmp_path / "objects.npy", np.array([trap], object))
    for data in (tmp_path / "objects.npy").read_bytes(), pickle.dumps(trap), whole[:-8], whole[:20]:
        file.write_bytes(data)
        with pytest.raises(InputError, match=r"cut short|not a \.npy"):
            load_channel(path)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_each_source_is_scaled_whatever_the_unit_and_layout(unit, tmp_path):
    gains = synthetic_gains(9, 2, 4) * [[1], [100]]
    stored = np.asfortranarray((gains * unit).astype(">c16"))
    expected = gains / np.sqrt((abs(gains) ** 2).mean(axis=(0, 2), keepdims=True))
    assert np.allclose(
        load_channel(radio_file(tmp_path, gains=stored)).link.capture.gains, expected
    )


def test_a_copy_is_the_same_channel_and_other_gains_are_another(tmp_path):
    radio = load_channel(radio_file(tmp_path, gains=synthetic_gains(9, 2), cancel=False))
    (folder := tmp_path / "elsewhere").mkdir()
    (shown := folder / "shown.toml").write_text(channel_text(radio))
    assert channel_digest(load_channel(shown)) == channel_digest(radio)
    copy = load_channel(copy_into(radio, folder))
    assert copy.summary == radio.summary
    assert np.allclose(copy.link.capture.gains, radio.link.capture.gains)
    np.save(tmp_path / "gains.npy", synthetic_gains(9, 2)[::-1])
    assert channel_digest(load_channel(tmp_path / "radio.toml")) != channel_digest(radio)


def printed(capsys, *words):
    assert main([*map(str, words), "--json"]) == 0
    out, err = capsys.readouterr()
    return json.loads(out), err


def test_a_fit_gives_a_row_of_the_reference_table(tmp_path, capsys):
    path = radio_file(tmp_path, snr=4, cancel=False)
    result, _ = printed(capsys, "channel", "fit", path, "--samples=1000", "--out", tmp_path / "g")
    shares = result["outcomes"]
    found = shares["none"], shares["A"] + shares["B"], shares["A+B"], shares["A, B"]
    assert found == pytest.approx((0.19, 0.39, 0.05, 0.37), abs=0.055)
    assert result["fitted"] == {"slots": 1000, "packet_size": 1280}
    assert load_channel(tmp_path / "g").outcomes == pytest.approx(shares)


def test_short_packets_get_through_more_often_and_switches_count(tmp_path, capsys):
    def fit(size, **settings):
        path = radio_file(tmp_path, snr=0, fading="none", **settings)
        words = "channel", "fit", path, "--samples=200", f"--packet-size={size}"
        return printed(capsys, *words)[0]["outcomes"]

    assert (short := fit(16))["none"] < 0.2 < 0.6 < fit(1280)["none"]
    assert "A+B" in short and "A+B" not in fit(16, coupled=False)


def test_a_fit_samples_the_whole_capture(tmp_path):
    gains = np.ones((40_000, 1), complex)
    gains[10_000:] = 0
    radio = for_packets(load_channel(radio_file(tmp_path, "A", gains)), 16)
    assert radio.outcomes["A"] == pytest.approx(0.25, abs=0.01)


def test_analyze_says_that_it_fitted(tmp_path, capsys):
    result, said = printed(capsys, "analyze", "--channel", radio_file(tmp_path, "A", snr=4))
    assert result["beta"] == pytest.approx(0.66, abs=0.05)
    assert result["fitted"]["packet_size"] == 1280 and "slots of 1280-byte packets" in said
