"""Today's machines against what release 975077d sent, as tools/record_exchange.py stored it."""

import itertools
import struct

import msgpack
import pytest

from ncmad import BlockCode
from ncmad.protocol import segmenter
from support.exchanges import CODED, CONTROL, OUTPUT, Exchange, Replay, either_key, only
from support.network import Faults
from support.processes import ROOT
from support.sampling import in_soak
from support.scenes import progressed, started

STORED = ROOT / "tests/stored/v1-exchange"
EXCHANGE = Exchange(STORED / "datagrams.jsonl", k=32, packet_size=16, expect=2)
ROLES = ("A", "phy", "sink")


@either_key
def test_a_source_sends_what_the_old_sink_decoded(tmp_path, key):
    replay = Replay(EXCHANGE, tmp_path, "A", key)
    replay.run(source := replay.net.source("A", [STORED / "A"], entropy=lambda n: b"A" * n))
    ours, theirs = replay.heard["phy"], EXCHANGE.sent("A", "phy")
    assert only(CODED, ours) == only(CODED, theirs) != []
    assert only("status", ours)[-1] == only("status", theirs)[-1]
    assert source.machine.finished and source.machine.bytes_stored == 300


@either_key
def test_a_phy_relays_and_combines_as_the_old_one_did(tmp_path, key):
    replay = Replay(EXCHANGE, tmp_path, "phy", key)
    replay.run(replay.net.phy())
    for peer, kinds in (
        ("sink", (OUTPUT, "status", "report", "leave")),
        *((name, ("block", "ask", "ack")) for name in "AB"),
    ):
        for kind in kinds:
            assert only(kind, replay.heard[peer]) == only(kind, EXCHANGE.sent("phy", peer)) != []


@either_key
def test_a_sink_stores_what_the_old_phy_sent(tmp_path, monkeypatch, key):
    """The sink may choose any codes, so it is made to choose those of the recorded packets.

    It may also size its grants as it likes, so each gets the recorded packets of its slots.
    """
    blocks = {block["k"]: block for block in only("block", EXCHANGE.sent("sink", "phy"))}

    def recorded_code(k, seed, field, decoder, edition, *_):
        weights = tuple(struct.iter_unpack(">HH", blocks[k]["weights"]))
        shape = (blocks[k][name] for name in ("sparse", "dense", "inactive"))
        return BlockCode(k, weights, blocks[k]["seed"], field, *shape, edition)

    monkeypatch.setattr(segmenter, "stream_code", recorded_code)
    theirs = EXCHANGE.sent("phy", "sink")
    outputs, reports = only(OUTPUT, theirs), only("report", theirs)
    replay = Replay(
        EXCHANGE, tmp_path, "sink", key, lambda _, item: item in outputs or item in reports
    )

    def answer(grant):
        if grant["type"] == "grant":
            slots = range(grant["first"], grant["first"] + grant["count"])
            packets = [body for body in outputs if int.from_bytes(body[4:8]) in slots]
            for body in packets:
                replay.send("phy", OUTPUT, body)
            counts = {"slots": len(slots), "outputs": len(packets), "slot": slots.stop}
            replay.send("phy", CONTROL, reports[0] | counts | {"grant": grant["id"]})

    replay.answer = answer
    replay.run(replay.net.sink())
    ours, old = replay.heard["phy"], EXCHANGE.sent("sink", "phy")
    assert only("block", ours) == only("block", old), "the recorded packets are of another code"
    assert all(replay.net.arrived(name, STORED / name) for name in "AB")
    stored = [{ack["stream"]: ack["stored"] for ack in only("ack", each)} for each in (ours, old)]
    assert stored[0] == stored[1]


@pytest.mark.parametrize(
    "old",
    [*itertools.combinations(ROLES, 1), *map(in_soak, itertools.combinations(ROLES, 2))],
    ids="-".join,
)
def test_no_feature_leaks_to_a_peer_that_announced_none(tmp_path, old):
    """Through loss, a restart and a refused file, which are when features have most to say."""
    net, files, [a, b] = started(tmp_path, [60_000] * 2, old, faults=Faults(loss=0.03))
    (taken := net.out / "A/taken").parent.mkdir()
    taken.write_text("something else")
    net.offer(a, [net.file("taken", 100)])
    seen = set()

    def tap(sender, receiver, datagrams):
        for data in map(bytes, datagrams):
            if receiver in old and data[3] <= CONTROL:
                message = msgpack.unpackb(data[16:-4])
                EXCHANGE.check(message["type"], message)
                seen.add(message["type"])
        return datagrams

    net.tap = tap
    assert net.run(progressed(a, 20_000))
    net.sink()
    [failure] = net.finish(a, b, seconds=30)
    assert "taken" in failure and seen & {"ack", "status"}
    assert all(net.arrived(name, path) for name, path in files.items())
