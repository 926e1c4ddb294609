"""The sender's thread, and the alarm. Nothing here may happen early; a busy host may be late."""

import asyncio
import random
import socket
import time
from array import array
from collections import Counter
from contextlib import ExitStack

import numpy as np
import pytest
import pytest_asyncio

from ncmad.daemon.alarm import Alarm
from ncmad.daemon.udp import BurstSocket, find_route
from ncmad.protocol.machine import Pace, Transmit

pytestmark = pytest.mark.asyncio


@pytest_asyncio.fixture(params=["0", "1"])
async def pair(request, monkeypatch):
    monkeypatch.setenv("NCMAD_OFFLOAD", request.param)
    sender, receiver = (BurstSocket(socket.AF_INET, 1 << 20, Counter()) for _ in range(2))
    sender.bind(("127.0.0.1", 0)), receiver.bind(("127.0.0.1", 0))
    yield sender, receiver, find_route(socket.AF_INET, receiver.socket.getsockname())[1]
    receiver.close()


def numbered(first, count):
    return np.repeat(np.arange(first, first + count, dtype=np.uint8), 50).reshape(count, 50)


async def arrivals(receiver, count):
    found = []
    async with asyncio.timeout(30):
        while len(found) < count:
            await asyncio.sleep(0.001)
            found += [(row[0], at) for rows, _, at in receiver.receiver.receive() for row in rows]
    return found


async def test_bursts_leave_in_order_and_never_early(pair):
    sender, receiver, route = pair
    sender.send(numbered(0, 30), route, pace := Pace(time.monotonic(), 0.005, 4))
    sender.send(numbered(30, 2), route, Pace(0, 0, 1))
    found = await arrivals(receiver, 32)
    assert [number for number, _ in found] == list(range(32))
    assert all(at > pace.at + n // 4 * pace.gap - 1e-4 for n, at in found[:30])
    sender.close()


async def test_lateness_is_reported_and_not_made_up_in_one_burst(pair):
    sender, receiver, route = pair
    started = time.monotonic()
    sender.send(numbered(0, 12), route, Pace(started - 1, 0.005, 1, late := array("d", [0] * 12)))
    assert (await arrivals(receiver, 12))[-1][1] > started + 0.04
    assert min(late) > 0.99
    sender.close()


@pytest.mark.parametrize(("count", "together"), [(1, 4), (6, 4), (64, 64)])
async def test_a_shorter_datagram_ends_the_last_send(pair, count, together):
    sender, receiver, route = pair
    pace = Pace(time.monotonic() - 1, 0.001, together)
    tail = Transmit(route, numbered(count, 1)[:, :20], Pace(0, 0, 1, array("d", [0]), joins=True))
    sender.send(numbered(0, count), route, pace, tail)
    receiver.socket.settimeout(30)
    reads = []
    while sum(map(len, reads)) < 50 * count + 20:
        reads.append(receiver.socket.recv(65536))
    assert b"".join(reads) == numbered(0, count + 1).tobytes()[:-30] and tail.pace.late[0] > 0.9
    joins = sender.offloads and count < 64  # the most segments in a send
    assert len(reads[-1]) == 20 + 50 * (count % together) * joins
    sender.close()


async def test_closing_sends_what_waits(pair):
    sender, receiver, route = pair
    sender.send(numbered(0, 3), route, Pace(time.monotonic() + 3600, 0, 1))
    sender.close()
    assert len(await arrivals(receiver, 3)) == 3


async def test_an_alarm_rings_once_at_its_last_setting():
    rings = asyncio.Queue()
    alarm, now = Alarm(lambda: rings.put_nowait(time.monotonic())), time.monotonic()
    for delay in (3600, 0.001, 0.01):
        alarm.set(now + delay, now)
    assert await asyncio.wait_for(rings.get(), 30) >= now + 0.01
    await asyncio.sleep(0.03)
    alarm.close()
    assert rings.empty()


@pytest.mark.parametrize("pair", ["1"], indirect=True)
async def test_offload_comes_back_after_an_error_that_passes(pair):
    sender, receiver, route = pair
    if not sender.offloads:
        pytest.skip("needs segmentation offload")
    receiver.socket.settimeout(30)

    def first_read():
        """With GRO, a burst that was sent whole is read whole."""
        sender.send(numbered(0, 4), route, Pace(0, 0, 4))
        sizes = []
        while sum(sizes) < 200:
            sizes.append(len(receiver.socket.recv(200)))
        return sizes[0]

    no_checksum = 11  # SO_NO_CHECK, with which the kernel refuses a burst as EINVAL
    sender.socket.setsockopt(socket.SOL_SOCKET, no_checksum, 1)
    assert first_read() == 50
    sender.socket.setsockopt(socket.SOL_SOCKET, no_checksum, 0)
    async with asyncio.timeout(30):
        while first_read() < 200:
            await asyncio.sleep(0.1)
    sender.close()


async def test_interleaved_peers_come_in_few_runs_and_each_in_order(pair):
    _, receiver, _ = pair
    draw, sent = random.Random(1), {}
    with ExitStack() as stack:
        peers = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(3)]
        for number in range(200):
            peer, data = draw.choice(peers), draw.randbytes(20 if number in (70, 150) else 50)
            peer.sendto(data, receiver.socket.getsockname())
            sent.setdefault(f"127.0.0.1:{peer.getsockname()[1]}", []).append(data)
    runs = [(str(route), list(map(bytes, rows))) for rows, route, _ in receiver.receiver.receive()]
    for name, datagrams in sent.items():
        assert [data for peer, rows in runs if peer == name for data in rows] == datagrams
    assert len(runs) == len(peers) + 2 * 2  # each short datagram splits its peer's run
