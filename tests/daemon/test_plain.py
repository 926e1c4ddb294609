import select
import socket
import time
from contextlib import closing

import pytest

from ncmad.daemon.address import Address
from ncmad.daemon.plain import PlainSocket
from support.processes import TIMEOUT, eventually


def send(port):
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.sendto(b"x", port.address)
    assert select.select([port._socket], [], [], TIMEOUT)[0]


@pytest.fixture
def port():
    with closing(*PlainSocket.listening(Address("127.0.0.1", 0), 1 << 16, False)) as made:
        yield made


def test_a_datagram_is_dated_by_its_arrival_and_not_its_reading(port):
    def is_dated_before_the_read():
        before, _, after = time.monotonic(), send(port), time.monotonic()
        time.sleep(0.01)
        [(_, _, arrived)] = port.receive()
        return before <= arrived < after + 0.005

    eventually(is_dated_before_the_read)  # the kernel takes a moment to start stamping


@pytest.mark.parametrize("step", [-3600, 3600])
def test_a_step_of_the_wall_clock_makes_no_impossible_date(port, monkeypatch, step):
    before, wall = time.monotonic(), time.time
    assert not list(port.receive())
    send(port)
    monkeypatch.setattr(time, "time", lambda: wall() + step)
    [(_, _, arrived)] = port.receive()
    assert before <= arrived <= time.monotonic()


def test_a_name_is_listened_to_on_each_address(monkeypatch):
    found = [(socket.AF_INET, (host, 0)) for host in ("127.0.0.2", "127.0.0.1")]
    monkeypatch.setattr(Address, "resolve", lambda _: found)
    one, other = PlainSocket.listening(Address("here", 0), 1 << 16, False)
    with closing(one), closing(other):
        assert other.address == ("127.0.0.1", one.address.port)
