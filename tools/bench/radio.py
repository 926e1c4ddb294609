"""The simulated waveform: its speed, against GNU Radio's decoder, and what it decodes."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

from ncmad.processor._sets import kernels
from ncmad.radio._receiver import viterbi
from ncmad.radio.waveform import interleaved, receive, receiver
from table import NCMAD, alternate, compare, row, show, timed

T = 1280
SYSTEM_PYTHON = "/usr/bin/python3"
OUTCOME_SLOTS = 2500  # a share then has a standard error of at most 0.01
ERROR_SLOTS = 20_000


def draw(senders, slots, snr, fading="rayleigh"):
    rng = np.random.default_rng(0)
    gains = rng.normal(0, 0.5**0.5, (slots, senders, 1, 2)) @ [1, 1j]
    gains *= 10 ** (snr / 20) / (abs(gains) if fading == "none" else 1)
    return rng.integers(0, 256, (senders, slots, T), np.uint8), gains


def lone_frames(ebn0, slots):
    """Each slot's frame and soft bits, for one sender in Gaussian noise."""
    packets, gains = draw(1, 1, ebn0 - 10 * np.log10(2), "none")
    one, parts = receiver(1, T, 1, 0, True, True), interleaved(gains)
    for slot in range(slots):
        frames, _, soft = one.probe(packets, parts, slot)
        yield frames[0], soft[1]


def has_gnu_radio():
    try:
        found = subprocess.run([SYSTEM_PYTHON, "-c", "import gnuradio.fec"], capture_output=True)
    except OSError:
        return False
    return found.returncode == 0


def decoders(folder):
    frames, soft = map(np.array, zip(*lone_frames(5, 1000), strict=True))
    # It takes bytes, in which 255 is a certain 1.
    np.save(folder / "soft.npy", np.clip(128 - soft // 4, 0, 255).astype(np.uint8))

    def speed(seconds, decoded):
        assert np.mean(np.all(decoded == frames, axis=1)) > 0.9
        return 8 * frames.size / seconds / 1e6

    def ours(kernel):
        return speed(*timed(viterbi, soft, kernel))

    def theirs():
        command = [SYSTEM_PYTHON, Path(__file__).with_name("cc_decoder.py"), folder]
        seconds = float(subprocess.check_output(command))
        return speed(seconds, np.load(folder / "frames.npy"))

    peers = [theirs] if has_gnu_radio() else []
    if not peers:
        print(f"no comparison with cc_decoder: {SYSTEM_PYTHON} has no gnuradio", file=sys.stderr)
    results = alternate(*(partial(ours, kernel) for kernel in kernels()), *peers)
    for kernel, speeds in zip(kernels(), results, strict=False):
        if peers:
            compare(f"Viterbi, `{kernel}`", speeds, results[-1], "`cc_decoder`", "Mbit/s")
        else:
            show(f"Viterbi, `{kernel}`", speeds, "Mbit/s")


def slots_a_second(packets, gains, at_once, threads):
    def run():
        for first in range(0, len(gains), at_once):
            span = slice(first, first + at_once)
            receive(packets[:, span], gains[span], 0, first, threads=threads)

    return len(gains) / timed(run)[0]


def live(folder):
    """802.11a at 6 Mbit/s has 570 such slots a second."""
    (channel := folder / "radio.toml").write_text('sources = ["A", "B"]\n[radio]\nsnr = 6\n')
    command = [*NCMAD, "run", f"--channel={channel}", "--size=5MB", f"--packet-size={T}", "--json"]

    def run():
        result = json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))
        return result["slots"] / result["seconds"], result["efficiency"]

    transfer, efficiency = zip(*alternate(run)[0], strict=True)
    show("`ncmad run`, two sources of 5 MB, two cores", transfer, "slots/s")
    show("its efficiency", efficiency, digits=3)


def radio(folder):
    decoders(folder)
    cases = {
        "two sources": (2, 600, 1),
        "two sources, two slots a call": (2, 2, 1),
        "two sources, two threads": (2, 600, 2),
        "three sources": (3, 600, 1),
        "four sources": (4, 600, 1),
    }
    runs = [
        partial(slots_a_second, *draw(senders, 600, 6), *how) for senders, *how in cases.values()
    ]
    for name, speeds in zip(cases, alternate(*runs), strict=True):
        show(f"waveform, {name}", speeds, "slots/s")
    live(folder)


def radio_errors(folder):
    for ebn0 in 3, 4:
        rates = [
            np.bitwise_count(viterbi(soft[None], kernels()[0]) ^ frame).mean() / 8
            for frame, soft in lone_frames(ebn0, ERROR_SLOTS)
        ]
        rate = f"{np.mean(rates):.1e} ± {np.std(rates) / ERROR_SLOTS**0.5:.0e}"
        row(f"bit error rate at Eb/N0 = {ebn0} dB", rate, "", "")
    for fading, snr in ("none", 0), ("none", 2), ("none", 6), ("rayleigh", 4), ("rayleigh", 10):
        packets, gains = draw(2, OUTCOME_SLOTS, snr, fading)
        lone = len(receive(packets[:1], gains[:, :1], 0, 0)[0]) / OUTCOME_SLOTS
        for cancel in False, True:
            slots, columns, _ = receive(packets, gains, 0, 0, cancel=cancel, threads=2)
            rows = np.bincount(slots, minlength=OUTCOME_SLOTS)
            only_xor = np.sum(columns.all(axis=1))
            counts = np.sum(rows == 0), np.sum(rows == 1) - only_xor, only_xor, np.sum(rows == 2)
            shares = ", ".join(f"{count / OUTCOME_SLOTS:.2f}" for count in counts)
            case = f"fading {fading}, {snr} dB, cancel {'on' if cancel else 'off'}"
            row(
                f"{case}: nothing, one clean, only A+B, both; alone",
                f"{shares}; {lone:.2f}",
                "",
                "",
            )
