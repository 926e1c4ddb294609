"""What a machine is told when the system will not send. The system's refusals are simulated."""

import asyncio
import errno
import socket
from collections import Counter

import numpy as np
import pytest

from ncmad.daemon import udp
from ncmad.daemon.address import Address
from ncmad.daemon.upstream import Upstream
from ncmad.errors import InputError
from ncmad.protocol.source.machine import Source


@pytest.fixture
def peer():
    with socket.socket(type=socket.SOCK_DGRAM) as peer:
        peer.bind(("127.0.0.1", 0))
        peer.settimeout(30)
        yield peer


def dial(host, peer):
    return Upstream(Address(host, peer.getsockname()[1]), 1 << 16, Counter(), lambda _: None)


def test_a_name_that_resolves_late(monkeypatch, peer):
    real, names = socket.getaddrinfo, {}

    def look_up(host, *rest, flags=0, **settings):
        if flags or host not in names:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return real(names[host], *rest, **settings)

    def tick(upstream, now):
        upstream.tick(machine := Source("A"), now)
        [job] = machine.jobs
        job.done(job.work(), now)

    async def story():
        tick(upstream := dial("phy.invalid", peer), 0)
        assert upstream.error == "cannot resolve 'phy.invalid': Name or service not known"
        names["phy.invalid"] = "127.0.0.1"
        tick(upstream, 2)
        upstream.send(np.full((1, 2), 65, np.uint8))
        assert not upstream.error and peer.recv(9) == b"AA"
        upstream.socket.close()

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    asyncio.run(story())


def test_what_cannot_be_a_name_is_refused_at_once(peer):
    with pytest.raises(InputError, match="cannot resolve"):
        dial("a..b", peer)


def test_a_refusal_stands_until_as_much_is_sent_again(monkeypatch, peer):
    async def story():
        upstream, (short, long) = (
            dial("127.0.0.1", peer),
            (np.zeros((1, n), np.uint8) for n in (9, 99)),
        )
        with monkeypatch.context() as patch:
            patch.setattr(udp._datagrams, "send", lambda *_: (0, errno.EPERM))
            upstream.send(long)
        monkeypatch.setattr(udp, "DEAD_AFTER", 3600)
        upstream.send(short)
        address = f"127.0.0.1:{peer.getsockname()[1]}"
        assert upstream.error == f"cannot send to {address}: Operation not permitted (a firewall?)"
        assert str(upstream.route) == address
        upstream.send(long)
        assert not upstream.error
        upstream.socket.close()

    asyncio.run(story())
