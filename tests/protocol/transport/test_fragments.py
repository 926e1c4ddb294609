from collections import Counter

import pytest

from ncmad.protocol.transport._connection import ReliableControl
from ncmad.protocol.transport.fragments import Joiner, split
from ncmad.protocol.wire import messages
from ncmad.protocol.wire.blocks import RUN, RUNS_PER_MESSAGE, Slots
from ncmad.protocol.wire.datagrams import BASE_DATAGRAM, HEADER_BYTES
from ncmad.protocol.wire.messages import BASE_ROOM, Bundle, Fragment, Leave


def test_a_message_of_any_length_fits_the_smallest_bundle_and_is_joined_again():
    joiner, drops, most = Joiner(), Counter(), 2**63 - 1
    for size in range(RUNS_PER_MESSAGE * RUN.size):
        parts = split(messages.encode(message := Slots(bytes(size))))
        assert max(map(len, parts)) <= BASE_ROOM
        assert list(joiner.join(map(messages.decode, parts), drops)) == [message]
    longest = Bundle(*[most] * 5, [messages.Raw(b"\0")] * BASE_ROOM, True, most)
    assert HEADER_BYTES + len(messages.encode(longest)) + 16 <= BASE_DATAGRAM and not drops


@pytest.mark.parametrize("count", [0, 1000])
def test_what_is_malformed_or_too_long_costs_only_itself(count):
    arrived = [Fragment(bytes(300), more=True)] * count + [Fragment(b"x")]
    arrived += [Fragment(messages.encode(Leave(7)))]
    assert list(Joiner().join(arrived, drops := Counter())) == [Leave(7)]
    assert drops == {"malformed": 1}


def test_a_wide_bundle_is_retransmitted_in_narrow_ones():
    control = ReliableControl()
    for _ in range(6):
        control.add(bytes(BASE_ROOM // 2), False)
    assert len(control.next_bundle(1, False, 1452)[1]) == 6 and not control.has_news()
    control.suspect_loss()
    again = [control.next_bundle(2 + n, False, 1452) for n in range(3)]
    assert [(first, len(carried)) for first, carried in again] == [(0, 2), (2, 2), (4, 2)]
    assert not control.has_news()
