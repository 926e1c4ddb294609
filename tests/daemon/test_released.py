"""Real processes of release 975077d beside today's, in every mix. `make soak` builds it."""

import itertools
import os
import sys
from contextlib import suppress

import pytest

from support.processes import arrived, eventually, ncmad, random_file

RELEASED = os.environ.get("NCMAD_RELEASED")
MIXES = [
    (*sources, phy, sink)
    for sources in itertools.combinations_with_replacement(("old", "new"), 2)
    for phy, sink in itertools.product(("old", "new"), repeat=2)
    if "new" in (*sources, phy, sink)
]
SIZE, STEP, PACKET_SIZE = 500_000, 100_000, 256


@pytest.mark.skipif(not RELEASED, reason="needs the release in NCMAD_RELEASED")
@pytest.mark.parametrize("keyed", [False, True], ids=["plain", "keyed"])
@pytest.mark.parametrize("mix", MIXES, ids="-".join)
def test_a_mix_outlasts_a_restart_of_each(daemons, tmp_path, mix, keyed):
    ncmad("keygen", key := tmp_path / "key")
    flags, ages = ["--key", key] * keyed, dict(zip(("A", "B", "phy", "sink"), mix, strict=True))
    files = {name: random_file(tmp_path / name, SIZE) for name in "AB"}
    running, everyone = {}, []

    def start(name):
        settings = {"env": {"PYTHONPATH": RELEASED} if ages[name] == "old" else {}}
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


@pytest.mark.skipif(not RELEASED, reason="needs the release in NCMAD_RELEASED")
def test_the_old_processes_are_the_release(daemons):
    command = [sys.executable, "-P", "-c", "import ncmad.protocol.archive"]
    assert daemons.spawn(command, {"PYTHONPATH": RELEASED}).wait() == 0


@pytest.mark.skipif(not RELEASED, reason="needs the release in NCMAD_RELEASED")
@pytest.mark.parametrize("old", ["sink", "phy"])
def test_live_traffic_passes_an_old_phy_and_an_old_sink_refuses_it(daemons, tmp_path, old):
    release, data = {"env": {"PYTHONPATH": RELEASED}}, random_file(tmp_path / "data", SIZE)
    outlets = "--pipe", f"A={tmp_path / 'copy'}"
    sink = daemons.sink(**release) if old == "sink" else daemons.sink(*outlets)
    phy = daemons.phy(sink.address, **release if old == "phy" else {})
    with data.open("rb") as stdin:
        pipe = daemons.source("A", phy.address, "--stream", stdin=stdin)
    inlet = daemons.listening(daemons.source("B", phy.address, "--udp", 0))
    reason = "too old for live traffic" if old == "sink" else "no outlet for datagrams"
    assert reason in daemons.result(inlet, 1)["error"]
    if old == "sink":
        assert reason in daemons.result(pipe, 1)["error"]
    else:
        assert daemons.result(pipe) and (tmp_path / "copy").read_bytes() == data.read_bytes()
