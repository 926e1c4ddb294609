"""Scripted transfers and faults, in virtual time."""

import errno
import os

import numpy as np
import pytest

from ncmad import Channel, limits
from ncmad.daemon.storage.inbox import FolderInbox
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire.protection import protection_for
from support.network import Faults, Network
from support.sampling import ALL_CASES
from support.scenes import completes, progressed, started

KEY = bytes(range(32))
FRAMING = 42  # of an entry with a one-letter name and fewer than 128 bytes


@pytest.mark.parametrize("around", [0, 64 - FRAMING, 64, 4096 - FRAMING - 2, 4096, 8192])
def test_sizes_around_boundaries(tmp_path, around):
    sizes = [max(0, around + step) for step in (-1, 0, 1)]
    assert completes(*started(tmp_path, sizes, channel="lc3-05"))


@pytest.mark.parametrize("decoder", limits.DECODERS)
def test_very_unequal_sizes(tmp_path, decoder):
    assert completes(*started(tmp_path, [1, 300_000], decoder=decoder))


def test_equal_contents_get_independent_graphs(tmp_path):
    net = Network(tmp_path, channel=Channel(["A", "B"], {"A+B": 0.9, "A": 0.05, "B": 0.05}), k=256)
    net.sink(), net.phy()
    path = net.file("same", 100_000)
    assert completes(net, {"A": path, "B": path}, [net.source(name, [path]) for name in "AB"])


def test_sixteen_sources_within_the_default_datagram_size(tmp_path):
    names = [f"source-with-a-long-name-{n:08}" for n in range(16)]
    outcomes = {f"{a}+{b}": 0.04 for a, b in zip(names, names[1:] + names[:1], strict=True)}
    channel = Channel(names, outcomes | dict.fromkeys(names, 0.36 / 16))
    net, *rest = started(tmp_path, [30_000] * 16, channel=channel, key=KEY, packet_size=1280)
    assert completes(net, *rest)
    assert net.largest_datagram <= 1452


@pytest.mark.parametrize("slot_time", [0, 0.001])
def test_round_trips_cost_no_slots(tmp_path, slot_time):
    net = Network(tmp_path, faults=Faults(delay=0.01), k=1024, expect=2)
    net.sink()
    phy = net.phy(slot_time=slot_time)
    packets = 3000 if slot_time and not ALL_CASES else 8000
    files = {name: net.file(name, 64 * packets) for name in "AB"}
    assert completes(net, files, [net.source(name, [path]) for name, path in files.items()])
    assert net.channel.bound_slots([packets] * 2, 0) / phy.machine.slots > 0.98


@pytest.mark.parametrize("victim", ["sink", "phy", "A"])
def test_a_restart_goes_on_from_the_stored_blocks(tmp_path, victim):
    # A new source and sink keep their stream when the phy restarts, and have nothing to resume.
    net, files, (source,) = started(
        tmp_path, [400_000], ["phy"] * (victim == "phy"), channel="erasure"
    )
    assert net.run(progressed(source, 300_000))
    net.kill(victim)
    restarted = {"sink": net.sink, "phy": net.phy, "A": lambda: net.source("A", [files["A"]])}
    restarted[victim]()
    assert completes(net, files, [net.nodes["A"]])
    assert net.nodes["A"].kinds("resume")[0].fields["offset"] >= 300_000


def test_a_stream_outlasts_a_restart_of_the_phy(tmp_path):
    net, files, (source,) = started(tmp_path, [400_000], channel="erasure")
    assert net.run(progressed(source, 300_000))
    restarted, sent = net.now, source.machine.packets_sent
    net.phy()
    assert completes(net, files, [source]) and not source.kinds("resume")
    assert net.now < restarted + 4 and source.machine.packets_sent < 1.5 * sent


def test_a_restarted_source_skips_the_files_already_stored(tmp_path):
    net = Network(tmp_path, channel="erasure")
    net.sink(), net.phy()
    files = [net.file(f"tree/{n:02}", 10_000) for n in range(20)]
    assert net.run(progressed(net.source("A", [tmp_path / "tree"]), 150_000))
    source = net.source("A", [tmp_path / "tree"])
    assert net.finish(source) == []
    assert all(net.arrived("A/tree", path) for path in files)
    assert source.machine.packets_sent * 64 < 100_000


def test_a_partial_file_with_other_content_is_not_resumed(tmp_path):
    net, files, (source,) = started(tmp_path, [100_000], channel="erasure")
    assert net.run(progressed(source, 50_000))
    net.file("a", 100_000)
    assert completes(net, files, [net.source("A", [files["A"]])])


@pytest.mark.parametrize("decoder", limits.DECODERS)
def test_a_death_does_not_hold_up_the_others(tmp_path, decoder):
    net, files, (first, second) = started(tmp_path, [200_000] * 2, decoder=decoder)
    assert net.run(progressed(first, 50_000))
    net.kill("A")
    assert net.finish(second, seconds=2) == []
    assert net.arrived("B", files["B"]) and not (net.out / "A/a").exists()


def test_a_second_source_with_the_same_name_is_refused(tmp_path):
    net = Network(tmp_path)
    net.sink(), net.phy(slot_time=0.001)
    first = net.source("A", [path := net.file("first", 200_000)])
    net.run(seconds=0.5)
    second = net.source("a", [net.file("second", 10)], address="elsewhere")
    assert "another source is using that name" in net.finish(second)[0]
    assert completes(net, {"A": path}, [first])


def test_a_second_phy_and_an_unknown_source_are_refused(tmp_path):
    net, *_ = started(tmp_path, [])
    net.run(seconds=1)
    assert "already serves another phy" in net.finish(net.phy("second"))[0]
    assert "'Z'" in net.finish(net.source("Z", [net.file("z", 1)]))[0]


def test_a_block_that_fails_its_hash_is_sent_again(tmp_path):
    net, files, sources = started(tmp_path, [30_000, 30_000])
    damaged = []

    def corrupt(sender, address, datagrams):
        if datagrams[0, 3] == wire.DatagramKind.OUTPUT and len(damaged) < 3:
            datagrams[:, 40] ^= 1
            protection_for(None, b"").close(datagrams)
            damaged.append(sender)
        return datagrams

    net.tap = corrupt
    assert completes(net, files, sources)
    assert net.nodes["sink"].kinds("bad_block")


@pytest.mark.parametrize("key", [None, KEY])
def test_datagrams_from_an_earlier_run_change_nothing(tmp_path, key):
    net, files, sources = started(tmp_path, [5000, 5000], key=key)
    assert completes(net, files, sources)
    earlier = list(net.history)
    (net.out / "A/a").unlink()
    sink, phy = net.sink(), net.phy()
    files = {"A": net.file("a", 5000)}
    for at, sent in enumerate(earlier * 3):
        net.deliver(*sent, delay=at * 0.0002)
    assert completes(net, files, [net.source("A", [files["A"]])])
    assert sink.machine.drops["stranger"] and phy.machine.drops["stranger"]


def test_with_a_key_nothing_is_readable_and_no_nonce_repeats(tmp_path):
    net = Network(tmp_path, key=KEY, channel="erasure")
    (path := tmp_path / "secret-name").write_bytes(b"attack at dawn, " * 5000)
    sent = []
    net.tap = lambda sender, _, datagrams: (
        sent.extend((sender, bytes(d)) for d in datagrams) or datagrams
    )
    net.sink(), net.phy()
    assert net.run(progressed(net.source("A", [path]), 20_000))
    net.sink(), net.phy()
    assert completes(net, {"A": path}, [net.source("A", [path])])
    assert not any(word in data for _, data in sent for word in (b"attack", b"secret", b"status"))
    assert len({(sender, data[4:16]) for sender, data in sent}) == len(sent)


def test_replays_are_rejected(tmp_path):
    net, *rest = started(tmp_path, [5000, 5000], key=KEY, faults=Faults(duplication=1))
    assert completes(net, *rest)
    assert all(node.machine.drops["replay"] for node in net.nodes.values())


@pytest.mark.parametrize("key", [None, bytes(32)])
def test_the_wrong_key_draws_no_reply(tmp_path, key):
    net, *_ = started(tmp_path, [], key=KEY)
    source = net.source("A", [net.file("a", 10)], key=key, timeout=5)
    assert "with the same key" in net.finish(source)[0]
    assert not any(address == "A" for _, address, _ in net.history)
    assert source.kinds("waiting")[0].time < 3 and 5 <= net.now < 5.5


def test_a_stranger_leaves_no_state_and_gets_no_more_than_it_sent(tmp_path):
    net, *rest = started(tmp_path, [5000, 5000])
    assert completes(net, *rest)
    net.run(seconds=5)
    probe = Network(tmp_path)
    probe.source("A", [rest[0]["A"]])
    probe.run(seconds=0.01)
    hellos = [datagrams for *_, datagrams in [*probe.history, *net.history]]
    for machine in (net.nodes["sink"].machine, net.nodes["phy"].machine):
        links, replies = dict(machine._listener.connections), 0
        for stranger, datagrams in enumerate(hellos):
            machine.receive(datagrams[:1].copy(), stranger, net.now)
            assert sum(reply.size for _, reply, _ in machine.transmits) <= datagrams[0].size
            replies += len(machine.transmits)
            machine.transmits.clear()
        assert replies and machine._listener.connections == links


class FullDisk(FolderInbox):
    def write(self, data):
        with self._explained():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_full_disk_is_reported_and_leaves_nothing(tmp_path):
    net, _files, sources = started(tmp_path, [50_000])
    net.sink(FullDisk)
    assert "No space left on device" in net.finish(*sources)[0]
    assert list(net.out.iterdir()) == []


@pytest.mark.parametrize("size", [50_000, 200_000, 400_000])
def test_a_file_that_changes_is_reported(tmp_path, size):
    net, _files, (source,) = started(tmp_path, [200_000])
    assert net.run(progressed(source, 20_000))
    os.utime(net.file("a", size), ns=(0, 0))
    assert " while it was being " in net.finish(source)[0]
    assert not (net.out / "A/a").exists()


@pytest.mark.parametrize("size", [10, 11])
def test_a_different_file_never_replaces_one(tmp_path, size):
    net, files, sources = started(tmp_path, [10])
    assert completes(net, files, sources)
    assert completes(net, files, [net.source("A", [files["A"]])])
    stored, other = files["A"].read_bytes(), net.file("other", 10)
    assert "already exists" in net.finish(net.source("A", [net.file("a", size), other]))[0]
    assert (net.out / "A/a").read_bytes() == stored and net.arrived("A", other)


def test_a_slow_disk_slows_the_source(tmp_path):
    net, files, (source,) = started(tmp_path, [500_000], channel="erasure")
    net.run(progressed(source, 10_000))
    sink = net.nodes["sink"]
    (lane,) = (name for name in sink.queues if name.startswith("disk"))
    sink.queues[lane], before = net.now + 20, source.machine.packets_sent
    net.run(seconds=19)
    assert source.machine.packets_sent - before < 2 * limits.MAX_UNSTORED_BLOCKS * 64
    assert completes(net, files, [source])


@pytest.mark.parametrize("receiver", ["phy", "sink"])
def test_a_small_buffer_keeps_the_window_small(tmp_path, receiver):
    net, *rest = started(tmp_path, [100_000] * 2, k=1024)
    getattr(net, receiver)(buffer=10_000)
    bursts = []

    def count(_, address, datagrams):
        bursts.append(len(datagrams) * (address == receiver))
        return datagrams

    net.tap = count
    assert completes(net, *rest)
    assert 0 < max(bursts) <= 12


def test_packets_too_large_for_the_path_are_reported(tmp_path):
    net, _, _sources = started(tmp_path, [100_000], packet_size=2000)
    net.tap = lambda _, __, datagrams: datagrams if datagrams.shape[1] < 1500 else None
    net.source("A", [tmp_path / "a"], timeout=60)
    assert "MTU" in net.finish(net.nodes["A"])[0]


def test_an_idle_system_sends_only_heartbeats(tmp_path):
    net, *_ = started(tmp_path, [])
    net.source("A", lasting=True)
    net.run(seconds=2)
    sent = []
    net.tap = lambda _, __, datagrams: sent.append(np.size(datagrams)) or datagrams
    net.run(seconds=10)
    assert 0 < len(sent) < 500
