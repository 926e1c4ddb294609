"""Message delay in virtual time, in slots of 1 ms."""

import random

import numpy as np
import pytest

from ncmad import Channel
from ncmad.channel.trace import Trace
from ncmad.daemon.feeds.messages import MessageEntry
from ncmad.protocol.wire import messages as m
from support.network import Faults, Network
from support.sampling import in_soak
from support.scenes import completes, control, started

SLOT = 0.001


def sent(
    folder,
    size,
    rate,
    count,
    link=0.00005,
    loss=0,
    channel="lc2-04",
    slot=SLOT,
    seed=0,
    old=(),
    **plan,
):
    """Poisson arrivals at every source. Returns the network, and the `delivered` events' fields."""
    faults = Faults(loss=loss, delay=link, job_time=0.00005)
    net = Network(folder, seed, channel, faults, **{"k": 1024, "packet_size": 1280, **plan})
    net.old = old
    net.sink(), net.phy(slot_time=slot)
    sources = [net.source(name, lasting=True) for name in net.channel.sources]
    assert net.run(lambda: all(source.machine.connected for source in sources))
    for source in sources:
        chance, at = random.Random(f"{seed} {source.address}"), net.now + 0.3
        for number in range(count):
            at += chance.expovariate(rate)
            entries = [MessageEntry(number, size)]
            net.on(source, at, lambda s=source.machine, e=entries: s.offer(e, net.now))
    assert net.run(lambda: all(source.machine.tally.entries == count for source in sources))
    assert not any(node.told() for node in net.nodes.values())
    return net, [event.fields for source in sources for event in source.kinds("delivered")]


def mean_slots(delivered):
    return np.mean([fields["delay"] for fields in delivered]) / SLOT


@pytest.mark.parametrize(
    ("size", "rate", "count", "link", "most"),
    [
        (10_000, 6.25, 60, 0, 13.5),
        (10_000, 31.25, 150, 0, 23),
        in_soak(10_000, 50, 300, 0, 52),
        (10_000, 6.25, 60, 0.01, 55),
        (100, 20, 60, 0, 2.5),
        in_soak(1500, 150, 300, 0, 12),
        in_soak(60_000, 1, 15, 0, 72),
    ],
)
def test_mean_delay(tmp_path, size, rate, count, link, most):
    _, delivered = sent(tmp_path, size, rate, count, link or 0.00005)
    assert mean_slots(delivered) < most


@pytest.mark.parametrize("size", [100, 10_000, in_soak(150_000)])
def test_it_grows_by_four_link_delays(tmp_path, size):
    def delay(link):
        _, delivered = sent(
            tmp_path / str(link), size, 1, 12, link, channel=Channel(["A"], {"A": 1})
        )
        assert np.mean([each["in_links"] for each in delivered]) == pytest.approx(
            4 * link, rel=0.02
        )
        return np.median([each["delay"] for each in delivered])

    base = delay(0.0001)
    for link in (0.002, 0.01, 0.05):
        assert 3.5 * link < delay(link) - base < 4.6 * link


@pytest.mark.parametrize(
    ("size", "rate", "link"),
    [
        in_soak(100, 20, 0),
        in_soak(10_000, 6.25, 0),
        (10_000, 31.25, 0),
        in_soak(10_000, 6.25, 0.01),
    ],
)
def test_loss_less_than_doubles_it(tmp_path, size, rate, link):
    lossless, lossy = (
        mean_slots(sent(tmp_path / str(loss), size, rate, 80, link or 0.00005, loss)[1])
        for loss in (0, 0.05)
    )
    assert lossy < 1.6 * lossless


@pytest.mark.parametrize(("channel", "most"), [("erasure", 11), in_soak("lc3-05", 22), ("lc4", 24)])
def test_other_channels(tmp_path, channel, most):
    assert mean_slots(sent(tmp_path, 10_000, 4, 25, channel=channel)[1]) < most


def test_without_a_clock_a_message_takes_about_one_round_trip(tmp_path):
    _, delivered = sent(tmp_path, 10_000, 5, 30, 0.005, slot=0)
    assert mean_slots(delivered) < 1.3 * 4 * 5


def test_overload_fills_the_channel(tmp_path):
    net, _ = sent(tmp_path, 10_000, 150, 150)
    assert 2 * 150 * 10_000 / 1280 / net.nodes["phy"].machine.slots > 0.93


def test_a_trace_advances_while_nobody_sends(tmp_path):
    """Half of the messages meet an outage of 500 slots, and wait out half of it."""
    net, delivered = sent(tmp_path, 100, 3, 100, channel=Trace(["A"], ["A"] * 500 + ["none"] * 500))
    assert 100 < mean_slots(delivered) < 160
    phy, sink = (net.nodes[name].machine.totals() for name in ("phy", "sink"))
    assert phy["slots"] == sink["slots"] > 25_000 and not phy["idle_slots"]
    waits = [(each["slot"] % 1000, each["slots"]) for each in delivered]
    assert all(
        slots < 6 if at < 495 else slots >= 999 - at
        for at, slots in waits
        if not 495 <= at <= 500 and at > 10
    )


@pytest.mark.parametrize("old", [["A"], ["phy"], ["sink"]])
def test_old_peers_still_negotiate_each_block(tmp_path, old):
    net, delivered = sent(tmp_path, 10_000, 6.25, 20, old=old)
    editions = {(e.fields["source"], e.fields["edition"]) for e in net.nodes["sink"].kinds("block")}
    assert ("A", 2) not in editions and (("B", 2) in editions) == (old == ["A"])
    assert mean_slots(delivered) < 30


def test_messages_pass_a_long_file_that_keeps_most_of_its_slots(tmp_path):
    net = Network(tmp_path, k=1024, packet_size=1280)
    net.sink(), net.phy(slot_time=SLOT)
    talker, mover = (
        net.source("A", lasting=True),
        net.source("B", [path := net.file("b", 3_000_000)]),
    )
    for number in range(55):
        entries = [MessageEntry(number, 100)]
        net.on(talker, 0.5 + 0.05 * number, lambda e=entries: talker.machine.offer(e, net.now))
    assert completes(net, {"B": path}, [mover])
    assert np.median([event.fields["delay"] for event in talker.kinds("delivered")]) < 0.009
    assert net.nodes["phy"].machine.slots < 1.1 * 3_000_000 / 1280 / 0.75


@pytest.mark.parametrize("kind", [m.Announce, m.Slots, m.Schedule])
@pytest.mark.parametrize("victim", ["A", "phy", "sink"])
def test_a_block_that_is_cut_off_on_its_way_is_sent_again(tmp_path, kind, victim):
    net, files, sources = started(tmp_path, [2000, 3000])
    net.phy(slot_time=SLOT)
    cuts = []

    def cut_once(sender, address, datagrams):
        if not cuts and kind in map(type, control(datagrams)):
            cuts.append(net.now + 4)
            net.nodes[victim].cut_until = cuts[0]
        return datagrams

    net.tap = cut_once
    assert completes(net, files, sources) and net.now < cuts[0] + 1
