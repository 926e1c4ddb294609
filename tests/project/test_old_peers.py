"""Today's machines against what release 975077d sent, as tools/record_exchange.py stored it."""

import itertools
import json
from collections import defaultdict

import msgpack
import numpy as np
import pytest

from support.network import Faults, Network
from support.processes import ROOT
from support.scenes import progressed, started
from support.specification import opened, sealed

STORED = ROOT / "tests/stored/v1-exchange"
GRAMMAR = json.loads((STORED / "grammar.json").read_text())
HANDSHAKE, CONTROL, CODED, OUTPUT = range(4)
ROLES = ("A", "phy", "sink")
either_key = pytest.mark.parametrize("key", [None, bytes(range(32))], ids=["plain", "keyed"])


def content(kind, body):
    return msgpack.unpackb(body) if kind <= CONTROL else body


RECORDED = [
    (time, sender, receiver, kind, content(kind, bytes.fromhex(body)))
    for time, sender, receiver, kind, body in map(
        json.loads, (STORED / "datagrams.jsonl").read_text().splitlines()
    )
]


def recorded(sender, receiver):
    return [(kind, item) for _, *ends, kind, item in RECORDED if ends == [sender, receiver]]


def only(wanted, items):
    """The packets of a kind, or the messages of a type."""
    return [x for kind, x in items if wanted == (x["type"] if kind <= CONTROL else kind)]


def check_version_1(name, fields):
    assert name in GRAMMAR, f"version 1 has no {name}"
    required = {key for key, needed in GRAMMAR[name].items() if needed}
    assert required <= fields.keys() - {"type"} <= GRAMMAR[name].keys(), fields
    if fields.get("resume"):
        check_version_1("resume", fields["resume"])


class Replay:
    """Plays the peers of one daemon. Only the handshake's random values are brought up to date."""

    def __init__(self, folder, address, key, withheld=lambda kind, item: False):
        self.net = Network(
            folder, faults=Faults(job_time=0), key=key, k=32, packet_size=16, expect=2
        )
        self.address, self.key = address, key
        self.heard = defaultdict(list)
        self.answer = lambda message: None
        self._fresh, self._sequence = defaultdict(dict), itertools.count(1)
        self.net.tap = self._hear
        for time, sender, receiver, kind, item in RECORDED:
            if receiver == address and not withheld(kind, item):
                self.net.at(time + 1e-5, lambda line=(sender, kind, item): self.send(*line))

    def _keying(self, kind, peer, sender):
        if kind == HANDSHAKE:
            return self.key, "handshake", b""
        dialler = self.address if self.address in "AB" or peer == "sink" else peer
        fresh = self._fresh[peer]
        purpose = "dialler" if sender == dialler else "listener"
        return self.key, purpose, fresh["nonce"] + fresh["cookie"]

    def send(self, peer, kind, item):
        if kind == HANDSHAKE:
            item = item | self._fresh[peer]
            self._note(peer, item)
        body = msgpack.packb(item) if kind <= CONTROL else item
        data = sealed(*self._keying(kind, peer, peer), kind, next(self._sequence), body)
        self.net.deliver(peer, self.address, np.frombuffer(data, np.uint8)[None], 0.0002)

    def _note(self, peer, message):
        self._fresh[peer] |= {key: message[key] for key in ("nonce", "cookie") if key in message}

    def _hear(self, sender, peer, datagrams):
        for data in map(bytes, datagrams):
            kind = data[3] & 0x7F
            item = content(kind, opened(*self._keying(kind, peer, sender), data))
            self.heard[peer].append((kind, item))
            if kind == HANDSHAKE:
                self._note(peer, item)
            if kind <= CONTROL:
                check_version_1(item["type"], item)
                self.answer(item)

    def run(self, node):
        self.net.run(seconds=RECORDED[-1][0] + 0.001)
        assert not node.told() and not node.machine.drops and not node.machine.failure


@either_key
def test_a_source_sends_what_the_old_sink_decoded(tmp_path, key):
    replay = Replay(tmp_path, "A", key)
    replay.run(source := replay.net.source("A", [STORED / "A"], entropy=lambda n: b"A" * n))
    ours, theirs = replay.heard["phy"], recorded("A", "phy")
    assert only(CODED, ours) == only(CODED, theirs) != []
    assert only("status", ours)[-1] == only("status", theirs)[-1]
    assert source.machine.finished and source.machine.bytes_stored == 300


@either_key
def test_a_phy_relays_and_combines_as_the_old_one_did(tmp_path, key):
    replay = Replay(tmp_path, "phy", key)
    replay.run(replay.net.phy())
    for peer, kinds in (
        ("sink", (OUTPUT, "status", "report", "leave")),
        *((name, ("block", "ask", "ack")) for name in "AB"),
    ):
        for kind in kinds:
            assert only(kind, replay.heard[peer]) == only(kind, recorded("phy", peer)) != []


@either_key
def test_a_sink_stores_what_the_old_phy_sent(tmp_path, key):
    """The sink may size its grants as it likes, so each gets the recorded packets of its slots."""
    theirs = recorded("phy", "sink")
    outputs, reports = only(OUTPUT, theirs), only("report", theirs)
    replay = Replay(tmp_path, "sink", key, lambda _, item: item in outputs or item in reports)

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
    ours, old = replay.heard["phy"], recorded("sink", "phy")
    assert only("block", ours) == only("block", old), "the recorded packets are of another code"
    assert all(replay.net.arrived(name, STORED / name) for name in "AB")
    stored = [{ack["stream"]: ack["stored"] for ack in only("ack", each)} for each in (ours, old)]
    assert stored[0] == stored[1]


@pytest.mark.parametrize(
    "old", [*itertools.combinations(ROLES, 1), *itertools.combinations(ROLES, 2)], ids="-".join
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
                check_version_1(message["type"], message)
                seen.add(message["type"])
        return datagrams

    net.tap = tap
    assert net.run(progressed(a, 20_000))
    net.sink()
    [failure] = net.finish(a, b, seconds=30)
    assert "taken" in failure and seen & {"ack", "status"}
    assert all(net.arrived(name, path) for name, path in files.items())
