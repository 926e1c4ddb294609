import heapq
import select
import socket
import threading
import time

import pytest

from ncmad import load_trace
from support.processes import arrived, eventually, ncmad, random_file
from support.radios import Radio


def bound(host="127.0.0.1"):
    udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    udp.bind((host, 0))
    return udp


def run_radio(radio, transmitters, phy, ended):
    due = []
    while not ended.is_set():
        for udp in select.select(transmitters, [], [], 0.001)[0]:
            slot = radio.hear(transmitters.index(udp), udp.recv(2000))
            if slot is not None:  # the other source's packet is right behind
                heapq.heappush(due, (time.monotonic() + 0.02, slot, b""))
        while due and due[0][0] < time.monotonic():
            _, slot, datagram = heapq.heappop(due)
            if slot < 0:
                transmitters[0].sendto(datagram, phy)
            else:
                for at, answer in radio.answers(slot, time.monotonic()):
                    heapq.heappush(due, (at, -1, answer))


def test_files_cross_a_misbehaving_radio_and_the_trace_has_what_it_did(daemons, tmp_path):
    radio = Radio(late=0.1, lateness=0.05, repeated=0.1, dependent=0.5, missing=0.1, malformed=0.1)
    trace, record, config = tmp_path / "t.csv", tmp_path / "r.jsonl", tmp_path / "phy.toml"
    with bound() as first, bound() as second:
        ports = [udp.getsockname()[1] for udp in (first, second)]
        config.write_text(f'[phy]\ntransmit = {{ a = {ports[0]}, B = "127.0.0.1:{ports[1]}" }}')
        sink = daemons.sink("--expect", 2, "--record", sunk := tmp_path / "s.jsonl")
        words = "--config", config, "--receive", 0, "--record-trace", trace, "--record", record
        phy = daemons.phy(sink.address, *words)
        port = int(phy.log().split("results on 127.0.0.1:")[1].split()[0])
        ended = threading.Event()
        arguments = radio, [first, second], ("127.0.0.1", port), ended
        (thread := threading.Thread(target=run_radio, args=arguments)).start()
        try:
            files = {name: random_file(tmp_path / name.lower(), 300_000) for name in "AB"}
            for source in [daemons.source(n, phy.address, path) for n, path in files.items()]:
                daemons.result(source)
            eventually(lambda: "wrong length" in phy.log())
            time.sleep(0.3)
        finally:
            ended.set()
            thread.join()
    assert all(arrived(daemons.out, name, path) for name, path in files.items())
    for daemon in (phy, sink):
        daemon.terminate()
        assert daemon.wait() == 0
    recorded = load_trace(trace)
    assert len(recorded) == len(radio.decoded)
    assert recorded.beta * len(recorded) == pytest.approx(radio.rank, rel=0.05)
    ncmad("report", record, sunk, "--out", tmp_path / "report.html")
    assert "an outside radio" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("words", "error"),
    [
        ("--transmit A=1 --transmit B=2", "needs both --transmit and --receive"),
        ("--transmit A=1 --receive 0", "no address for B"),
        ("--transmit A=1 --transmit a=2 --receive 0", "source A is given twice"),
        ("--transmit A=1 --transmit B=1 --receive 0", "a datagram names no source"),
        ("--transmit A=1 --transmit B=2 --receive 0.0.0.0:0 --key KEY", "needs --insecure"),
        ("--transmit A=1 --transmit B=[::1]:2 --receive 0", "not both IPv4 or both IPv6"),
    ],
)
def test_a_radio_that_is_named_wrongly_is_refused(tmp_path, words, error):
    (key := tmp_path / "key").write_text("ncmad-key-1:" + "0" * 64)
    key.chmod(0o600)
    given = "phy", "--listen", 0, "--sink", 9, "--channel", "lc2-04"
    assert error in ncmad(*given, *words.replace("KEY", str(key)).split(), status=2)
