"""A stream arrives without a gap or a repeat, or both sides say that it did not."""

import math

import pytest

from ncmad.limits import MAX_ABSENCE_SECONDS
from support.applications import Reader, Receiver, Sender, Writer, live_sink
from support.network import Faults, Network
from support.sampling import each_value_once
from support.scenes import progressed

SIZE = 200_000


def scene(folder, old=(), slot_time=0, **settings):
    net = Network(folder, **settings)
    net.old, reader = old, Reader()
    sink = live_sink(net, reader=reader)
    net.phy(slot_time=slot_time)
    return net, sink, reader


@each_value_once
@pytest.mark.parametrize("old", [(), ("phy",)])
@pytest.mark.parametrize("size", [0, 1, SIZE])
def test_a_stream_arrives_on_a_bad_network(tmp_path, size, old):
    faults = Faults(loss=0.1, duplication=0.05, reordering=0.05, flips=0.01)
    net, sink, reader = scene(tmp_path, old, faults=faults)
    writer = Writer(net, "A", size)
    assert net.finish(writer.node, seconds=12 if old else 3) == []
    assert (reader.streams, reader.ends) == ([writer.data], [True])
    assert sum(event.fields["bytes"] for event in sink.kinds("stored")) == size
    assert net.nodes["phy"].machine.slots < size / 64 / 0.75 / 0.68 + 150


@each_value_once
@pytest.mark.parametrize("old", [(), ("phy",)])
@pytest.mark.parametrize("at", [1, SIZE // 2, SIZE - 7000])
def test_it_goes_on_across_a_restart_of_the_phy(tmp_path, at, old):
    net, sink, reader = scene(tmp_path, old, slot_time=1e-4)
    writer = Writer(net, "A", SIZE)
    assert net.run(lambda: reader.streams and len(reader.streams[0]) >= at)
    net.phy(slot_time=1e-4)
    assert net.finish(writer.node, seconds=5) == []
    assert (reader.streams, reader.ends, sink.told()) == ([writer.data], [True], [])


@pytest.mark.parametrize("idle", [False, True])
def test_a_restart_of_the_sink_ends_it_and_both_say_so(tmp_path, idle):
    net, _, reader = scene(tmp_path, slot_time=1e-4)
    writer = Writer(net, "A", SIZE, ends=False)
    assert net.run(progressed(writer.node, SIZE - 1 if idle else 1000))
    sink = live_sink(net, reader=(second := Reader()))
    [failure] = net.finish(writer.node, seconds=4.5)
    assert "a gap or a repeat" in failure and "a gap or a repeat" in sink.told()[0]
    assert writer.data.startswith(reader.streams[0]) and second.streams == []


def test_a_restart_of_the_sink_before_any_data_does_no_harm(tmp_path):
    net, _, _ = scene(tmp_path)
    writer = Writer(net, "A", 0, ends=False)
    net.run(seconds=1)
    live_sink(net, reader=(reader := Reader()))
    net.run(seconds=5)
    writer.data, writer.ends = b"late", True
    assert net.finish(writer.node, seconds=0.1) == [] and reader.streams == [b"late"]


def test_a_source_that_restarts_is_refused_once_and_the_output_is_closed(tmp_path):
    net, sink, reader = scene(tmp_path, slot_time=1e-4)
    assert net.run(progressed(Writer(net, "A", SIZE).node, 1000))
    [failure] = net.finish(Writer(net, "A", SIZE).node, seconds=4)
    assert "the source restarted" in failure and "the source restarted" in sink.told()[0]
    assert reader.ends == [False]
    third = Writer(net, "A", 5000)
    assert net.finish(third.node, seconds=1) == []
    assert reader.streams[1:] == [third.data] and reader.ends == [False, True]


@pytest.mark.parametrize(("says_bye", "seconds"), [(True, 0.5), (False, MAX_ABSENCE_SECONDS + 1)])
def test_the_reader_is_not_left_waiting_for_a_source_that_is_gone(tmp_path, says_bye, seconds):
    net, sink, reader = scene(tmp_path)
    writer = Writer(net, "A", 5000, ends=False)
    assert net.run(progressed(writer.node, 4999))
    writer.node.machine.finished = True if says_bye else net.kill("A")
    assert net.run(sink.told, seconds) and reader.ends == [False]
    assert sink.told() == ["source A left after 5000 bytes; its stream is incomplete"]


def test_a_reader_that_leaves_fails_the_source(tmp_path):
    net, _, reader = scene(tmp_path)
    reader.fails_at = 10_000
    assert net.finish(Writer(net, "A", SIZE).node, seconds=1) == [
        "the sink refused: the reader has closed it"
    ]
    assert reader.ends == [False]


def test_a_slow_reader_slows_its_own_source_and_no_other(tmp_path):
    net = Network(tmp_path, channel="lc3-03")
    reader, receiver = Reader(), Receiver(net)
    sink = live_sink(net, receiver, reader)
    net.phy(slot_time=0.001)
    writer = Writer(net, "A", SIZE, timeout=5)
    writer.node.machine.producer.waits_for_reader = True
    assert net.run(progressed(writer.node, 1000))
    stream = sink.machine._roster.streams["A"]
    sink.machine.submit(stream.queue, int, lambda *_: None)
    sink.queues[stream.queue] = net.now + 10  # as if a write took that long
    sender, path = Sender(net, "C", 30, 10, 20).start(), net.file("b", 2000 * 64)
    started, alone = net.now, net.channel.capacity["B"]
    assert net.finish(net.source("B", [path])) == []
    assert net.now - started < (2000 / alone + 10 * 64 / alone) * 0.001 * 1.1
    assert len(delays := sender.delays(receiver)) == 20 and max(delays) < 0.1
    assert len(reader.streams[0]) < 10_000
    assert net.finish(writer.node) == [] and reader.streams == [writer.data]


@pytest.mark.parametrize(
    ("away", "timeout", "old"),
    [("phy", 100, ()), ("A", 100, ()), ("phy", math.inf, ()), ("phy", 100, ("phy",))],
)
def test_it_outlasts_an_outage_as_long_as_its_source_does(tmp_path, away, timeout, old):
    net, sink, reader = scene(tmp_path, old, slot_time=1e-4)
    writer = Writer(net, "A", SIZE, timeout=timeout)
    assert net.run(progressed(writer.node, 1000))
    net.nodes[away].cut_until = net.now + 90
    assert net.finish(writer.node, seconds=93) == []
    assert (reader.streams, reader.ends, sink.told()) == ([writer.data], [True], [])


def test_a_phy_that_stays_away_is_named_and_not_the_source(tmp_path):
    net, sink, reader = scene(tmp_path)
    writer = Writer(net, "A", 5000, ends=False, timeout=70)
    assert net.run(progressed(writer.node, 4999))
    net.kill("phy")
    assert net.finish(writer.node) == ["timed out after 70 s: the phy has stopped answering"]
    assert not reader.ends and net.run(sink.told, 3) and reader.ends == [False]
    assert sink.told() == ["the phy stayed away; source A's stream is incomplete at 5000 bytes"]
