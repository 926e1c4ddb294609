"""How sources share the channel: fair shares, fades, and what each decoder pays for links."""

import numpy as np
import pytest

from ncmad import Channel, limits, load_code
from ncmad.channel.region import face_rates
from ncmad.channel.trace import Trace
from ncmad.daemon.feeds.messages import MessageEntry
from support.applications import Receiver, Sender, live_sink
from support.network import Faults, Network
from support.processes import ROOT
from support.sampling import ALL_CASES, in_soak, sampled
from support.scenes import completes

SLOT, SIZE = 0.001, 64
NEAR_AND_FAR = Channel(["A", "B"], {"A": 0.6, "A+B": 0.3, "none": 0.1})
UNEVEN = Channel(["A", "B", "C"], {"A": 0.4, "A+B": 0.25, "B+C": 0.1, "A, C": 0.05, "none": 0.2})


def backlogged(folder, channel, packets, slot_time=0, delay=0.0002, **plan):
    net = Network(folder, channel=channel, faults=Faults(delay=delay), **{"k": 1024, **plan})
    names = net.channel.sources
    net.plan = type(net.plan)(**vars(net.plan) | {"expect": len(names), "channel": net.channel})
    net.sink(), net.phy(slot_time=slot_time)
    files = {name: net.file(name, packets * SIZE) for name in names}
    return net, files, [net.source(name, [path]) for name, path in files.items()]


def decoded(net, name):
    return sum(e.k for e in net.nodes["sink"].kinds("block") if e.source == name)


@pytest.mark.parametrize(
    "channel", sampled(["lc2-04", "erasure", "lc3-05", "lc2-09", "ring8", "ring16"], 2)
)
def test_files_take_hardly_more_slots_than_the_bound(tmp_path, channel):
    packets = 4096 if channel.startswith("ring") else 30_000
    net, *rest = backlogged(tmp_path, channel, packets, delay=0.001)
    assert completes(net, *rest)
    bound = net.channel.bound_slots([packets + 1] * len(net.channel.sources), 0)
    # A source alone has the shortest blocks in slots, and each can cost about one.
    assert (0.998 if channel == "erasure" else 0.999) < bound / net.nodes["phy"].machine.slots <= 1


@pytest.mark.parametrize(
    ("channel", "slot_time"),
    [
        ("lc3-05", 0), (NEAR_AND_FAR, 0), in_soak(UNEVEN, 0),
        in_soak("lc3-05", 1e-4), in_soak(NEAR_AND_FAR, 1e-4), (UNEVEN, 1e-4),
    ],
)  # fmt: skip
def test_backlogged_sources_get_max_min_fair_shares(tmp_path, channel, slot_time):
    k = 256 if slot_time and not ALL_CASES else 1024  # a clock makes each slot costly to run
    net, *_ = backlogged(tmp_path, channel, 60_000 * k // 1024, slot_time, k=k)
    sink = net.nodes["sink"].machine
    assert net.run(lambda: sink._context.slots > 80_000 * k / 1024)
    shares = np.array([decoded(net, name) for name in net.channel.sources])
    fair = face_rates(net.channel.mean_ranks, [1] * len(shares))
    # Only whole blocks are counted, so a share may be one block off when the count is taken.
    expected = pytest.approx((fair / fair.sum()).tolist(), rel=0.05, abs=k / shares.sum())
    assert (shares / shares.sum()).tolist() == expected
    assert shares.sum() / sink._context.slots > 0.9 * fair.sum()  # some blocks are still open


@pytest.mark.parametrize("delay", [in_soak(0.0002), 0.01])
@pytest.mark.parametrize("faded", [in_soak("A"), "B"])
def test_a_fade_costs_only_the_source_that_has_it(tmp_path, faded, delay):
    other = "B" if faded == "A" else "A"
    packets = 4000 if ALL_CASES else 1500
    fade = [other] * (packets + 1000)
    trace = Trace(["A", "B"], ["A+B"] * 300 + fade + ["A", "B", "A+B"] * 5000)
    net, files, sources = backlogged(tmp_path, trace, packets, SLOT, delay)
    assert net.finish(net.nodes[other]) == [] and not decoded(net, faded)
    assert net.nodes["phy"].machine.slots < 1.02 * (packets + 300) + 10 * delay / SLOT
    assert completes(net, files, sources) and not any(node.told() for node in net.nodes.values())


@pytest.mark.parametrize("dead", "AB")
def test_so_does_a_death_on_long_links_without_a_clock(tmp_path, dead):
    net, files, _ = backlogged(tmp_path, "lc2-04", 20_000, delay=0.01)
    assert net.run(lambda: decoded(net, "A") > 5000)
    net.kill(dead)
    (other,), since = set("AB") - {dead}, net.now
    assert net.finish(net.nodes[other]) == [] and net.arrived(other, files[other])
    # Half a second of it is waiting, in case it is only behind: a sender's budget is always full.
    assert net.now < since + 2.2


def test_the_sink_holds_no_more_during_a_long_fade(tmp_path):
    trace = Trace(["A", "B"], ["A+B"] * 100 + ["B"] * 40_000 + ["A"] * 1000)
    net, *_ = backlogged(tmp_path, trace, 39_000, SLOT / 10, k=64)
    sizes = []
    for _ in range(steps := 7 if ALL_CASES else 3):
        net.run(seconds=0.5)
        sizes.append(len(net.nodes["sink"].machine._uplink.blocks.by_handle))
    assert max(sizes) <= sizes[0] + 2 and decoded(net, "B") > 5000 * steps - 3000


def datagrams(folder, channel, delay=0.0002, k=1024):
    net = Network(folder, channel=channel, faults=Faults(delay=delay), k=k, packet_size=1280)
    live_sink(net, receiver := Receiver(net))
    net.phy(slot_time=SLOT)
    return net, receiver


@pytest.mark.parametrize(
    ("channel", "load", "size", "delay"),
    [
        in_soak("ring16", 0.15, 200, 0.0002),
        ("lc2-04", 0.6, 1200, 0.05),
        in_soak("lc3-05", 0.6, 200, 0.05),
    ],
)
def test_no_datagram_is_dropped_below_capacity(tmp_path, channel, load, size, delay):
    net, receiver = datagrams(tmp_path, channel, delay)
    names = net.channel.sources
    rate = load * float(net.channel.mean_ranks[-1]) * 1280 / SLOT / size / len(names)
    senders = [Sender(net, name, size, rate, round(rate * 3)) for name in names]
    assert net.run(lambda: all(each.node.machine.producer.is_accepted for each in senders), 2)
    for sender in senders:
        sender.start()
    net.run(seconds=3.1 + 10 * delay)
    for sender in senders:
        assert len(delays := sender.delays(receiver)) == round(rate * 3)
        # Two crossings, and up to two RTTs of shortfalls: 0.17 to 0.29 s on lc3-05, by the seed.
        assert np.mean(delays) < 0.03 + 6 * delay


@pytest.mark.parametrize(("load", "kept"), sampled([(0.4, 0.4), (0.2, 0.2), (1.5, 0.45)], 2))
def test_datagrams_share_slots_with_a_file(tmp_path, load, kept):
    """They get all that they need, up to the fair share of 0.5 packets a slot."""
    slots, k = (10_000, 1024) if ALL_CASES else (4000, 256)
    net, receiver = datagrams(tmp_path, "lc2-04", k=k)
    rate, sink = load * 1280 / SLOT / 1200, net.nodes["sink"]
    sender = Sender(net, "A", 1200, rate, 10**6).start()
    net.source("B", [net.file("b", slots * 1280)])
    net.run(seconds=slots * SLOT)
    carried = len(sender.delays(receiver)) * 1200 / 1280 / slots
    # At a load of 0.4, the last 70 to 90 ms are still on their way, which is 2% of the run.
    assert carried > 0.97 * kept and bool(sender.node.machine.drops["overload"]) == (load > kept)
    last = [event for event in sink.kinds("block") if event.source == "B"][-1]
    assert carried + decoded(net, "B") * SLOT / last.time > 0.88


@pytest.mark.parametrize(
    ("decoder", "own_code"),
    [*((decoder, False) for decoder in limits.DECODERS), ("inactivation", True)],
)
def test_every_decoder_and_code_pays_four_link_crossings(tmp_path, decoder, own_code):
    code = load_code(ROOT / "tests/stored/v1/code.json") if own_code else None
    count = 20 if ALL_CASES else 7

    def delay(link):
        settings = {"decoder": decoder, "code": code, "k": 1024, "packet_size": 1280}
        net = Network(tmp_path / str(link), faults=Faults(delay=link), **settings)
        net.sink(), net.phy(slot_time=SLOT)
        source = net.source("A", lasting=True)
        for number in range(count):
            entries = [MessageEntry(number, 10_000)]
            net.on(source, 1 + number, lambda e=entries: source.machine.offer(e, net.now))
        assert net.run(lambda: source.machine.tally.entries == count)
        return np.median([event.delay for event in source.kinds("delivered")])

    assert 3.7 * 0.03 < delay(0.0301) - delay(0.0001) < 4.4 * 0.03
