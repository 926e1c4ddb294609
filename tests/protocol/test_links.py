"""Rates on imperfect links, in virtual time, against what each link allows."""

import numpy as np
import pytest

from ncmad import Channel
from ncmad.daemon.virtual.link import Policer
from support.network import Faults, Network
from support.sampling import ALL_CASES, each_value_once, in_soak, sampled
from support.scenes import completes
from support.wires import Wire

PERFECT = Channel(["A"], {"A": 1})
HOPS = ("A", "phy"), ("phy", "sink")
PAYLOAD_SHARE = 1280 / 1351


def transfer(folder, sizes, wires, channel=PERFECT, slot_time=0, k=1024, **settings):
    net = Network(folder, channel=channel, k=k, packet_size=1280, expect=len(sizes), **settings)
    net.wires.update(wires)
    net.sink(), net.phy(slot_time=slot_time)
    files = {name: net.file(name, int(size)) for name, size in zip("ABC", sizes, strict=False)}
    return net, files, [net.source(name, [path]) for name, path in files.items()]


def megabits(net, files, sources):
    """The goodput of these files, from the first slot on."""
    assert completes(net, files, sources)
    seconds = net.now - net.nodes["sink"].kinds("start")[0].time
    return sum(path.stat().st_size for path in files.values()) * 8e-6 / seconds


def undisturbed(net):
    """Nobody was warned, and nobody had to connect twice."""
    joins = [event.fields["source"] for event in net.nodes["phy"].kinds("join")]
    told = [text for node in net.nodes.values() for text in node.told()]
    return not told and len(joins) == len(set(joins)) and len(net.nodes["sink"].kinds("phy")) == 1


def every_link(names, **settings):
    pairs = [(name, "phy") for name in (*names, "sink")]
    return {way: Wire(**settings) for pair in pairs for way in (pair, pair[::-1])}


@each_value_once
@pytest.mark.parametrize("hop", HOPS, ids="-".join)
@pytest.mark.parametrize("queue", [30e3, 20e6])
@pytest.mark.parametrize(("rate", "seconds"), [(1, 12), (10, 3), in_soak(100, 1), (1000, 0.4)])
def test_a_bottleneck_is_filled_and_not_overrun(tmp_path, hop, queue, rate, seconds):
    net, *rest = transfer(tmp_path, [rate * seconds / 8e-6], {hop: (wire := Wire(rate, queue))})
    assert megabits(net, *rest) > (0.85 if seconds < 1 else 0.93) * PAYLOAD_SHARE * rate
    assert wire.overflowed < 0.06 * wire.carried and undisturbed(net)


@pytest.mark.parametrize("hop", sampled(HOPS, 2), ids="-".join)
def test_a_deep_queue_stays_short(tmp_path, hop):
    net, *rest = transfer(tmp_path, [8e6], {hop: (wire := Wire(10, 5e6))})
    waits = []
    for step in range(600):
        net.at(0.01 * step, lambda: waits.append(wire.waiting(net.now)))
    assert completes(net, *rest)
    assert np.mean(waits) < 0.02 and max(waits) < 0.1


# With 30% lost in bursts, seeds give 0.39 to 0.46, and any change to a message draws anew.
@each_value_once
@pytest.mark.parametrize("bursts", [False, True])
@pytest.mark.parametrize(
    ("loss", "delay", "kept"),
    [(0.01, 0, 0.88), in_soak(0.05, 0.01, 0.75), (0.1, 0, 0.7), in_soak(0.3, 0, 0.38)],
)
def test_loss_costs_little_more_than_the_lost_packets(tmp_path, loss, delay, kept, bursts):
    def goodput(loss):
        wires = every_link("AB", megabits=50, queue=125e3, loss=loss, bursts=bursts)
        faults = Faults(delay=delay or 0.0002)
        net, *rest = transfer(tmp_path / str(loss), [5e6] * 2, wires, "lc2-04", faults=faults)
        rate = megabits(net, *rest)
        assert undisturbed(net)
        return rate

    assert goodput(loss) > kept * (goodput(0) if delay else PAYLOAD_SHARE * 50)


@pytest.mark.parametrize("k", [in_soak(128), 1024])
def test_a_slow_source_does_not_set_the_pace(tmp_path, k):
    def goodput(sizes):
        wires = {("A", "phy"): Wire(10, 250e3), ("B", "phy"): Wire(1, 500e3)}
        net, files, sources = transfer(tmp_path / str(len(sizes)), sizes, wires, "lc2-04", k=k)
        rate = megabits(net, {"A": files["A"]}, sources[:1])
        assert completes(net, files, sources) and undisturbed(net)
        return rate, net.now

    (alone, _), (beside, end) = goodput([4e6]), goodput([4e6, 6e5])
    assert beside > 0.6 * alone and end < 1.2 * 4.8 / (0.6 * PAYLOAD_SHARE)


@pytest.mark.parametrize("hop", [in_soak(HOPS[0]), HOPS[1]], ids="-".join)
@pytest.mark.parametrize("queue", [in_soak(30e3), 5e6])
def test_a_changing_rate_is_followed(tmp_path, hop, queue):
    net, *rest = transfer(tmp_path, [30e6], {hop: (wire := Wire(50, queue))})
    net.run(seconds=1)
    for wire.megabits in (5, 50):
        net.run(seconds=2.5)
        carried, overflowed = wire.carried, wire.overflowed
        net.run(seconds=0.5)
        assert (wire.carried - carried) * 1351 * 8e-6 > 0.85 * 0.5 * wire.megabits
        assert wire.waiting(net.now) < 0.08 and wire.overflowed - overflowed < 60
    assert completes(net, *rest) and undisturbed(net)


@pytest.mark.parametrize("victim", ["A", "phy", "sink"])
def test_a_reconnection_keeps_a_blocks_progress(tmp_path, victim):
    net, files, (source,) = transfer(tmp_path, [1.2e6], {HOPS[0]: Wire(10, 30e3)})
    assert net.run(lambda: source.machine.packets_sent > 800)
    net.nodes[victim].cut_until = back = net.now + 5
    assert completes(net, files, [source])
    assert len(net.nodes["phy"].kinds("join")) == 2
    # What was in the two hops' windows is lost, each about 0.15 s of the link. With the moment of
    # the cut, that varies from 200 to 390 packets.
    assert source.machine.packets_sent < 1.2e6 / 1280 + 400 and net.now < back + 1


@each_value_once
@pytest.mark.parametrize(("hop", "name"), [(HOPS[0], "from source A"), (HOPS[1], "to the sink")])
@pytest.mark.parametrize("rate", [5, 12.5, in_soak(20)])
def test_a_link_that_cannot_carry_the_clock_is_named(tmp_path, hop, name, rate):
    net, *rest = transfer(tmp_path, [3e6], {hop: Wire(rate, 100e3)}, slot_time=0.001)
    assert completes(net, *rest)
    phy = net.nodes["phy"]
    totals = phy.machine.totals()
    if rate > 1351 * 8e-3:
        assert not phy.told() and not totals["slow_link_slots"]
        assert totals["idle_slots"] < 0.01 * totals["slots"]
    else:
        [warning] = phy.kinds("slow_link")
        assert f"the link {name} carries only" in warning.text and warning.time < 2.5
        assert warning.fields["rate"] * 8e-6 == pytest.approx(rate, rel=0.15)
        assert totals["slow_link_slots"] > 0.8 * totals["idle_slots"] > 0.3 * totals["slots"]


def test_a_block_that_began_beside_a_slow_sources_does_not_wait_for_it(tmp_path):
    for seed in range(3):
        wires = {("A", "phy"): Wire(50, 125e3), ("B", "phy"): Wire(1, 500e3)}
        net, *_ = transfer(tmp_path / str(seed), [2e6, 2e6], wires, "lc2-04", seed=seed)
        assert net.finish(net.nodes["A"], seconds=2.5) == []


def count_packets(net, hop):
    """The sizes of the bursts of packets that are sent on that hop from now on."""
    counts = []

    def tap(sender, address, datagrams):
        counts.append(len(datagrams) * ((sender, address) == hop and datagrams.shape[1] > 1280))
        return datagrams

    net.tap = tap
    return counts


def share_of(net, rate, seconds=1):
    """Runs for a while, and gives the share of the rate that got through both hops as packets."""
    wire, sent = net.wires[HOPS[1]], count_packets(net, HOPS[1])

    def dropped():
        return wire.overflowed + (wire.policer.dropped if wire.policer else 0)

    before = dropped()
    net.run(seconds=seconds)
    return (sum(sent) - (dropped() - before)) * 1351 * 8e-6 / seconds / rate


def policer(rate, seconds):
    return Policer(rate, max(rate * seconds / 8e-6, 15e3))


@each_value_once
@pytest.mark.parametrize(("hop", "bucket"), [(HOPS[0], 1), (HOPS[1], 0.01)])
@pytest.mark.parametrize(("rate", "seconds"), [(2, 16), in_soak(20, 5), (200, 1.5)])
def test_a_policer_is_filled_and_not_flooded(tmp_path, hop, bucket, rate, seconds):
    limit, size = policer(rate, bucket), rate * seconds / 8e-6
    net, *rest = transfer(tmp_path, [size], {hop: Wire(policer=limit)})
    sent = count_packets(net, hop)
    assert megabits(net, *rest) > 0.8 * PAYLOAD_SHARE * rate and undisturbed(net)
    assert sum(sent) < 1.3 * size / 1280


@pytest.mark.parametrize("rate", [2, in_soak(20)])
def test_a_policer_leaves_a_quarter_to_a_flow_that_waits_after_each_loss(tmp_path, rate):
    limit, taken = policer(rate, 1), []
    net, *_ = transfer(tmp_path, [rate * 12 / 8e-6], {HOPS[0]: Wire(policer=limit)})
    for timeout in range(40):  # as TCP on a LAN: all the tokens at once, then a timeout
        net.at(2 + 0.207 * timeout, lambda: taken.append(limit.admit(10**6, 1514, net.now)))
    net.run(seconds=2 + 0.207 * 40)
    assert 0.25 < sum(taken) * 1514 * 8e-6 / (0.207 * 40) / rate < 0.6 and undisturbed(net)


def test_two_sources_share_one_policer(tmp_path):
    limit = policer(20, 0.1)
    wires = {(name, "phy"): Wire(policer=limit) for name in "AB"}
    sizes = [6e6 if ALL_CASES else 3e6] * 2
    net, files, sources = transfer(tmp_path, sizes, wires, Channel(["A", "B"], {"A+B": 1}))
    assert megabits(net, files, sources) > 0.5 * 20 and undisturbed(net)
    assert limit.dropped < 0.3 * limit.passed


@each_value_once
@pytest.mark.parametrize("hop", HOPS, ids="-".join)
@pytest.mark.parametrize("both_ways", [False, True])
def test_a_step_of_the_delay_is_followed_within_two_seconds(tmp_path, hop, both_ways):
    wires = {hop: Wire(20, 250e3, delay=0.005), hop[::-1]: Wire(delay=0.005)}
    net, *_ = transfer(tmp_path, [18e6], wires)
    net.run(seconds=1)
    for delay in (0.025, 0.005):
        for way in (hop, hop[::-1])[: 1 + both_ways]:
            wires[way].delay = delay
        net.run(seconds=1)
        assert share_of(net, 20) > 0.8 and share_of(net, 20, 0.5) > 0.8
    assert undisturbed(net)


@each_value_once
@pytest.mark.parametrize("hop", HOPS, ids="-".join)
@pytest.mark.parametrize("queue", [30e3, in_soak(5e6), None], ids=["shallow", "deep", "policer"])
def test_a_step_of_the_rate_is_followed_within_two_seconds(tmp_path, hop, queue):
    wire = Wire(40, queue) if queue else Wire(policer=policer(40, 0.01))
    net, *_ = transfer(tmp_path, [25e6], {hop: wire})
    net.run(seconds=1)
    for rate in (4, 40):
        (wire.policer or wire).megabits = rate
        net.run(seconds=1.75)
        # Half a second behind a policer gives 0.75 to 0.88, by how much of it is a hold.
        assert share_of(net, rate, 0.5) > (0.8 if queue else 0.7)
    assert undisturbed(net)


@each_value_once
@pytest.mark.parametrize("host", ["phy", "sink"])
@pytest.mark.parametrize("step", [-1, in_soak(0.01), 1])
def test_a_step_of_the_wall_clock_is_survived(tmp_path, host, step):
    """Our sockets discard the stamps that a step falsifies, but a released peer's do not."""
    net, *_ = transfer(tmp_path, [10e6], {hop: Wire(20, 250e3) for hop in HOPS})
    net.run(seconds=1)
    net.nodes[host].machine.waited = step
    net.run(seconds=0.02)
    net.nodes[host].machine.waited = 0
    net.run(seconds=1)
    assert share_of(net, 20) > 0.8 and undisturbed(net)
