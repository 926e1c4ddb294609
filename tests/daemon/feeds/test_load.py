"""Generated messages keep to their schedule, which pauses with the process."""

from ncmad.daemon.feeds.arrivals import Generated
from ncmad.daemon.feeds.load import LoadGenerator
from ncmad.protocol.source.machine import Source


def connected(rate):
    source = Source("A", lasting=True, producer=LoadGenerator(Generated(1, rate, 1000, False, 0)))
    source.connected = True
    return source


def test_a_suspension_makes_no_burst():
    source, queued = connected(4), []
    for now in (0, 0.5, 3600, 3600.25):
        source.producer.advance(now)
        queued.append(len(source.outbox))
    assert queued == [1, 3, 4, 5]


def test_messages_that_share_a_wake_up_count_from_when_each_was_due():
    source = connected(2**15)
    source.producer.advance(source.producer.advance(0))
    assert list(source.outbox.offered.values()) == [count / 2**15 for count in range(7)]
