"""Control ends the send of the packets that leave with it, and is repaired if it alone is lost."""

import pytest

from ncmad.protocol.machine import joined
from ncmad.protocol.source.machine import Source
from ncmad.protocol.transport._connection import PacedConnection, receive
from ncmad.protocol.wire.datagrams import DatagramKind
from ncmad.protocol.wire.features import FEATURES
from ncmad.protocol.wire.messages import Bundle, Leave, encode


class End:
    def __init__(self, initiated, features=FEATURES):
        self.machine = Source("A")
        self.connection = PacedConnection(self.machine, "peer", b"", initiated, 0, features)

    def offer(self, count, body=1000):
        self.connection.send(Leave(1))
        self.connection.send_burst(DatagramKind.CODED, self.connection.blank(count, body)[0], 0)
        self.connection.send_after_packets(Leave(2))

    def sends(self, now):
        self.deadline = self.connection.flush(now)
        transmits, self.machine.transmits = self.machine.transmits, []
        return joined(transmits)

    def take(self, datagrams, now):
        connections = {("peer", self.connection.id): self.connection}
        return [
            item for _, item in receive(self.machine, connections, print, datagrams, "peer", now)
        ]


def test_messages_and_packets_make_one_send():
    (sender := End(True)).offer(2)
    [(_, packets, _, tail)] = sender.sends(0)
    assert (receiver := End(False)).take(packets, 0)[0].shape == (2, 1000)
    assert receiver.take(tail.datagrams, 0) == [Leave(1), Leave(2)]


@pytest.mark.parametrize(
    ("count", "body", "features", "shape"),
    [
        (13, 1300, FEATURES, [(1, False), (13, True)]),
        (2, 30, FEATURES, [(1, False), (2, False), (1, False)]),
        (2, 1000, ("pacing",), [(1, False), (2, False), (1, False)]),
    ],
    ids=["paced", "narrow", "released"],
)
def test_a_message_goes_first_if_it_cannot_join(count, body, features, shape):
    (sender := End(True, features)).offer(count, body)
    assert [(len(rows), tail is not None) for _, rows, _, tail in sender.sends(0)] == shape


def test_a_lost_end_is_sent_again_at_the_first_ack():
    sender, receiver = End(True), End(False)
    sender.offer(2)
    receiver.take(sender.sends(0)[0][1], 0)
    assert not receiver.sends(0) and receiver.deadline < sender.deadline
    now = receiver.deadline
    sender.take(receiver.sends(now)[0][1], now)
    assert receiver.take(sender.sends(now)[0][1], now) == [Leave(1), Leave(2)]


@pytest.mark.parametrize("key", ["taken", "highest", "received", "arrived", "first", "held"])
def test_the_largest_number_in_an_ack_does_no_harm(key):
    sender, receiver = End(True), End(False)
    sender.offer(2), sender.sends(0)
    fields = {"taken": 0, "highest": 2, "received": 2124, "arrived": 0, key: 2**63 - 1}
    body = encode(Bundle(**fields))
    datagrams, bodies = receiver.connection.blank(1, len(body))
    bodies[0] = list(body)
    receiver.connection.send_burst(DatagramKind.CONTROL, datagrams, 0)
    assert sender.take(receiver.sends(0)[0][1], 0.001) == []
    assert sender.machine.drops["protocol"] == (key in ("taken", "highest"))
    sender.machine.catch_up(), sender.offer(2)
    assert 2 in [len(rows) for _, rows, _, _ in sender.sends(0.002)] and sender.deadline < 1
