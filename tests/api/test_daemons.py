"""One end in a program, and the others as commands."""

import asyncio
import json
import socket

import pytest

import ncmad
from support import processes, releases

pytestmark = [pytest.mark.usefixtures("tidy"), pytest.mark.filterwarnings("error")]


@pytest.fixture
def udp():
    with socket.socket(type=socket.SOCK_DGRAM) as bound:
        bound.bind(("127.0.0.1", 0))
        bound.settimeout(processes.TIMEOUT)
        yield bound


@pytest.mark.asyncio(loop_factories=["asyncio"])
async def test_a_sink_forwards_one_source_and_refuses_one_without_an_outlet(daemons, udp):
    phy = daemons.phy(daemons.sink("--forward", f"A={udp.getsockname()[1]}").address)
    async with ncmad.connect("A", phy.address) as source:
        await asyncio.gather(source.send(b"hello"), source.send(b""))
        assert [udp.recv(100), udp.recv(100)] == [b"hello", b""]
        with pytest.raises(ncmad.RunError, match="refused: a message has 70000 bytes"):
            await source.send(bytes(70_000))
    with pytest.raises(ncmad.RunError, match="the sink refused: it has no outlet for datagrams"):
        await ncmad.connect("B", phy.address).__aenter__()


@releases.needed
@pytest.mark.asyncio(loop_factories=["asyncio"])
async def test_the_released_sink_refuses(daemons):
    sink = daemons.sink(env=releases.variables(releases.FIRST))
    async with ncmad.serve_phy("0", sink.address, "lc2-04") as phy:
        with pytest.raises(ncmad.RunError, match="too old for live traffic"):
            await ncmad.connect("A", phy.address).__aenter__()


@pytest.mark.asyncio(loop_factories=["uvloop"])
async def test_datagrams_reach_a_programs_sink_and_the_report_has_delays(daemons, udp, tmp_path):
    async with (
        asyncio.timeout(processes.TIMEOUT),
        ncmad.serve_sink("127.0.0.1:0", record=tmp_path / "sink.jsonl") as sink,
        ncmad.serve_phy("0", sink.address, "lc2-04", record=tmp_path / "phy.jsonl") as phy,
    ):
        words = "--udp", 0, "--queue-delay", "60s", "--record", tmp_path / "B.jsonl"
        inlet = daemons.listening(daemons.source("B", phy.address, *words))
        udp.sendto(b"a datagram", ("127.0.0.1", int(inlet.address.rpartition(":")[2])))
        assert await sink.receive() == ncmad.Message("B", b"a datagram")
        async with ncmad.connect("A", phy.address, record=tmp_path / "A.jsonl") as source:
            await source.send(b"hello")
        while '"delivered"' not in (tmp_path / "B.jsonl").read_text():
            await asyncio.sleep(0.02)
    words = "report", *tmp_path.glob("*.jsonl"), "--out", tmp_path / "report.html", "--json"
    [run] = json.loads(processes.ncmad(*words))["runs"]
    assert {name: each["bytes"] for name, each in run["sources"].items()} == {"A": 5, "B": 10}
    assert all(each["message_delay"]["seconds"]["p50"] > 0 for each in run["sources"].values())
