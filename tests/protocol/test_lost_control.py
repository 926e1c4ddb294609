"""Each kind of control message is lost in turn, and the time that it costs is bounded."""

from collections import Counter

import pytest

from ncmad.protocol.wire import messages as m
from support.sampling import ALL_CASES, in_soak, sampled
from support.scenes import completes, control, started

SIZE = 60_000 if ALL_CASES else 30_000
EVERYBODY = ("sink", "phy", "A", "B")
HANDSHAKE = [m.Hello, m.Challenge, m.Connect]
JOINING = [m.Describe, m.Welcome]
STREAMING = [m.Status, m.Ack, m.Parameters, m.Announce, m.Ask, m.Slots, m.Schedule]
GRANTING = [m.Status, m.Ack, m.Block, m.Grant, m.Ask, m.Report]


def seconds_with_losses(folder, kind, which, old=()):
    """Loses the datagrams with that kind of message that `which` numbers, on every link."""
    net, files, sources = started(folder, [SIZE, SIZE], old)
    seen = Counter()

    def lose(sender, address, datagrams):
        seen[sender, address] += (hit := kind in map(type, control(datagrams)))
        return None if hit and seen[sender, address] in which else datagrams

    net.tap = lose
    assert completes(net, files, sources) and not any(node.told() for node in net.nodes.values())
    net.run(seconds=0.5)
    assert not which or max(seen.values()) >= which[0]
    return max(source.kinds("delivered")[0].time for source in sources)


@pytest.mark.parametrize(
    ("kind", "old"),
    [
        *((kind, ()) for kind in (*HANDSHAKE, *JOINING, *STREAMING, m.Bye, m.Leave)),
        *(in_soak(kind, EVERYBODY) for kind in (*HANDSHAKE, *JOINING, m.Bye, m.Leave)),
        *((kind, EVERYBODY) for kind in GRANTING),
        *((kind, ("A", "B")) for kind in (m.Status, m.Ack, m.Block, m.Ask)),
    ],
)
def test_the_first_five_may_be_lost(tmp_path, kind, old):
    assert seconds_with_losses(tmp_path, kind, range(1, 6), old) < (3 if old else 1.5)


@pytest.mark.parametrize(
    "kind", [*(kind for kind in STREAMING if kind is not m.Parameters), m.Bundle]
)
def test_losing_one_costs_no_more_than_a_few_round_trips(tmp_path, kind):
    lossless = seconds_with_losses(tmp_path / "0", kind, [])
    # One is lost on every link. Two bundles that follow from each other can each cost a timeout.
    most = lossless + (0.08 if kind is m.Bundle else 0.04)
    # A short transfer has only two of Status.
    for number in (1, 2) if kind is m.Status else sampled((5, 4, 7), 3):
        assert seconds_with_losses(tmp_path / str(number), kind, [number]) < most
