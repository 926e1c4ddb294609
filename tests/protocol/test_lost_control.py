"""Each kind of control message is lost in turn, and the time that it costs is bounded."""

from collections import Counter

import pytest

from ncmad.protocol.wire import messages as m
from support.scenes import completes, control, started

EVERYBODY = ("sink", "phy", "A", "B")
HANDSHAKE = [m.Hello, m.Challenge, m.Connect]
TRANSFER = [m.Describe, m.Welcome, m.Status, m.Ack, m.Block, m.Grant, m.Ask, m.Report]


def seconds_with_losses(folder, kind, which, old=()):
    """Loses the datagrams with that kind of message that `which` numbers, on every link."""
    net, files, sources = started(folder, [60_000, 60_000], old)
    seen = Counter()

    def lose(sender, address, datagrams):
        seen[sender, address] += (hit := kind in map(type, control(datagrams)))
        return None if hit and seen[sender, address] in which else datagrams

    net.tap = lose
    assert completes(net, files, sources) and not any(node.told() for node in net.nodes.values())
    net.run(seconds=0.5)
    assert not which or max(seen.values()) >= which[0]
    return max(source.kinds("delivered")[0].time for source in sources)


@pytest.mark.parametrize("old", [(), EVERYBODY], ids=["new", "old"])
@pytest.mark.parametrize("kind", [*HANDSHAKE, *TRANSFER, m.Bye, m.Leave])
def test_the_first_five_may_be_lost(tmp_path, kind, old):
    assert seconds_with_losses(tmp_path, kind, range(1, 6), old) < (3 if old else 1.5)


@pytest.mark.parametrize("kind", [*TRANSFER[2:], m.Bundle])
def test_losing_one_costs_no_more_than_a_few_round_trips(tmp_path, kind):
    lossless = seconds_with_losses(tmp_path / "0", kind, [])
    for number in (4, 5, 7):
        assert seconds_with_losses(tmp_path / str(number), kind, [number]) < lossless + 0.04
