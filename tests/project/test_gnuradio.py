"""deploy/gnuradio: the flowgraph by itself, and behind a real phy."""

import random
import signal
import socket
import subprocess
from collections import Counter
from pathlib import Path

import pytest

from support.processes import ROOT, TIMEOUT, arrived, eventually, random_file

PYTHON = "/usr/bin/python3"
RADIO = [PYTHON, "-B", ROOT / "deploy/gnuradio/radio.py"]
FIND = "import importlib.util as u; assert u.find_spec('gnuradio')"
A, B, XOR = b"\1\0", b"\0\1", b"\1\1"
SIZE = 101


def has_gnuradio():
    command = [PYTHON, "-c", FIND]
    return Path(PYTHON).exists() and not subprocess.run(command, capture_output=True).returncode


pytestmark = pytest.mark.skipif(not has_gnuradio(), reason="needs GNU Radio")


def start_radio(daemons, results, *words):
    ports = "--first", "127.0.0.1:0", "--second", "127.0.0.1:0", "--results", results
    radio = daemons.spawn([*RADIO, *ports, *words], {"HOME": str(daemons.folder)})
    line = radio.stdout.readline()
    assert line.startswith("listening on "), radio.log()
    radio.addresses = line.split()[2:]
    return radio


def stop(process):
    process.terminate()
    assert process.wait(TIMEOUT) == 0, process.log()


def packet(source, slot):
    return random.Random(f"{source} {slot}").randbytes(SIZE)


class ScriptedPhy:
    def __init__(self, daemons, port, *words):
        port.bind(("127.0.0.1", 0))
        port.settimeout(TIMEOUT)
        results = f"127.0.0.1:{port.getsockname()[1]}"
        self.port, self.radio = port, start_radio(daemons, results, "--packet-size", SIZE, *words)

    def send(self, source, slot, payload):
        host, port = self.radio.addresses[source].split(":")
        self.port.sendto(slot.to_bytes(8, "big") + payload, (host, int(port)))

    def run(self, senders):
        """Sends the slots. Returns each one's columns, having checked their bytes and order."""
        for slot, sources in senders.items():
            for source in sources:
                self.send(source, slot, packet(source, slot))
        outcomes = []
        for slot in senders:
            a, b = packet(0, slot), packet(1, slot)
            truth = {A: a, B: b, XOR: bytes(x ^ y for x, y in zip(a, b, strict=True))}
            number, columns = slot.to_bytes(8, "big"), []
            while (result := self.port.recv(2048)) != number:
                columns.append(column := result[8:10])
                assert result == number + column + truth[column]
            outcomes.append(tuple(columns))
        return outcomes


@pytest.fixture
def scripted(daemons):
    with socket.socket(type=socket.SOCK_DGRAM) as port:
        yield lambda *words: ScriptedPhy(daemons, port, *words)


def test_slots_align_through_silence_gaps_restarts_and_wrong_lengths(scripted):
    phy = scripted("--snr", 100)
    senders = {5: [0], 6: [1, 0], 9: [1], 10: [0], 2**63: [0, 1], 2**63 + 1: [1]}
    assert phy.run(senders) == [(A,), (A, B), (B,), (A,), (A, B), (B,)]
    for _ in range(3):
        phy.send(1, 0, bytes(SIZE + 1))
    assert phy.run({0: [0], 1: [0, 1]}) == [(A,), (A, B)]
    stop(phy.radio)
    assert phy.radio.log() == f"dropping packets of {SIZE + 1} bytes: --packet-size is {SIZE}\n"


def test_noise_loses_packets_but_never_changes_one(scripted):
    phy = scripted("--snr", 0)
    seen = Counter(outcome for slot in range(200) for outcome in phy.run({slot: [0, 1]}))
    assert min(seen[outcome] for outcome in [(), (A,), (B,), (XOR,), (A, B)]) >= 3, seen


def test_files_cross_the_flowgraph(daemons, tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        results = f"127.0.0.1:{probe.getsockname()[1]}"
        radio = start_radio(daemons, results, "--snr", 3)
    first, second = radio.addresses
    outside = "--transmit", f"A={first}", "--transmit", f"B={second}", "--receive", results
    trace = tmp_path / "trace.csv"
    # Short blocks, or whoever starts first would send its whole file in a generation of its own.
    phy = daemons.phy(daemons.sink("-k", 32).address, *outside, "--record-trace", trace)
    files = {name: random_file(tmp_path / f"{name}.bin", 400_000) for name in "AB"}
    radio.send_signal(signal.SIGSTOP)  # so that neither finishes before the other has started
    sources = [daemons.source(name, phy.address, path) for name, path in files.items()]
    eventually(lambda: phy.log().count("joined") == 2)
    radio.send_signal(signal.SIGCONT)
    for source in sources:
        daemons.result(source)
    eventually(lambda: all(arrived(daemons.out, name, path) for name, path in files.items()))
    stop(phy)
    stop(radio)
    seen = Counter(row.partition(",")[2] for row in trace.read_text().splitlines()[2:])
    assert min(seen["A+B"], seen['"A, B"']) >= 10 and seen.total() < 800, seen
    assert radio.log() == ""
