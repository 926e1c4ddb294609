"""Datagrams and messages, from an application in front of a source to one behind the sink."""

import numpy as np
import pytest

from ncmad.protocol.source.datagrams import DatagramProducer
from ncmad.protocol.source.live import MessageProducer, PipeProducer
from support.applications import Reader, Receiver, Sender, Writer, live_sink
from support.network import Faults, Network
from support.sampling import in_soak

SLOT, PACKET = 0.001, 1280
CAPACITY = PACKET / SLOT  # of lc2-04, in bytes a second


def scene(folder, old=(), slot_time=SLOT, **settings):
    net = Network(folder, k=1024, packet_size=PACKET, **settings)
    net.old, receiver = old, Receiver(net)
    live_sink(net, receiver, Reader())
    net.phy(slot_time=slot_time)
    return net, receiver


def loaded(net, load, size, seconds):
    rate = load * CAPACITY / 2 / size
    senders = [Sender(net, name, size, rate, round(rate * seconds)) for name in "AB"]
    return [sender.start() for sender in senders]


@pytest.mark.parametrize("old", [(), ("phy",)])
@pytest.mark.parametrize("key", [None, bytes(32)])
def test_every_size_arrives_whole_and_in_order_on_a_bad_network(tmp_path, key, old):
    faults = Faults(loss=0.05, duplication=0.05, reordering=0.05, flips=0.01)
    net, receiver = scene(tmp_path, old, slot_time=0, key=key, faults=faults)
    source = net.source("A", producer=DatagramProducer())
    source.machine.queue_delay = 1
    sent = [net.random.randbytes(size) for size in (0, 1, 0, 1200, 1281, 65527, 0, 7)]
    for datagram in sent:  # before it has even connected
        source.machine.producer.take(datagram, 0)
    assert net.run(lambda: source.machine.totals()["entries"] == len(sent), 1.5)
    assert [datagram for datagram, _ in receiver.got["A"]] == sent
    assert source.told() == []


def test_a_light_load_waits_only_for_its_slots_beside_an_open_pipe(tmp_path):
    net, receiver = scene(tmp_path)
    Writer(net, "B", 10, ends=False)
    sender = Sender(net, "A", 100, 20, 40).start()
    net.run(seconds=2.5)
    delays = sender.delays(receiver)
    assert len(delays) == 40 and np.median(delays) < 2.6 * SLOT
    told = [delay for event in sender.node.kinds("delivered") for delay in event.fields["delays"]]
    assert told == pytest.approx(delays, abs=0.001)


@pytest.mark.parametrize("size", [100, 1470])
def test_nothing_is_dropped_below_capacity(tmp_path, size):
    net, receiver = scene(tmp_path)
    senders = loaded(net, 0.8, size, 1)
    net.run(seconds=1.1)
    for sender in senders:
        assert len(delays := sender.delays(receiver)) == len(sender.sent)
        assert max(delays) < 0.07


@pytest.mark.parametrize(("load", "size"), [(1.5, 1470), in_soak(1.5, 200), in_soak(5, 5000)])
def test_overload_is_dropped_at_the_inlet_and_the_channel_stays_full(tmp_path, load, size):
    net, receiver = scene(tmp_path)
    senders = loaded(net, load, size, 2)
    net.run(seconds=2)
    assert sum(map(len, receiver.got.values())) * size > 0.92 * CAPACITY * 2
    net.run(seconds=0.3)
    for sender in senders:
        assert max(delays := sender.delays(receiver)) < 0.23
        assert len(delays) + sender.node.machine.drops["overload"] == len(sender.sent)


def test_datagrams_pass_a_long_file_which_hardly_notices(tmp_path):
    net, receiver = scene(tmp_path)
    sender = Sender(net, "A", 100, 20, 40).start()
    started, path = net.now, net.file("long", 1500 * PACKET)
    assert net.finish(net.source("B", [path])) == [] and net.arrived("B", path)
    assert net.now - started < 1500 / 0.75 * SLOT / 0.9
    assert np.median(sender.delays(receiver)) < 8 * SLOT


@pytest.mark.parametrize("old", [(), ("phy",)])
@pytest.mark.parametrize("victim", ["sink", "phy"])
def test_a_restart_loses_only_datagrams_that_are_counted(tmp_path, victim, old):
    net, receiver = scene(tmp_path, old)
    sender = Sender(net, "A", 100, 50, 350).start()
    net.run(seconds=1.013)
    live_sink(net, receiver) if victim == "sink" else net.phy(slot_time=SLOT)
    net.run(seconds=6.5)
    delays, drops = sender.delays(receiver), sender.node.machine.drops
    assert len(delays) + drops["overload"] + drops["unconfirmed"] >= 350 >= len(delays) > 150
    assert sender.node.machine.totals()["entries"] <= len(delays)
    assert receiver.got["A"][-1][0] == sender.sent[-1][0] and delays[-1] < 0.05


def test_a_message_whose_acknowledgement_is_lost_with_its_stream_arrives_once(tmp_path):
    net, receiver = scene(tmp_path, old=("phy",))
    source = net.source("A", producer=MessageProducer())
    assert net.run(lambda: source.machine.producer.is_accepted, 1)
    net.on(
        source,
        net.now,
        lambda: source.machine.producer.send([b"one", b"two"], [net.now] * 2, net.now),
    )
    assert net.run(lambda: receiver.got, 1)
    net.phy(slot_time=SLOT)
    assert net.run(lambda: source.machine.totals()["entries"] == 2, 4)
    assert len(source.kinds("accepted")) == 2 or net.run(
        lambda: source.machine.producer.is_accepted, 1
    )
    assert [message for message, _ in receiver.got["A"]] == [b"one", b"two"]


@pytest.mark.parametrize(
    ("kind", "advice"), [(DatagramProducer, "--forward A=ADDR"), (PipeProducer, "--pipe A=PATH")]
)
def test_a_sink_without_an_outlet_refuses_at_once(tmp_path, kind, advice):
    net = Network(tmp_path)
    sink, _ = net.sink(), net.phy()
    [failure] = net.finish(net.source("A", producer=kind()), seconds=0.3)
    assert failure.startswith("the sink refused: it has no outlet") and advice in failure
    assert advice in sink.told()[0]


@pytest.mark.parametrize(("queue_delay", "held"), [(0.05, 0.05), (8, 8), (None, 3)])
def test_the_queue_delay_holds_before_the_sink_is_found(tmp_path, queue_delay, held):
    net = Network(tmp_path)
    source = net.source("A", producer=DatagramProducer(queue_delay)).machine
    source.producer.take(b"x", net.now)
    net.run(seconds=0.95 * held)
    assert not source.drops["overload"]
    net.run(seconds=0.35 * held)  # it looks four times in each such period
    assert source.drops["overload"] == 1


def test_a_source_that_stops_counts_all_that_it_holds(tmp_path):
    net, _ = scene(tmp_path)
    sender = Sender(net, "A", 1000, 4000, 4000).start()
    net.run(seconds=0.5)
    (source := sender.node.machine).producer.give_up()
    assert source.drops["stopped"] and source.drops["unconfirmed"]
    lost = sum(source.drops[reason] for reason in ("overload", "unconfirmed", "stopped"))
    assert source.totals()["entries"] + lost == len(sender.sent)
