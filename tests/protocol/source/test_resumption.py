"""What users do to files between and during transfers costs at most sending those files again."""

import hashlib
import os
import shutil

import pytest
from blake3 import blake3

from ncmad.daemon.storage.names import Checker
from ncmad.protocol.wire.features import BLAKE3, FEATURES
from ncmad.protocol.wire.messages import HELD_PER_PAGE
from support.network import Faults, Network
from support.sampling import each_value_once
from support.scenes import completes, progressed, started

SIZE = 20_000


def alter(path):
    """Keeps the size and the time, as a careless restore would."""
    found = path.stat()
    with path.open("r+b") as file:
        file.write(b"\xff" * 9)
    os.utime(path, ns=(found.st_atime_ns, found.st_mtime_ns))


def shorten(path):
    os.truncate(path, path.stat().st_size // 2)


def move(path):
    path.rename(path.parents[1] / "moved")


def carried(source):
    return source.machine.packets_sent * 64 * 0.9


def interrupted(folder, **settings):
    net = Network(folder, channel="erasure", **settings)
    net.sink(lambda *place: net.inbox(*place, overwrite=True)), net.phy()
    files = [net.file(f"tree/{n}", SIZE) for n in range(10)]
    assert net.run(progressed(net.source("A", [folder / "tree"]), 9.5 * SIZE))
    net.kill("A")
    net.run(seconds=0.1)
    return net, files


@each_value_once
@pytest.mark.parametrize("act", [os.unlink, alter, shorten, move])
@pytest.mark.parametrize("victim", ["out/A/tree/0", "out/.ncmad-A.part", "tree/0", "tree/9"])
def test_between_runs(tmp_path, victim, act):
    net, files = interrupted(tmp_path, k=16)
    act(tmp_path / victim)
    assert net.finish(source := net.source("A", [tmp_path / "tree"])) == []
    assert all(net.arrived("A/tree", path) for path in files if path.exists())
    assert carried(source) < 1.9 * SIZE and not source.told()


@each_value_once
@pytest.mark.parametrize(
    "act", [os.unlink, alter, shorten, move, lambda p: shutil.rmtree(p.parent)]
)
@pytest.mark.parametrize("features", [FEATURES, ()], ids=["new", "version 1"])
def test_the_partial_file_during_a_run(tmp_path, act, features):
    net = Network(tmp_path, channel="erasure")
    net.sink(), net.phy()
    source = net.source("A", [path := net.file("a", 100_000)], features=features)
    assert net.run(progressed(source, 50_000))
    act(net.out / ".ncmad-A.part")
    assert completes(net, {"A": path}, [source])
    assert carried(source) < 2.1 * 100_000 and not source.told()
    assert "moved, changed or deleted" in net.nodes["sink"].kinds("again")[0].text


def test_the_output_folder_is_emptied_between_the_proof_and_its_use(tmp_path):
    net, files = interrupted(tmp_path, k=16)
    source = net.source("A", [tmp_path / "tree"])
    assert net.run(lambda: source.kinds("resume"))
    shutil.rmtree(net.out)
    assert net.finish(source) == [] and all(net.arrived("A/tree", path) for path in files)
    assert carried(source) < 12.5 * SIZE and len(source.kinds("again")) == 10


def test_a_long_list_of_stored_files_survives_loss(tmp_path):
    net = Network(tmp_path, channel="erasure", faults=Faults(loss=0.2))
    net.sink(), net.phy()
    files = [net.file(f"tree/{n:03}", 700) for n in range(3 * HELD_PER_PAGE)]
    assert net.run(progressed(net.source("A", [tmp_path / "tree"]), 700 * 250))
    net.kill("A")
    net.run(seconds=1)
    before = len(list(net.out.glob("A/tree/*")))
    sink = net.sink()
    assert net.finish(net.source("A", [tmp_path / "tree"])) == []
    assert all(net.arrived("A/tree", path) for path in files) and os.listdir(net.out) == ["A"]
    assert sum(not event.fields["carried"] for event in sink.kinds("stored")) == before >= 250


def test_a_leftover_is_read_only_for_the_file_that_it_belongs_to(tmp_path, monkeypatch):
    net, files, (first,) = started(tmp_path, [100_000], channel="erasure")
    assert net.run(progressed(first, 50_000))
    with monkeypatch.context() as patch:
        patch.delattr(Checker, "read")
        tiny = net.file("tiny", 3)
        assert completes(net, {"A": tiny}, [net.source("A", [tiny])])
    assert completes(net, files, [again := net.source("A", [files["A"]])])
    assert again.kinds("resume")[0].fields["offset"] > 50_000


def test_a_source_that_finds_its_files_late_resumes_too(tmp_path):
    net, files, (first,) = started(tmp_path, [400_000], channel="erasure")
    assert net.run(progressed(first, 300_000))
    watching = net.source("A", lasting=True)
    net.run(seconds=5)
    net.offer(watching, [files["A"]])
    assert net.run(lambda: watching.kinds("delivered"), seconds=1)
    assert net.arrived("A", files["A"]) and carried(watching) < 105_000


@pytest.mark.parametrize("order", [1, -1], ids=["to BLAKE3", "to SHA-256"])
def test_a_file_resumes_under_the_other_hash(tmp_path, order):
    net = Network(tmp_path, channel="erasure")
    sink, _, path = net.sink(), net.phy(), net.file("a", 100_000)
    before, after = [tuple(each for each in FEATURES if each != BLAKE3), FEATURES][::order]
    assert net.run(progressed(net.source("A", [path], features=before), 60_000))
    assert completes(net, {"A": path}, [source := net.source("A", [path], features=after)])
    assert carried(source) < 42_000 and not source.told()
    assert [inbox.new_hasher for inbox in sink.inboxes] == [hashlib.sha256, blake3][::order]
