"""IP packets between the sources' devices and the sink's, on the simulated network."""

import random
from ipaddress import ip_address, ip_network

import numpy as np
import pytest

from ncmad.daemon.virtual.link import Link
from ncmad.errors import InputError
from ncmad.protocol.sink.routes import Routes
from ncmad.protocol.source import packets as producer
from ncmad.protocol.wire.datagrams import DatagramKind
from ncmad.protocol.wire.features import FEATURES, IP
from ncmad.protocol.wire.protection import protection_for
from support.ip import MALFORMED, SINK, SINK6, Cubic, Ping, Tunnel, number_of, packet
from support.network import Faults
from support.sampling import in_soak

A, A6, B = "10.77.0.2", "fd77::2", "10.77.0.3"
SIZES = 48, 100, 1204, 1280, 1500, 9000, 65535, 60


def slots_used(net):
    totals = net.nodes["phy"].machine.totals()
    return totals["slots"] - totals["idle_slots"] - totals["paused_slots"]


@pytest.mark.parametrize(
    ("slot_time", "packet_size", "key"), [(0, 1280, None), (0.001, 1280, bytes(32)), (0, 200, None)]
)
def test_every_size_crosses_in_both_directions(tmp_path, slot_time, packet_size, key):
    net = Tunnel(tmp_path, slot_time=slot_time, packet_size=packet_size, key=key).connect()
    seen = []
    net.tap = lambda _, __, datagrams: seen.append(datagrams.tobytes()) or datagrams
    for near, far in ((A, SINK), (A6, SINK6)):
        net.got.clear()
        net.put("A", *(up := [packet(near, far, size) for size in SIZES]))
        net.put("sink", *(down := [packet(far, near, size) for size in SIZES]))
        net.run(seconds=0.2)
        assert (net.got["sink"], net.got["A"], net.got["B"]) == (up, down, [])
    assert any(down[0] in each for each in seen) == (key is None)
    assert net.largest_datagram <= max(548, packet_size + 42)
    assert net.nodes["A"].machine.totals()["bytes"] == 2 * sum(SIZES)
    assert not any(node.told() or +node.machine.drops for node in net.nodes.values())


def test_a_bad_network_loses_only_returns_and_repeats_nothing(tmp_path):
    faults = Faults(loss=0.05, duplication=0.05, reordering=0.05, flips=0.01)
    net = Tunnel(tmp_path, faults=faults).connect()
    up, down = (
        [packet(*ends, 900, number=n) for n in range(100)] for ends in ((A, SINK), (SINK, A))
    )
    for at in range(100):
        net.put("A", up[at])
        net.put("sink", down[at])
        net.run(seconds=0.004)
    net.run(seconds=0.2)
    assert net.got["sink"] == up
    assert 75 < len(net.got["A"]) == len(set(net.got["A"]) & set(down)) < 100


def test_the_return_path_takes_two_links_and_no_slot(tmp_path):
    net = Tunnel(tmp_path, faults=Faults(delay=0.01)).connect()
    net.run(seconds=0.1)
    before, started = slots_used(net), net.now
    net.put("sink", packet(SINK, B))
    assert net.run(lambda: net.got["B"], 1) and net.now - started == pytest.approx(0.02, abs=1e-4)
    assert slots_used(net) == before


def test_small_packets_share_a_coded_packet(tmp_path):
    net = Tunnel(tmp_path).connect()
    net.put("A", *(packet(A, SINK, 52, port) for port in range(100)))
    assert net.run(lambda: len(net.got["sink"]) == 100, 0.02)
    assert net.nodes["sink"].kinds("block")[-1].k == 5


def test_routes_agree_with_a_search_of_all_prefixes():
    chance = random.Random(3)
    for base, bits in ((ip_address("10.0.0.0"), 32), (ip_address("fd00::"), 128)):
        lengths = [chance.randint(bits - 7, bits) for _ in range(30)]
        owners = {
            ip_network((base + chance.randrange(512), length), strict=False): chance.choice("abc")
            for length in lengths
        }
        routes = Routes((name, prefix) for prefix, name in owners.items())
        for address in (base + at for at in range(600)):
            covering = [prefix for prefix in owners if address in prefix]
            longest = max(covering, key=lambda prefix: prefix.prefixlen, default=None)
            assert routes.owner(address.packed) == owners.get(longest)
    with pytest.raises(InputError, match=r"10\.0\.0\.0/8 is given to two sources"):
        Routes((name, ip_network("10.0.0.0/8")) for name in "AB")


def test_the_longest_prefix_decides_both_ways(tmp_path):
    net = Tunnel(tmp_path).connect([("a", "0.0.0.0/0"), ("B", "10.77.0.3/32")])
    net.put("A", own := packet("192.0.2.9", SINK), packet(B, SINK), packet(A6, SINK6))
    net.put("B", packet(A, SINK), packet("fe80::1", "ff02::2"))
    net.put("sink", to_a := packet(SINK, "192.0.2.9"), to_b := packet(SINK, B), packet(SINK6, A6))
    net.run(seconds=0.05)
    assert net.got == {"sink": [own], "A": [to_a], "B": [to_b]}
    assert net.drops("sink") == {"spoofed": 3, "link_local": 1, "no_route": 1}
    assert [(each.source, each.bytes) for each in net.nodes["sink"].kinds("stored")] == [("A", 100)]


def test_malformed_packets_from_a_device_are_counted(tmp_path):
    net = Tunnel(tmp_path).connect()
    net.put("A", *MALFORMED.values(), up := packet(A, SINK))
    net.put("sink", *MALFORMED.values(), down := packet(SINK, A))
    net.run(seconds=0.02)
    assert net.got == {"sink": [up], "A": [down]}
    assert net.drops("A") == net.drops("sink") == {"bad_packet": len(MALFORMED)}


def test_malformed_packets_from_a_source_are_counted(tmp_path, monkeypatch):
    net, header = Tunnel(tmp_path).connect(), producer.read_header(packet(A, SINK))
    monkeypatch.setattr(producer, "read_header", lambda _: header)
    net.put("A", *MALFORMED.values(), up := packet(A, SINK))
    net.run(seconds=0.15)
    assert net.got["sink"] == [up] and net.drops("sink") == {"bad_packet": len(MALFORMED)}


def test_malformed_returns_are_counted(tmp_path):
    net = Tunnel(tmp_path).connect()
    phy, stream = net.nodes["sink"].machine.router.phy, net.nodes["A"].machine.stream.id.to_bytes(8)
    whole, good = stream + b"\0\0\0\1", packet(SINK, A)
    bodies = [
        stream, bytes(13), whole + b"\xc1", stream + b"\0\0\1\1\x90",
        whole + b"\x92\xc4\1\x45\xc4\x64" + good,
    ]  # fmt: skip
    net.on(net.nodes["sink"], net.now, lambda: phy.send_back(bodies, net.now))
    net.run(seconds=0.02)
    assert net.got["A"] == [good] and net.drops("A") == {"protocol": 2, "bad_packet": 1}
    assert net.drops("phy") == {"protocol": 1, "unreachable": 1}


def test_a_source_cannot_send_returns(tmp_path):
    def as_return(_, __, datagrams):
        datagrams[datagrams[:, 3] == DatagramKind.CODED, 3] = DatagramKind.RETURN
        protection_for(None, b"").close(datagrams)
        return datagrams

    net = Tunnel(tmp_path).connect()
    net.tap = as_return
    net.put("A", packet(A, SINK))
    net.run(seconds=0.01)
    assert net.drops("phy")["protocol"] and not net.got


@pytest.mark.parametrize("old", ["phy", "sink"])
@pytest.mark.parametrize("features", [(), tuple(each for each in FEATURES if each != IP)])
def test_a_peer_without_the_feature_is_named(tmp_path, old, features):
    net, settings = Tunnel(tmp_path), {"phy": {}, "sink": {}, old: {"features": features}}
    net.device_sink(**settings["sink"])
    net.phy(**settings["phy"])
    failures = net.finish(net.device_source("A"), seconds=0.5)
    assert failures == [f"the {old} is too old to carry IP; upgrade it"]


@pytest.mark.parametrize(("routes", "advice"), [(None, "--tun NAME"), ([("B", B)], "--route A=")])
def test_a_sink_without_a_device_or_a_route_says_which(tmp_path, routes, advice):
    net = Tunnel(tmp_path)
    net.device_sink(routes) if routes else net.sink()
    net.phy()
    (failure,) = net.finish(net.device_source("A"), seconds=0.5)
    assert failure.startswith("the sink refused: ") and f"give it {advice}" in failure


@pytest.mark.parametrize("restarted", ["phy", "sink", "A"])
def test_traffic_goes_on_after_a_kill_and_nothing_comes_twice(tmp_path, restarted):
    net = Tunnel(tmp_path).connect()
    net.put("A", *(packet(A, SINK, 1500, number=number) for number in range(40)))
    net.run(seconds=0.02)
    starters = {
        "phy": lambda: net.phy(slot_time=0.001),
        "sink": net.device_sink,
        "A": lambda: net.device_source("A"),
    }
    starters[restarted]()
    net.run(seconds=3.6)
    numbers = list(map(number_of, net.got["sink"]))
    assert numbers == sorted(set(numbers)) and "bad_packet" not in net.drops("sink")
    if restarted == "phy":
        assert len(numbers) + net.drops("A").get("overload", 0) == 40
    ping = Ping(net, "A", 3)
    net.run(seconds=0.15)
    assert len(ping.rtts) == 3 and max(ping.rtts) < 0.01


def test_the_return_path_to_a_slow_link_is_bounded_and_holds_up_nobody(tmp_path):
    net = Tunnel(tmp_path)
    net.links["phy", "A"] = Link(megabits=1)
    net.connect()
    ping = Ping(net, "B", 20)
    for _ in range(100):
        net.put("sink", *[packet(SINK, A, 1200)] * 10)
        net.run(seconds=0.01)
    net.run(seconds=0.5)
    arrived = len(net.got["A"])
    net.run(seconds=0.5)
    assert 80 < arrived == len(net.got["A"]) < 160 and net.drops("phy")["return_queue"] > 700
    assert len(ping.rtts) == 20 and np.median(ping.rtts) < 0.005


def test_an_idle_ping_waits_only_for_its_slots(tmp_path):
    ping = Ping(net := Tunnel(tmp_path).connect(), "A", 40)
    net.run(seconds=2)
    # Half a slot until one begins, 4/3 until A is heard, and four links.
    assert len(ping.rtts) == 40 and np.mean(ping.rtts) < 1.15 * (0.00183 + 4 * net.faults.delay)


@pytest.mark.parametrize(
    ("channel", "names", "senders", "least", "longest_ping"),
    [in_soak("lc2-04", "AB", 1, 6.7, 0.05), ("lc2-04", "AB", 2, 9.3, 0.05),
     in_soak("ring8", "ABCDEFGH", 8, 0.85 * 12.8, 0.2)],
)  # fmt: skip
def test_bulk_flows_fill_the_channel_fairly_and_a_ping_passes_them(
    tmp_path, channel, names, senders, least, longest_ping
):
    """A ping takes about two blocks: of 18 ms for two sources, and of 72 ms for eight."""
    net = Tunnel(tmp_path, names, channel=channel).connect()
    flows = [Cubic(net, name) for name in names[:senders]]
    net.run(seconds=0.7)
    before, ping = np.array([len(flow.rtts) for flow in flows]), Ping(net, "A", 25, 0.0443)
    net.run(seconds=1.5)
    rates = ([len(flow.rtts) for flow in flows] - before) * 1448 * 8 / 1.5e6
    assert rates.sum() > least and rates.sum() ** 2 / senders / (rates @ rates) > 0.99
    assert len(ping.rtts) == 25 and np.mean(ping.rtts) < longest_ping
    assert set(net.drops("A")) == {"codel"}
    totals = net.nodes["A"].machine.totals()
    # CoDel is still draining the queue of slow start, which grows with the blocks as the ping does.
    assert totals["queue_delay"] < 5 * longest_ping
    assert totals["queued_bytes"] <= 1500 * totals["queued"]
