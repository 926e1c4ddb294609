"""Mutated datagrams with good checksums, so that they reach the parser and the state machines.

NCMAD_FUZZ_DATAGRAMS sets how many; `make soak` sends a million.
"""

import ctypes
import gc
import math
import os
import shutil
import sys
from contextlib import suppress
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ncmad.errors import PeerError
from ncmad.protocol.wire import _frames, messages
from ncmad.protocol.wire.datagrams import HEADER_BYTES, DatagramKind
from ncmad.protocol.wire.protection import protection_for
from support.network import Network
from support.processes import resident_bytes

ODD_VALUES = [
    *(2**bits - less for bits in (0, 1, 4, 8, 11, 14, 16, 27, 31, 32, 63) for less in (0, 1)),
    *(-1, 3, 251, 2**64 - 1, 0.0, 1e-300, 1e-9, 3600.0, math.inf, math.nan, None, True, "", "A"),
    "b",
    *("\x1b[2J", "../A", "stream", "entry", "source", b"", bytes(16), [], {}, [0], ["A", "A"]),
]


def mutate_value(value, chance):
    if isinstance(value, dict | list) and value and chance.random() < 0.95:
        key = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value[key] = mutate_value(value[key], chance)
        return value
    if isinstance(value, int) and chance.random() < 0.5:
        return min(value + chance.randint(-70, 70), 2**64 - 1)
    if isinstance(value, bytes) and value and chance.random() < 0.7:
        return bytes(mutate_bytes(bytearray(value), chance))
    return chance.choice(ODD_VALUES)


def mutate_message(message, chance):
    mutate_value(message.get("messages", message) if chance.random() < 0.7 else message, chance)
    return message


def mutate_bytes(data, chance):
    at = chance.randrange(min(len(data), chance.choice([12, 30, 2000])))
    if chance.random() < 0.7:
        data[at] = chance.choice([0, 1, 255, data[at] ^ 1 << chance.randrange(8)])
    else:
        data[at : at + chance.choice([0, 1, 2000])] = chance.randbytes(chance.randrange(4))
    return data


class Mutator:
    """Adds mutants to the traffic. They keep their originals' numbers, which ACKs refer to."""

    def __init__(self, net):
        self.net, self.count = net, 0
        self.kinds = set(net.random.sample(range(12), net.random.choice([1, 2, 12])))

    def _seal(self, link, data):
        datagram = np.frombuffer(bytearray(data) + bytes(4), np.uint8)[None]
        protection_for(None, b"").close(datagram)
        self.net.deliver(*link, datagram, 0.0002)

    def __call__(self, sender, address, datagrams):
        chance = self.net.random
        for datagram in datagrams:
            header, body = bytes(datagram[:HEADER_BYTES]), bytes(datagram[HEADER_BYTES:-4])
            is_message, kind = header[3] <= DatagramKind.CONTROL, header[3]
            if is_message:
                message = msgpack.unpackb(body)
                kind = sum(message.get("messages", [message])[-1]["type"].encode())
            for _ in range(chance.choice([0, 0, 1, 8]) * (kind % 12 in self.kinds)):
                self.count += 1
                if is_message and chance.random() < 0.7:
                    mutant = header + msgpack.packb(mutate_message(msgpack.unpackb(body), chance))
                elif chance.random() < 0.2:
                    mutant = bytes(mutate_bytes(bytearray(header), chance)) + body
                else:
                    mutant = header + mutate_bytes(bytearray(body), chance)
                self._seal((sender, address), mutant)
        return datagrams


def memory_in_use():
    gc.collect()
    with suppress(AttributeError):  # glibc keeps freed pages, which are no leak
        ctypes.CDLL(None).malloc_trim(0)
    return resident_bytes(os.getpid()), sys.getallocatedblocks()


def test_mutants_cause_no_crash_no_wrong_byte_and_no_growth(tmp_path, monkeypatch):
    monkeypatch.setattr(_frames, "ReplayWindow", lambda: SimpleNamespace(repeats=lambda *_: []))
    wanted, sent, sizes = int(os.environ.get("NCMAD_FUZZ_DATAGRAMS", "8000")), 0, []
    net = Network(tmp_path, k=16, packet_size=32)
    files = {name: net.file(name, 2000) for name in "AB"}
    starters = {"sink": net.sink, "phy": net.phy}
    while sent < wanted:
        net.old = net.random.choice([(), (), ("A",), ("A", "B", "phy"), ("sink",)])
        for address, start in starters.items():
            fresh = address == "phy" and net.random.random() < 0.3
            if fresh or address not in net.nodes or net.nodes[address].machine.finished:
                start()  # a peer's fatal goodbye ends it, as it should
        sources = [net.source(name, [path], timeout=2) for name, path in files.items()]
        net.tap = mutator = Mutator(net)
        net.run(
            lambda: mutator.count > 2000 or all(s.machine.finished for s in sources),  # noqa: B023
            seconds=5,
        )
        net.tap = lambda *_: None
        for name, path in files.items():
            net.kill(name)
            assert not (net.out / name / name).exists() or net.arrived(name, path)
        net.run(seconds=net.random.choice([7, 7, 62]))
        for name in files:
            shutil.rmtree(net.out / name, ignore_errors=True)
        for node in net.nodes.values():
            node.events.clear()
        sent += mutator.count
        if sent > wanted / 4 * (len(sizes) + 1):
            sizes.append(memory_in_use())
    (memory, blocks), (last_memory, last_blocks) = sizes[0], sizes[-1]
    assert last_memory - memory < 50e6 and last_blocks - blocks < 20_000, sizes


@pytest.mark.parametrize("key", [None, bytes(32)])
def test_datagrams_of_every_kind_cut_to_every_short_length_are_dropped(tmp_path, key):
    net, samples = Network(tmp_path, key=key), {}

    def keep(sender, address, datagrams):
        samples[sender, address, datagrams[0, 3]] = datagrams[:1].copy()
        return datagrams

    net.tap = keep
    net.sink(), net.phy()
    source = net.source("A", [path := net.file("a", 2000)], lasting=True)
    assert net.run(lambda: net.arrived("A", path))
    for (sender, address, _), datagram in list(samples.items()):
        drops = net.nodes[address].machine.drops
        before = drops.total()
        for width in range(1, 41):
            net.deliver(sender, address, datagram[:, :width])
        net.run(seconds=0.001)
        assert drops.total() >= before + 40
    assert len(samples) == 10 and not source.machine.failure


@given(st.binary(max_size=200) | st.integers(1, 1400).map(lambda depth: b"\x91" * depth + b"\0"))
def test_garbage_raises_only_the_peers_error(data):
    for prefix in (b"", b"\x82\xa4type\xa3bye\xa6reason"):
        with suppress(PeerError):
            assert isinstance(messages.decode(prefix + data), messages.Bye)


@pytest.mark.parametrize("seconds", [5e-324, 1e-300, 9e-10])
def test_a_slot_time_too_short_to_count_in_is_refused(seconds):
    timing = messages.Timing(0, slot_time=1e-9)
    for message in (
        messages.Describe(1, ["A"], 2, 1e-9, 0),
        messages.Ack(1, 0, 0, 0, [], 0, None, timing=timing),
    ):
        data = messages.encode(message)
        assert messages.decode(data) == message
        with pytest.raises(PeerError, match="at least 1 ns"):
            messages.decode(data.replace(msgpack.packb(1e-9), msgpack.packb(seconds)))
