"""Forwarding, on loopback and with a name service of the test's own."""

import asyncio
import logging
import socket
from collections import Counter
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from ncmad.daemon.address import Address
from ncmad.daemon.outlets.forward import Forwarder
from support.processes import TIMEOUT

pytestmark = pytest.mark.asyncio


class Scene:
    def __init__(self, stack):
        self._stack, self.hosts, self.drops, self.now = stack, [], Counter(), 0
        self.port = 0

    def getaddrinfo(self, host, port, flags=0, **_):
        if flags & socket.AI_NUMERICHOST or not self.hosts:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        families = {False: socket.AF_INET, True: socket.AF_INET6}
        return [(families[":" in each], 0, 0, "", (each, port)) for each in self.hosts]

    def receiver(self, host):
        udp = self._stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        udp.bind((host, self.port))
        udp.settimeout(TIMEOUT)
        self.port = udp.getsockname()[1]
        return udp

    def start(self):
        machine = SimpleNamespace(submit=lambda _, work, done: done(work(), self.now))
        host = SimpleNamespace(drops=self.drops, machine=machine)
        self.forwarder = Forwarder(host, Address("player", self.port), 1 << 16)

    def later(self):
        self.now += 60
        self.forwarder.tick(self.now)

    async def forward(self, *datagrams):
        self.forwarder.queue.put("A", list(datagrams), wait=False)
        while self.forwarder.queue:
            await asyncio.sleep(0.001)


@pytest.fixture
def scene(monkeypatch, caplog):
    monkeypatch.setattr(logging.getLogger("ncmad"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("ncmad"), "propagate", False)
    with ExitStack() as stack:
        monkeypatch.setattr(socket, "getaddrinfo", (made := Scene(stack)).getaddrinfo)
        yield made


@pytest.mark.parametrize("first", ["::1", "127.0.0.2"])
async def test_the_address_with_the_receiver_gets_every_datagram(scene, first):
    receiver, scene.hosts = scene.receiver("127.0.0.1"), [first, "127.0.0.1"]
    scene.start()
    scene.forwarder.queue.put("A", [b"before the answer"], wait=False)
    scene.later()
    await scene.forward(b"after")
    scene.forwarder.close(0)
    assert [receiver.recv(99), receiver.recv(99)] == [b"before the answer", b"after"]
    assert not scene.drops


async def test_a_name_may_come_late_move_and_vanish(scene, caplog):
    one, other = scene.receiver("127.0.0.1"), scene.receiver("127.0.0.2")
    scene.start()
    scene.later()
    await scene.forward(b"lost")
    assert "cannot resolve 'player'" in caplog.text
    for scene.hosts, receiver in (["127.0.0.1"], one), (["127.0.0.2"], other), ([], other):
        scene.later()
        await scene.forward(b"found")
        assert receiver.recv(99) == b"found"
    scene.forwarder.close(0)
    assert scene.drops == {"forward": 1}


async def test_what_nobody_receives_is_counted_up_to_the_exit(scene, caplog):
    scene.receiver("127.0.0.1").close()
    scene.hosts = ["127.0.0.1"]
    scene.start()
    scene.later()
    await scene.forward(*[b"x"] * 5)
    scene.forwarder.queue.put("A", [b"x"] * 500, wait=False)
    scene.forwarder.close(0)
    assert scene.drops == {"forward": 505}
    assert f"player:{scene.port}: Connection refused (is the receiver running?)" in caplog.text
