"""A path that drops long datagrams is named, and one that carries the packets carries control."""

import numpy as np
import pytest

from ncmad.protocol.wire.datagrams import BASE_DATAGRAM, DatagramKind
from support.applications import Reader, Receiver, Sender, Writer, live_sink
from support.network import Faults, Network
from support.sampling import each_value_once, in_soak
from support.scenes import completes, progressed, started

HOPS = {"phy": "from this source to the phy", "sink": "from the phy to the sink"}
IP_AND_UDP = 28


def narrow(net, mtu, hop=None):
    def tap(_, receiver, datagrams):
        is_dropped = hop in (None, receiver) and datagrams.shape[1] + IP_AND_UDP > mtu
        return None if is_dropped else datagrams

    net.tap = tap


def advice(hop, size):
    return (
        f"the link {HOPS[hop]} drops long datagrams, as its MTU is too small; "
        f"give the sink --packet-size {size}"
    )


def start(net, kind, slot_time=0.001, **settings):
    live_sink(net, Receiver(net), Reader()), net.phy(slot_time=slot_time)
    if kind == "file":
        return net.source("A", [net.file("a", 100_000)], **settings)
    if kind == "pipe":
        return Writer(net, "A", 100_000, **settings).node
    return Sender(net, "A", 200, 20, 1000, **settings).node


@each_value_once
@pytest.mark.parametrize("slot_time", [0.001, 0])
@pytest.mark.parametrize("kind", ["file", "pipe", "datagrams"])
@pytest.mark.parametrize("hop", HOPS)
def test_the_hop_is_named_with_a_size_that_fits(tmp_path, hop, kind, slot_time):
    narrow(net := Network(tmp_path, packet_size=1280), 1280, hop)
    source = start(net, kind, slot_time)
    assert net.run(source.told, 6)
    net.run(seconds=2)
    assert source.told() == [advice(hop, 1200)]
    assert net.nodes["phy"].told() == [advice(hop, 1200)] * (hop == "sink")


@pytest.mark.parametrize(
    ("size", "mtu", "key", "fitting"),
    [(1280, 576, None, 496), (1280, 1300, bytes(32), 1216), (8000, 1500, None, 1424)],
)
def test_the_size_that_is_named_works_on_both_hops(tmp_path, size, mtu, key, fitting):
    narrow(net := Network(tmp_path, packet_size=size, key=key), mtu)
    assert net.finish(start(net, "file", timeout=8)) == [
        f"timed out after 8 s: {advice('phy', fitting)}"
    ]
    narrow(net := Network(tmp_path, packet_size=fitting, key=key), mtu)
    assert net.finish(source := start(net, "file"), seconds=1) == [] and not source.told()


def test_a_pipe_does_not_take_it_for_a_slow_reader(tmp_path):
    narrow(net := Network(tmp_path, packet_size=1280), 1280, "sink")
    source = start(net, "pipe", timeout=3)
    source.machine.producer.waits_for_reader = True
    assert net.finish(source, seconds=9) == [f"timed out after 3 s: {advice('sink', 1200)}"]


@pytest.mark.parametrize("hop", HOPS)
def test_a_path_that_narrows_and_widens_again(tmp_path, hop):
    net = Network(tmp_path, packet_size=1280)
    source = start(net, "file", slot_time=0.01)
    assert net.run(lambda: source.machine.packets_sent > 10)
    narrow(net, 1000, hop)
    assert net.run(source.told, 6) and source.told() == [advice(hop, 928)]
    narrow(net, 1500)
    assert net.finish(source, seconds=5) == []
    [event] = source.kinds("recovered")
    assert event.text == f"the link {HOPS[hop]} carries the packets again"


@each_value_once
@pytest.mark.parametrize("size", [1280, 4000])
@pytest.mark.parametrize("seed", range(3))
def test_loss_and_outages_are_not_taken_for_one(tmp_path, seed, size):
    faults = Faults(loss=0.3, reordering=0.05)
    net, files, sources = started(tmp_path, [600_000], seed=seed, packet_size=size, faults=faults)
    assert net.run(progressed(sources[0], 50_000))
    net.nodes["phy"].cut_until = net.now + 1.5
    assert completes(net, files, sources) and net.now < 20
    assert not [event for node in net.nodes.values() for event in node.kinds("small_mtu")]


def test_a_live_source_behind_a_version_1_phy_at_least_asks(tmp_path):
    narrow(net := Network(tmp_path, packet_size=1280), 1280, "phy")
    net.old = ("phy",)
    assert net.run((source := start(net, "datagrams")).told, 11) and "MTU" in source.told()[0]


@pytest.mark.parametrize("size", [16, in_soak(600), in_soak(1280)])
@pytest.mark.parametrize("loss", [0, in_soak(0.1)])
def test_control_is_no_longer_than_the_packets(tmp_path, size, loss):
    """Many files are held, many blocks are open, and an outage lets messages pile up."""
    net = Network(tmp_path, channel="lc4", packet_size=size, k=16, faults=Faults(loss=loss))
    widest = np.zeros(len(DatagramKind), int)

    def tap(_, __, datagrams):
        widest[datagrams[0, 3]] = max(widest[datagrams[0, 3]], datagrams.shape[1])
        return datagrams

    net.tap = tap
    net.sink(), (phy := net.phy(slot_time=2e-4))
    paths = [net.file(f"tree/{n:03}", 30) for n in range(150)] + [net.file("tree/z", size * 600)]
    first = net.source("A", [tmp_path / "tree"])
    assert net.run(lambda: first.machine.tally.entries >= 150)
    net.stop(first)
    sources = [net.source("A", [tmp_path / "tree"])]
    sources += [net.source(name, [paths[-1]]) for name in "BCD"]
    assert net.run(progressed(sources[1], size * 100))
    phy.cut_until = net.now + 0.3
    assert net.finish(*sources, seconds=5) == [] and net.arrived("D", paths[-1])
    assert widest[DatagramKind.CONTROL] <= max(BASE_DATAGRAM, widest[DatagramKind.OUTPUT])
