"""Real processes of both releases beside today's, in every mix. `make soak` builds them."""

import itertools
import random
import socket
import sys
from contextlib import suppress

import pytest

from support import releases
from support.commands import command
from support.processes import TIMEOUT, arrived, eventually, random_file
from support.releases import FIRST, SECOND, TODAY

pytestmark = releases.needed
VERSIONS = FIRST, SECOND, TODAY
# The versions of source A, source B, the phy and the sink.
MIXES = [
    (*sources, phy, sink)
    for sources in itertools.combinations_with_replacement(VERSIONS, 2)
    for phy, sink in itertools.product(VERSIONS, repeat=2)
    if TODAY in (*sources, phy, sink)
]
# The first release has no live traffic, but its phy carries that of others.
LIVE_MIXES = [
    mix for mix in itertools.product(VERSIONS[1:], VERSIONS, VERSIONS[1:]) if TODAY in mix
]
SIZE, STEP, PACKET_SIZE = 500_000, 100_000, 256


@pytest.mark.parametrize("keyed", [False, True], ids=["plain", "keyed"])
@pytest.mark.parametrize("mix", MIXES, ids="-".join)
def test_a_mix_outlasts_a_restart_of_each(daemons, tmp_path, mix, keyed):
    command("keygen", key := tmp_path / "key")
    flags, ages = ["--key", key] * keyed, dict(zip(("A", "B", "phy", "sink"), mix, strict=True))
    files = {name: random_file(tmp_path / name, SIZE) for name in "AB"}
    running, everyone = {}, []

    def start(name):
        settings = {"env": releases.variables(ages[name])}
        if before := running.get(name):
            assert before.poll() is None, before.log()
            before.kill(), before.wait()
            settings |= {} if name in files else {"listen": before.address}
        if name == "sink":
            words = "-k", 128, "--packet-size", PACKET_SIZE, "--expect", 0 if before else 2
            process = daemons.sink(*words, *flags, **settings)
        elif name == "phy":
            process = daemons.phy(running["sink"].address, "--slot-time=1ms", *flags, **settings)
        else:
            process = daemons.source(name, running["phy"].address, files[name], *flags, **settings)
        running[name] = process
        everyone.append(process)

    def written():
        with suppress(FileNotFoundError):
            return max((daemons.out / f".ncmad-{name}.part").stat().st_size for name in files)
        return 0

    for name in reversed(ages):
        start(name)
    for step, names in enumerate((["sink"], ["phy"], files), 1):
        eventually(lambda step=step: written() > step * STEP)
        for name in names:
            start(name)
    for name, path in files.items():
        sent = daemons.result(running[name])["packets_sent"]
        assert arrived(daemons.out, name, path) and "resuming" in running[name].log()
        assert sent < 1.5 * SIZE / PACKET_SIZE  # a whole file takes twice its packets
    logs = "".join(process.log() for process in everyone)
    assert "dropped" not in logs and "error" not in logs


@pytest.mark.parametrize("version", [FIRST, SECOND])
def test_the_old_processes_are_the_release(daemons, version):
    command = [sys.executable, "-P", "-c", "import ncmad; print(ncmad.__file__)"]
    printed = daemons.spawn(command, variables := releases.variables(version)).stdout.read()
    assert printed.startswith(variables["PYTHONPATH"])


@pytest.mark.parametrize("beside", VERSIONS)
@pytest.mark.parametrize("mix", LIVE_MIXES, ids="-".join)
def test_datagrams_and_a_pipe_cross_beside_a_file(daemons, tmp_path, mix, beside):
    """`mix` has the versions of the live sources, the phy and the sink."""
    of_sources, of_phy, of_sink = map(releases.variables, mix)
    data, copy = random_file(tmp_path / "data", SIZE), tmp_path / "copy"
    sent = [random.Random(size).randbytes(size) for size in (0, 1, 1470, 20_000, *range(2, 50))]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp, data.open("rb") as stdin:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(TIMEOUT)
        outlets = "--forward", f"A={udp.getsockname()[1]}", "--pipe", f"B={copy}"
        sink = daemons.sink(*outlets, env=of_sink)
        phy = daemons.phy(sink.address, "--channel=lc3-03", "--slot-time=1ms", env=of_phy).address
        inlet = daemons.source("A", phy, "--udp", 0, "--queue-delay", "60s", env=of_sources)
        pipe = daemons.source("B", phy, "--stream", stdin=stdin, env=of_sources)
        file = daemons.source("C", phy, data, env=releases.variables(beside))
        port = int(daemons.listening(inlet).address.rpartition(":")[2])
        for some in sent[:1], sent[1:4], sent[4:]:
            for datagram in some:
                udp.sendto(datagram, ("127.0.0.1", port))
            assert [udp.recv(1 << 16) for _ in some] == some
    assert daemons.result(pipe)["bytes"] == SIZE and copy.read_bytes() == data.read_bytes()
    assert daemons.result(file) and arrived(daemons.out, "C", data)


@pytest.mark.parametrize("version", VERSIONS)
def test_the_first_releases_sink_refuses_live_traffic(daemons, tmp_path, version):
    sink = daemons.sink(env=releases.variables(FIRST))
    phy = daemons.phy(sink.address, env=releases.variables(version))
    with random_file(tmp_path / "data", SIZE).open("rb") as stdin:
        pipe = daemons.source("A", phy.address, "--stream", stdin=stdin)
    inlet = daemons.listening(daemons.source("B", phy.address, "--udp", 0))
    for source in pipe, inlet:
        assert "too old for live traffic" in daemons.result(source, 1)["error"]


@pytest.mark.parametrize("mix", LIVE_MIXES, ids="-".join)
def test_a_sink_without_an_outlet_says_so(daemons, mix):
    of_source, of_phy, of_sink = map(releases.variables, mix)
    phy = daemons.phy(daemons.sink(env=of_sink).address, env=of_phy)
    inlet = daemons.listening(daemons.source("B", phy.address, "--udp", 0, env=of_source))
    assert "no outlet for datagrams" in daemons.result(inlet, 1)["error"]
