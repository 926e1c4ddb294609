"""Live traffic through real processes."""

import json
import os
import random
import re
import socket
import subprocess
import threading
from pathlib import Path

import pytest

from ncmad.daemon.outlets.pipe import PipeWriter
from ncmad.errors import PeerError
from support.commands import command
from support.processes import TIMEOUT, arrived, ncmad, random_file


def test_files_datagrams_and_a_pipe_cross_together_and_are_reported(daemons, tmp_path):
    command("keygen", key := tmp_path / "key")
    os.mkfifo(fifo := tmp_path / "fifo")
    data, read = random_file(tmp_path / "data", 3_000_000), []
    reader = threading.Thread(target=lambda: read.append(fifo.read_bytes()), daemon=True)
    sent = [random.Random(size).randbytes(size) for size in (0, 1, 1470, 65507, *[20] * 2000)]

    def common(name):
        return "--key", key, "--record", tmp_path / f"{name}.jsonl"

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp, data.open("rb") as stdin:
        udp.bind(("127.0.0.1", 0))
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        udp.settimeout(TIMEOUT)
        outlets = "--forward", f"b={udp.getsockname()[1]}", "--pipe", f"C={fifo}"
        sink = daemons.sink(*outlets, *common("sink"))
        phy = daemons.phy(sink.address, "--channel", "lc3-03", *common("phy"))
        files = daemons.source("A", phy.address, data, *common("A"))
        pipe = daemons.source("C", phy.address, "--stream", *common("C"), stdin=stdin)
        inlet = daemons.source("B", phy.address, "--udp", 0, "--queue-delay", "60s", *common("B"))
        port = int(daemons.listening(inlet).address.rpartition(":")[2])
        for start in range(0, len(sent), 100):
            for datagram in (some := sent[start : start + 100]):
                udp.sendto(datagram, ("127.0.0.1", port))
            assert [udp.recv(1 << 16) for _ in some] == some
    daemons.result(files)
    assert arrived(daemons.out, "A", data) and pipe.poll() is None  # it has no reader yet
    reader.start()
    assert daemons.result(pipe)["bytes"] == 3_000_000
    reader.join()
    assert read == [data.read_bytes()]
    inlet.terminate()
    assert daemons.result(inlet)["dropped"] == 0
    for daemon in (phy, sink):
        daemon.terminate()
        assert daemon.wait() == 0
    page = tmp_path / "report.html"
    [run] = json.loads(command("report", *tmp_path.glob("*.jsonl"), "--out", page, "--json"))[
        "runs"
    ]
    sizes = {name: source["bytes"] for name, source in run["sources"].items()}
    assert sizes == {"A": 3_000_000, "B": sum(map(len, sent)), "C": 3_000_000}
    assert run["sources"]["B"]["message_delay"]["seconds"]["count"] == len(sent)
    assert all(source["message_delay"]["seconds"]["p50"] > 0 for source in run["sources"].values())


def test_a_sink_without_a_folder_refuses_files_and_a_stream_goes_to_a_file(daemons, tmp_path):
    words = "sink", "--listen", 0, "--pipe", f"A={(output := tmp_path / 'output')}"
    phy = daemons.phy(daemons.listening(daemons.start(*words)).address)
    refused = daemons.source("B", phy.address, random_file(tmp_path / "file", 10))
    source = daemons.source("A", phy.address, "--stream", stdin=subprocess.PIPE)
    source.stdin.write("as it arrives")
    source.stdin.flush()
    assert "give it --out" in daemons.result(refused, 1)["error"]
    assert daemons.result(source)["bytes"] == 13 and output.read_text() == "as it arrives"


def test_tar_reads_the_fifo_by_name(daemons, tmp_path):
    """It refuses a read that ends inside one of its blocks, as ours do."""
    os.mkfifo(fifo := tmp_path / "fifo")
    data, _ = random_file(tmp_path / "data", 12_000_000), (copy := tmp_path / "copy").mkdir()
    phy = daemons.phy(daemons.sink("--pipe", f"A={fifo}", "-k", 101).address)
    reader = subprocess.Popen(["timeout", str(TIMEOUT), "tar", "xCf", copy, fifo])
    with subprocess.Popen(["tar", "cC", tmp_path, "data"], stdout=subprocess.PIPE) as writer:
        source = daemons.source("A", phy.address, "--stream", stdin=writer.stdout)
    assert daemons.result(source)["ok"] and reader.wait() == 0
    assert (copy / "data").read_bytes() == data.read_bytes()


@pytest.mark.parametrize(
    ("words", "error"),
    [
        ("source --id A --phy 9 --udp 0.0.0.0:0", "needs --insecure"),
        ("source --id A --phy 9 --udp 0 --stream", "give --udp or --stream, not both"),
        ("sink --listen 0", "--out is required"),
        ("sink --listen 0 --forward A=1 --forward a=2", "a source is given twice"),
        ("sink --listen 0 --pipe A=x --pipe B=./x", "their streams would mix"),
    ],
)
def test_wrong_options_are_refused(tmp_path, words, error):
    assert error in ncmad(*words.split(), status=2, cwd=tmp_path)


def write(writer, data, is_complete):
    assert writer.open() and writer.write([memoryview(data)]) == len(data)
    writer.close(is_complete)


def test_a_file_takes_a_stream_only_behind_complete_ones(tmp_path):
    writer = PipeWriter(path := tmp_path / "file", overwrite=False)
    write(writer, b"one", True)
    write(writer, b"tw", False)
    for refusing in (writer, PipeWriter(path, overwrite=False)):
        with pytest.raises(PeerError, match="other data, or an incomplete stream"):
            refusing.open()
    assert path.read_bytes() == b"onetw"
    write(PipeWriter(path, overwrite=True), b"3", True)
    assert path.read_bytes() == b"3"


def test_a_reader_that_is_behind_an_incomplete_stream_gets_no_other(tmp_path):
    os.mkfifo(path := tmp_path / "fifo")
    writer = PipeWriter(path, overwrite=False)
    assert not writer.open()
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb", 0) as reader:
        write(writer, b"par", False)
        with pytest.raises(PeerError, match="still being read from an incomplete stream"):
            writer.open()
        assert reader.read() == b"par" and writer.open()
    with pytest.raises(PeerError, match="has closed it"):
        writer.write([memoryview(b"x")])
    writer.close(False)


def test_an_inherited_pipe_takes_nothing_behind_an_incomplete_stream():
    """Its reader sees no end of file in between."""
    reading, writing = os.pipe()
    with open(reading, "rb", 0) as reader, open(writing, "wb"):
        write(writer := PipeWriter(Path(f"/dev/fd/{writing}"), overwrite=False), b"par", False)
        assert reader.read(3) == b"par"
        with pytest.raises(PeerError, match="has carried an incomplete stream"):
            writer.open()


def test_a_source_that_stops_tells_of_every_datagram_that_it_held(daemons):
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))  # a phy that never answers
        inlet = daemons.source("A", udp.getsockname()[1], "--udp", 0, "--queue-delay", "60s")
        port = int(daemons.listening(inlet).address.rpartition(":")[2])
        for _ in range(700):
            udp.sendto(b"x", ("127.0.0.1", port))
        inlet.terminate()
        assert daemons.result(inlet)["dropped"] == 700
    assert sum(map(int, re.findall(r"dropped (\d+) datagrams", inlet.log()))) == 700
