"""proto/: the test vectors, against both the product and a second implementation; the dissector."""

import hashlib
import os
import re
import shutil
import socket
import struct
import subprocess
import time
from collections import Counter, defaultdict
from types import SimpleNamespace

import msgpack
import msgspec
import numpy as np
import pytest
import xxhash
from blake3 import blake3

from ncmad import BlockCode, Encoder
from ncmad.daemon.keys import read_key
from ncmad.errors import PeerError
from ncmad.protocol.source.machine import Source
from ncmad.protocol.transport._connection import Connection, PacedConnection, sort_burst
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire import entries, messages
from ncmad.protocol.wire._frames import label_outputs
from ncmad.protocol.wire.blocks import RUN, Code
from ncmad.protocol.wire.protection import protection_for
from support.commands import command
from support.oracles import check_elements, checks, coded_neighbours, coded_packets, gf
from support.processes import ROOT, TIMEOUT, eventually, random_file
from support.sampling import each_value_once, in_soak
from support.specification import opened, sealed, vectors

VECTORS, FEATURES = vectors("vectors.json"), vectors("vectors-features.json")
STREAMING = vectors("vectors-streaming.json")
MESSAGES = VECTORS["messages"] + FEATURES["messages"] + STREAMING["messages"]
MESSAGES += vectors("vectors-ip.json")["messages"]
# The feature `eager` is no longer offered, but its released vectors stay.
EAGER_TYPES, EAGER_KEYS = {"start", "ran", "need"}, {"terms"}


def entry(kind, name, content, hasher=hashlib.sha256):
    header = msgpack.packb([kind, name, len(content), 0, b""])
    return len(header).to_bytes(2) + header + content + hasher(content).digest()


def code_of(field, k, sparse, dense, inactive, seed, edition, weights):
    """For the oracle's encoder, from the array in `announce`."""
    return SimpleNamespace(
        field=field, k=k, sparse=sparse, dense=dense, inactive=inactive, seed=seed, edition=edition,
        weights=tuple(struct.iter_unpack(">HH", weights)), inputs=sparse + k + dense,
    )  # fmt: skip


@pytest.mark.parametrize("vector", vectors("vectors-live.json")["entries"], ids=lambda v: v["kind"])
def test_live_entry_vectors(vector):
    content, data = bytes.fromhex(vector["content"]), bytes.fromhex(vector["bytes"])
    name = entries.live_name(vector["session"], vector["position"])
    assert entry(vector["kind"], name, content) == data
    assert data.startswith(entries.EntryHeader(vector["kind"], name, len(content)).pack())
    if "datagrams" in vector:
        assert entries.pack_datagrams(list(map(bytes.fromhex, vector["datagrams"]))) == content


@pytest.mark.parametrize("vector", VECTORS["blocks"], ids=lambda vector: vector["code"]["field"])
def test_block_vectors(vector):
    code, data = BlockCode(**vector["code"]), bytes.fromhex(vector["data"])
    assert checks(code) == vector["checks"] and xxhash.xxh3_128_hexdigest(data) == vector["digest"]
    for packet in vector["packets"]:
        number, payload, size = packet["number"], packet["payload"], vector["packet_size"]
        assert coded_neighbours(code, number) == packet["neighbours"]
        assert coded_packets(code, data, size, [number])[0].hex() == payload
        assert Encoder(code, data, size).packets(number, 1).tobytes().hex() == payload


@pytest.mark.parametrize("vector", MESSAGES, ids=lambda vector: vector["fields"]["type"])
def test_message_vectors(vector):
    data, fields = bytes.fromhex(vector["bytes"]), vector["fields"]
    assert msgpack.packb(fields) == data
    if fields["type"] in EAGER_TYPES:
        with pytest.raises(PeerError):
            messages.decode(data)
        return
    known = {key: value for key, value in fields.items() if key not in EAGER_KEYS}
    assert messages.encode(messages.decode(data)) == msgpack.packb(known)
    assert messages.decode(msgpack.packb(fields | {"later": [1]})) == messages.decode(data)


def wire_keys():
    """By type, the keys that the product parses."""
    return {
        kind.__name__.lower(): {field.encode_name for field in msgspec.structs.fields(kind)}
        for kind in messages.Message.__args__
    }


def test_every_message_and_key_has_a_vector():
    shown = defaultdict(set)
    for fields in (vector["fields"] for vector in MESSAGES):
        if fields["type"] not in EAGER_TYPES:
            shown[fields["type"]] |= fields.keys() - {"type"} - EAGER_KEYS
    assert shown == wire_keys()


@pytest.mark.parametrize("name", wire_keys())
def test_a_row_of_the_specification_has_exactly_a_messages_keys(name):
    text = "".join(page.read_text() for page in ROOT.glob("proto/*.md"))
    rows = re.findall(rf"^\| `{name}` \| (?:any|[a-z →]+→[a-z ]+) \| (.*) \|$", text, re.MULTILINE)
    assert rows and all(set(re.findall(r"`(\w+)`", row)) == wire_keys()[name] for row in rows)


def test_the_specification_names_the_keys_within_every_vector():
    text = "".join(page.read_text() for page in ROOT.glob("proto/*.md"))
    for fields in (vector["fields"] for vector in MESSAGES):
        inner = (value for value in fields.values() if isinstance(value, dict))
        assert not [key for key in set(fields).union(*inner) if f"`{key}`" not in text]


def test_the_streaming_entry_vector():
    vector = STREAMING["entry"]
    name, content = vector["name"].encode(), bytes.fromhex(vector["content"])
    assert entry(vector["kind"], name, content, blake3).hex() == vector["bytes"]


@pytest.mark.parametrize("source", STREAMING["exchange"]["sources"], ids=["A", "B"])
def test_coded_packet_vectors(source):
    field, size = (STREAMING["exchange"][key] for key in ("field", "packet_size"))
    array = [*source["code"][:-1], bytes.fromhex(source["code"][-1])]
    data = bytes.fromhex(source["data"])
    encoder = Encoder(msgspec.convert(array, Code).over(field), data, size)
    for packet in map(bytes.fromhex, source["coded"]):
        block, number = struct.unpack(">II", packet[:8])
        assert block == source["block"] and wire.label(block, number).to_bytes(8) == packet[:8]
        assert coded_packets(code_of(field, *array), data, size, [number]) == [packet[8:]]
        assert encoder.packets(number, 1).tobytes() == packet[8:]


def test_run_and_output_packet_vectors():
    exchange = STREAMING["exchange"]
    labels, first, sent = [each["label"] for each in exchange["sources"]], exchange["first"], {}
    for run in exchange["runs"]:
        label, number, start, length = values = [*run.values()][:4]
        packed = label.to_bytes(4) + number.to_bytes(4) + start.to_bytes(2) + length.to_bytes(2)
        assert packed.hex() == run["bytes"] == RUN.pack(*values).hex()
        source = labels.index(label)
        coded = {int(p[8:16], 16): int(p[16:], 16) for p in exchange["sources"][source]["coded"]}
        sent |= {(first + start + i, source): coded[number + i] for i in range(length)}
    for output in exchange["outputs"]:
        slot, column, payload = output["slot"], output["column"], 0
        for source in np.flatnonzero(column):
            payload ^= sent[slot, source]
        heading = slot.to_bytes(8) + bytes(column)
        assert (heading + payload.to_bytes(exchange["packet_size"])).hex() == output["bytes"]
        body = np.zeros((1, len(heading) + exchange["packet_size"]), np.uint8)
        numbers, columns = np.array([slot - first], np.uint32), np.array([column], np.uint8)
        label_outputs(body, first, numbers, columns)
        assert body.tobytes().startswith(heading)


def test_the_transport_ack_vector():
    vector = FEATURES["receipt"]
    transcript, machine, passed_on = bytes.fromhex(vector["transcript"]), Source("A"), []
    link = PacedConnection(machine, "peer", transcript, False, 0, ("pacing",))
    for arrival in vector["arrivals"]:
        data, now = bytes.fromhex(arrival["bytes"]), arrival["microseconds"] / 1e6
        [(kind, _, run)] = sort_burst(machine, np.frombuffer(bytearray(data), np.uint8)[None])
        items = [item for item in link.open(kind, run, now) if not isinstance(item, np.ndarray)]
        passed_on += [msgpack.unpackb(messages.encode(item)) for item in items]
    link.flush(now + 0.01)
    receipt = msgpack.unpackb(machine.transmits[-1].datagrams[0, 16:-4].tobytes())
    assert passed_on == vector["passed_on"] and receipt == vector["receipt"]


@pytest.mark.parametrize("vector", VECTORS["datagrams"])
def test_datagram_vectors(vector):
    key, purpose = vector["key"] and bytes.fromhex(vector["key"]), vector["purpose"]
    transcript, body, data = (bytes.fromhex(vector[n]) for n in ("transcript", "body", "bytes"))
    assert sealed(key, purpose, transcript, vector["kind"], vector["sequence"], body) == data
    machine, burst = Source("A", key=key), np.frombuffer(bytearray(data), np.uint8)[None]
    [(kind, connection, run)] = sort_burst(machine, burst)
    if kind:
        link = Connection(machine, "peer", transcript, purpose == "listener", 0)
        assert link.id == connection and len(list(link.open(kind, run, 0))) == 1
    else:
        assert not protection_for(key, b"handshake").open(run)
    assert kind == vector["kind"] and run[0, 16:][: len(body)].tobytes() == body


def test_entry_vectors():
    for vector in VECTORS["entries"]:
        name, content = vector["name"].encode(), bytes.fromhex(vector["content"])
        assert entry(vector["kind"], name, content).hex() == vector["bytes"]
        assert vector["bytes"].startswith(
            entries.EntryHeader("file", name, len(content)).pack().hex()
        )
        assert entries.entry_id(name, len(content)).hex() == vector["id"]


class SecondSource:
    """What the two sources below share. All three are written from the specification alone."""

    def __init__(self, peer, key):
        self.peer, self.key, self.transcript, self.sequence = peer, key, b"", 0

    def send(self, kind, body):
        self.sequence += 1
        purpose = ("dialler", self.transcript) if kind else ("handshake", b"")
        body = body if kind > 1 else msgpack.packb(body)
        self.peer.send(sealed(self.key, *purpose, kind, self.sequence, body))

    def receive(self):
        try:
            self.datagram = data = self.peer.recv(2000)
        except TimeoutError:
            return {"type": None}
        purpose = ("listener", self.transcript) if data[3] & 0x7F else ("handshake", b"")
        return msgpack.unpackb(opened(self.key, *purpose, data))


class Version1Source(SecondSource):
    hasher = staticmethod(hashlib.sha256)

    def deliver(self, stream):
        status = {"type": "status", "name": "A", "instance": 1, "stream": 2, "length": 0}
        blocks, ready, deadline = {}, {}, time.monotonic() + TIMEOUT
        while time.monotonic() < deadline:
            match message := self.receive():
                case {"type": None} if not self.transcript:
                    self.send(0, {"type": "hello", "nonce": bytes(16), "padding": bytes(48)})
                case {"type": None}:
                    self.send(1, status | {"ready": list(ready.items())})
                case {"type": "challenge"} if not self.transcript:
                    self.transcript = message["nonce"] + message["cookie"]
                    self.send(0, message | {"type": "connect"})
                case {"type": "ack", "stored": stored} if stored == len(stream):
                    return
                case {"type": "ack", "resume": dict()}:
                    status["length"] = len(stream)
                case {"type": "block", "generation": generation}:
                    weights = tuple(struct.iter_unpack(">HH", message["weights"]))
                    shape = (message[k] for k in ("seed", "field", "sparse", "dense", "inactive"))
                    data = stream[message["offset"] :][: message["length"]]
                    code = BlockCode(message["k"], weights, *shape)
                    blocks[generation] = code, data, message["packet_size"]
                    ready[generation] = xxhash.xxh3_128_digest(data)
                    self.send(1, status | {"ready": list(ready.items())})
                case {"type": "ask", "generation": generation, "first": first, "count": count}:
                    numbers = range(first, first + count)
                    for n, payload in enumerate(coded_packets(*blocks[generation], numbers), first):
                        self.send(2, struct.pack(">II", generation, n) + payload)
        raise AssertionError("the stream was never stored")


class StreamingSource(SecondSource):
    """It has one block open at a time, and no congestion control."""

    hasher = blake3
    FEATURES = "verdicts", "pacing", "edition2", "blake3", "streaming"

    def __init__(self, peer, key):
        super().__init__(peer, key)
        self.ack = {"taken": 0, "highest": 0, "received": 0, "arrived": 0}
        self.outgoing, self.acknowledged = [], 0
        self.status = {"name": "A", "instance": 1, "stream": 2, "length": 0, "ready": []}
        self.parameters, self.blocks, self.announced = None, [], 0

    def connect(self):
        hello = {"nonce": bytes(16), "padding": b"ncmad features".ljust(256, b"\0")}
        self.send(0, {"type": "hello", **hello})
        if (challenge := self.receive())["type"] == "challenge":
            assert set(self.FEATURES) <= set(challenge["features"])
            self.transcript = challenge["nonce"] + challenge["cookie"]
            self.send(0, challenge | {"type": "connect", "features": self.FEATURES})
            self.connected_at = time.monotonic()

    def bundle(self, first, most=1):
        carried = {"first": first, "messages": self.outgoing[first:][:most]}
        self.send(1, {"type": "bundle", **self.ack, **carried})

    def say(self, name, /, **keys):
        self.outgoing.append({"type": name, **keys})
        self.bundle(len(self.outgoing) - 1)

    def listen(self):
        """The messages that are next. Any that come early are left to be retransmitted."""
        if (bundle := self.receive())["type"] is None:
            self.bundle(self.acknowledged, most=4)
        if bundle["type"] != "bundle":
            return []
        self.ack["received"] += len(self.datagram) + 42
        if (sequence := int.from_bytes(self.datagram[8:16])) > self.ack["highest"]:
            arrived = round((time.monotonic() - self.connected_at) * 1e6)
            self.ack |= {"highest": sequence, "arrived": arrived}
        self.acknowledged = max(self.acknowledged, bundle["taken"])
        known = self.ack["taken"] - bundle.get("first", 0)
        fresh = bundle.get("messages", [])[known:] if known >= 0 else []
        self.ack["taken"] += len(fresh)
        if bundle.get("messages") or bundle.get("probe"):
            self.bundle(0, most=0)
        return fresh

    def announce(self, stream):
        given, number, offset = self.parameters, len(self.blocks), self.announced
        assert (given["field"], given["decoder"], given["edition"]) == (2, "inactivation", 2)
        data = stream[offset:][: given["k"] * given["packet_size"]]
        k, self.announced = -(-len(data) // given["packet_size"]), offset + len(data)
        code = [k, 0, 10, k + 10, given["seed"] ^ number, 2, struct.pack(">HH", 1, 1)]
        self.blocks.append((code_of(2, *code), data, given["packet_size"]))
        count = min(k // 2, given["burst"])  # too few, so the phy must ask for more
        self.say(
            "announce", stream=2, block=number, offset=offset, length=len(data), code=code,
            digest=xxhash.xxh3_128_digest(data), planned=k, count=count,
            backlog=len(stream) - self.announced,
        )  # fmt: skip
        self.answer(number, 0, count)

    def answer(self, block, first, count):
        payloads = coded_packets(*self.blocks[block], range(first, first + count))
        for number, payload in enumerate(payloads, first):
            self.send(2, struct.pack(">II", block, number) + payload)
        self.say("sent", generation=block, until=first + count)

    def deliver(self, stream):
        stored, status_at, deadline = 0, 0, time.monotonic() + TIMEOUT
        while stored < len(stream):
            now = time.monotonic()
            assert now < deadline, "the stream was never stored"
            if not self.transcript:
                self.connect()
                continue
            if now >= status_at:
                self.say("status", **self.status, settled=stored)
                status_at = now + 0.1
            if self.parameters and self.status["length"] and stored == self.announced:
                self.announce(stream)
            for message in self.listen():
                match message:
                    case {"type": "parameters"}:
                        self.parameters, self.status["version"] = message, message["version"]
                    case {"type": "ack"}:
                        assert "streaming" in message["features"] and "verdict" not in message
                        stored = message["stored"]
                        if message["resume"] is not None:
                            self.status["length"] = len(stream)
                    case {"type": "ask"}:
                        self.answer(message["generation"], message["first"], message["count"])
                    case _:
                        assert message["type"] == "wait", message
        assert len(self.blocks) > 1
        self.send(1, {"type": "bye"})
        self.send(1, {"type": "bye"})


@each_value_once
@pytest.mark.parametrize("keyed", [False, True])
@pytest.mark.parametrize("kind", [Version1Source, StreamingSource])
def test_a_second_implementation_of_the_source_interoperates(daemons, tmp_path, kind, keyed):
    command("keygen", key := tmp_path / "key")
    flags, content = ["--key", key] * keyed, random_file(tmp_path / "a", 900).read_bytes()
    gf(256).Ones((2, 2)).sum(axis=0)  # compiles now, not in the middle of a transfer
    check_elements(2)
    phy = daemons.phy(daemons.sink("-k", 16, "--packet-size", 32, *flags).address, *flags)
    with socket.socket(type=socket.SOCK_DGRAM) as peer:
        peer.connect(("127.0.0.1", int(phy.address.split(":")[1])))
        peer.settimeout(0.05)
        source = kind(peer, read_key(key) if keyed else None)
        source.deliver(entry("file", b"a", content, kind.hasher))
    assert (daemons.out / "A/a").read_bytes() == content


@pytest.mark.skipif(os.geteuid() or not shutil.which("tshark"), reason="needs root and tshark")
@pytest.mark.parametrize("offload", [in_soak("0"), "1"])
def test_tshark_decodes_a_real_transfer(daemons, tmp_path, offload):
    with socket.socket(type=socket.SOCK_DGRAM) as free:
        free.bind(("127.0.0.1", 0))
        listen = free.getsockname()[1]
        sink = daemons.sink(env=(env := {"NCMAD_OFFLOAD": offload}))
    ours = f"udp port {listen} or udp port {sink.address.split(':')[1]}"
    capture = tmp_path / "capture.pcapng"
    with capture.open("wb") as file:  # opened here, because dumpcap gives up root's rights
        line = f"exec dumpcap -q -i lo -B 32 -a duration:60 -f '{ours}' -w - >&{file.fileno()}"
        dumpcap = daemons.spawn(["bash", "-c", line], pass_fds=[file.fileno()])
    eventually(lambda: capture.stat().st_size or dumpcap.poll() is not None)
    if dumpcap.poll() is not None:
        pytest.skip(f"cannot capture here: {dumpcap.log()}")
    phy = daemons.phy(sink.address, listen=listen, env=env)
    source = daemons.source("B", phy.address, random_file(tmp_path / "b", 1_500_000), env=env)
    sent = daemons.result(source)["packets_sent"]
    eventually(lambda: b"\xa5leave" in capture.read_bytes())
    dumpcap.terminate()
    dumpcap.wait()
    fields = [
        "ncmad.kind",
        "ncmad.type",
        "ncmad.column",
        "ncmad.slot",
        "ncmad.run",
        "_ws.expert.message",
    ]
    line = ["tshark", "-r", capture, "-X", f"lua_script:{ROOT}/proto/ncmad.lua", "-Tfields"]
    line += ["-o", "udp.try_heuristic_first:TRUE", *(f"-e{field}" for field in fields)]
    lines = subprocess.run(line, capture_output=True, text=True, check=True).stdout.splitlines()
    kinds, types, columns, slots, runs, complaints = (
        Counter(",".join(cells).split(","))
        for cells in zip(*(x.split("\t") for x in lines), strict=True)
    )
    assert set(kinds) == set("0123") and kinds["2"] == sent
    assert {"hello", "bundle", "describe", "status", "parameters", "ack", "leave"} < set(types)
    assert {"announce", "ask", "sent", "slots", "schedule"} < set(types)
    assert slots.total() - slots[""] == kinds["3"] and max(map(int, filter(None, slots))) < sent
    assert any(run.startswith("label 0 number 0 start 0 length ") for run in runs)
    assert columns["B"] == kinds["3"] > 78
    assert not [text for text in complaints if "Lua" in text or "Malformed" in text]


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
@pytest.mark.parametrize(("before", "label"), [("schedule", "slot 4294967296"), ("grant", "1/0")])
def test_the_dissector_reads_an_output_packet_by_its_connection(tmp_path, before, label):
    bodies = {vector["fields"]["type"]: bytes.fromhex(vector["bytes"]) for vector in MESSAGES}
    output = bytes.fromhex(STREAMING["exchange"]["outputs"][0]["bytes"])
    capture = struct.pack(">IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 228)  # pcap, of raw IPv4
    for kind, body in (1, bodies["describe"]), (1, bodies[before]), (3, output):
        data = sealed(None, "", b"", kind, 1, body)
        frame = struct.pack(">BxH4xBB10xHHH2x", 0x45, len(data) + 28, 64, 17, 1, 2, len(data) + 8)
        capture += struct.pack(">8xII", *[len(frame + data)] * 2) + frame + data
    line = ["tshark", "-r", "-", "-X", f"lua_script:{ROOT}/proto/ncmad.lua"]
    done = subprocess.run(line, input=capture, capture_output=True, check=True)
    assert done.stdout.decode().rstrip().endswith(f"output {label} A")
