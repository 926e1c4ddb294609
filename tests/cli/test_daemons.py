"""The daemons started by hand, as an operator would."""

import itertools
import json
import os
import re
import resource
import signal
import socket
import time
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from support.commands import command
from support.processes import arrived, eventually, ncmad, random_file
from support.sampling import in_soak, sampled


def reserve(count):
    sockets = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(count)]
    for each in sockets:
        each.bind(("127.0.0.1", 0))
    addresses = [f"127.0.0.1:{each.getsockname()[1]}" for each in sockets]
    for each in sockets:
        each.close()
    return addresses


def sends(daemons, name, phy, path, *words):
    result = daemons.result(daemons.source(name, phy, path, *words))
    return (
        result["ok"] and result["bytes"] == path.stat().st_size and arrived(daemons.out, name, path)
    )


def has_ipv6():
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            probe.bind(("::1", 0))
    except OSError:
        return False
    return True


@pytest.mark.parametrize(
    "order", sampled(itertools.permutations(["source", "phy", "sink"]), 6), ids="-".join
)
def test_any_order_and_a_second_transfer(daemons, tmp_path, order):
    sink, phy = reserve(2)
    path, started = random_file(tmp_path / "first", 300_000), {}
    starters = {
        "sink": lambda: daemons.sink(listen=sink),
        "phy": lambda: daemons.phy(sink, listen=phy),
        "source": lambda: daemons.source("A", phy, path),
    }
    for name in order:
        started[name] = starters[name]()
        time.sleep(0.4)
    assert daemons.result(started["source"])["packets_sent"] > 300_000 / 1280
    assert arrived(daemons.out, "A", path)
    assert sends(daemons, "A", phy, random_file(tmp_path / "second", 1000))
    for name in ("sink", "phy"):
        started[name].terminate()
        assert started[name].wait(30) == 0


@pytest.mark.parametrize("victim", ["sink", in_soak("phy"), "source"])
def test_a_transfer_survives_kill_9(daemons, tmp_path, victim):
    command("keygen", key := tmp_path / "key")
    sink, phy = reserve(2)
    paths = {name: random_file(tmp_path / name, 4_000_000) for name in "AB"}
    starters = {
        "sink": lambda: daemons.sink("-k", 128, "--key", key, listen=sink),
        "phy": lambda: daemons.phy(sink, "--slot-time", "300us", "--key", key, listen=phy),
        "source": lambda: daemons.source("A", phy, paths["A"], "--key", key),
        "other": lambda: daemons.source("B", phy, paths["B"], "--key", key),
    }
    started = {name: start() for name, start in starters.items()}
    partial = daemons.out / ".ncmad-A.part"
    eventually(lambda: partial.exists() and partial.stat().st_size > 1_000_000)
    started[victim].kill()
    started[victim].wait()
    assert not (daemons.out / "A/A").exists()
    started[victim] = starters[victim]()
    assert daemons.result(started["source"])["ok"] and daemons.result(started["other"])["ok"]
    assert all(arrived(daemons.out, *pair) for pair in paths.items())
    resumed = re.search(r"resuming A at byte (\d+)", started["source"].log())
    assert not resumed if victim == "phy" else int(resumed[1]) > 1_000_000  # its stream goes on


def test_a_frozen_sink_only_delays(daemons, tmp_path):
    sink = daemons.sink("-k", 128)
    phy = daemons.phy(sink.address, "--slot-time", "300us")
    source = daemons.source("A", phy.address, path := random_file(tmp_path / "a", 2_000_000))
    eventually((daemons.out / ".ncmad-A.part").exists)
    sink.send_signal(signal.SIGSTOP)
    eventually(lambda: "lost the sink" in phy.log())
    sink.send_signal(signal.SIGCONT)
    assert daemons.result(source)["ok"] and arrived(daemons.out, "A", path)


def test_one_configuration_file_with_flags_over_it(daemons, tmp_path):
    sink, phy = reserve(2)
    command("keygen", tmp_path / "key")
    (config := tmp_path / "ncmad.toml").write_text(
        f'key = "key"\nlog-json = true\n[sink]\nlisten = "{sink}"\nout = "out"\n'
        f'[phy]\nlisten = "{phy}"\nsink = "{sink}"\nchannel = "lc2-04"\n'
        f'[source]\nid = "A"\nphy = "{phy}"\n'
    )
    started = [daemons.start(name, "--config", config) for name in ("sink", "phy")]
    ncmad("source", "--config", config, "--id", "B", "-", "--name", "x", input=b"text")
    assert (daemons.out / "B/x").read_bytes() == b"text"
    assert "stored" in [json.loads(line)["event"] for line in started[0].log().splitlines()]


def test_metrics_and_readiness(daemons, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0ncmad-test-{os.getpid()}")
        systemd.settimeout(30)
        env = {"NOTIFY_SOCKET": f"@ncmad-test-{os.getpid()}"}
        sink = daemons.sink("--metrics", "127.0.0.1:0", env=env)
        assert systemd.recv(100) == b"READY=1"
    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        for junk in (b"", b"junk", bytes(60_000)):
            stranger.sendto(junk, ("127.0.0.1", int(sink.address.split(":")[1])))
    assert sends(
        daemons, "A", daemons.phy(sink.address).address, random_file(tmp_path / "a", 10**5)
    )
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def scrape():
        page = opener.open(re.search(r"http://\S+", sink.log())[0], timeout=30).read().decode()
        found = {
            (sample.name.removeprefix("ncmad_"), *sample.labels.values()): sample.value
            for family in text_string_to_metric_families(page)
            for sample in family.samples
        }
        # The sink adds its batches up ten times a second.
        return found.get(("batches_total", "1"), 0) >= 10**5 / 1280 and found

    found = eventually(scrape)
    assert found["bytes_total", "A"] == 10**5 and found["drops_total", "malformed"] >= 2
    assert found["slots_total",] >= found["batches_total", "1"] >= 10**5 / 1280
    # The file fits one block.
    assert found["decode_seconds_total",] > 0 and found["delay_seconds_count", "A"] == 1


@pytest.mark.parametrize(
    ("listen", "asked"),
    [
        ("localhost", "localhost"),
        in_soak("0.0.0.0", "127.0.0.7"),
        in_soak("[::1]", "[::1]"),
        ("[::]", "127.0.0.7"),
    ],
)
def test_addresses(daemons, tmp_path, listen, asked):
    """A dialler takes only replies from the address that it asked."""
    if ":" in listen and not has_ipv6():
        pytest.skip("this host has no IPv6")
    command("keygen", key := tmp_path / "key")
    port = daemons.sink("--key", key, listen=f"{listen}:0").address.rpartition(":")[2]
    phy = daemons.phy(f"{asked}:{port}", "--key", key, listen=f"{listen}:0")
    address = f"{asked}:{phy.address.rpartition(':')[2]}"
    assert sends(daemons, "A", address, random_file(tmp_path / "a", 10**6), "--key", key)


def test_an_unreachable_phy_is_reported(daemons, tmp_path):
    source = daemons.source("A", *reserve(1), random_file(tmp_path / "a", 1), "--timeout", "3s")
    assert "timed out after 3 s: no answer from the phy" in daemons.result(source, 1)["error"]
    assert "still trying" in source.log()


def test_a_sink_that_cannot_write_says_why_and_goes_on(daemons, tmp_path):
    sink = daemons.sink()
    resource.prlimit(sink.pid, resource.RLIMIT_FSIZE, (100_000, 100_000))
    phy = daemons.phy(sink.address).address
    source = daemons.source("A", phy, random_file(tmp_path / "large", 10**6))
    assert "cannot store large: File too large" in daemons.result(source, 1)["error"]
    assert sends(daemons, "A", phy, random_file(tmp_path / "small", 1000))
    assert os.listdir(daemons.out) == ["A"]


def test_a_small_socket_buffer_only_slows(daemons, tmp_path):
    small = "--socket-buffer", "16kB"
    phy = daemons.phy(daemons.sink(*small).address, *small).address
    source = daemons.source("A", phy, path := random_file(tmp_path / "a", 2_560_000), *small)
    # On a busy host, up to 12% more are sent than get a slot, so 1.1 would fail one run in three.
    assert daemons.result(source)["packets_sent"] < 1.2 * 2000 / 0.75
    assert arrived(daemons.out, "A", path)
