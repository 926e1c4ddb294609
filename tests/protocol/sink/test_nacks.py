"""One entry's trouble is its own, and is named once on each side."""

import pytest

from ncmad.limits import MAX_UNSTORED_BLOCKS
from ncmad.protocol.wire.features import FEATURES
from support.network import Faults, Network
from support.sampling import each_value_once


def run(folder, spoil, size, version_1="", loss=0):
    """Sends 60 files, of which every other one is spoilt once the source has found it."""
    net = Network(folder, channel="erasure", faults=Faults(loss=loss))
    features = {name: () if name == version_1 else FEATURES for name in ("sink", "phy", "A")}
    sink, phy = net.sink(features=features["sink"]), net.phy(features=features["phy"])
    files = [net.file(f"tree/{n:02}", size if n % 2 else 1000) for n in range(60)]
    source = net.source("A", [folder / "tree"], features=features["A"])
    for path in files[1::2]:
        spoil(net, path)
    failures = net.finish(source)
    assert all(net.arrived("A/tree", path) for path in files[::2])
    return failures, source, sink, phy.machine.slots, net.now


def occupy(net, path):
    (taken := net.out / "A/tree" / path.name).parent.mkdir(parents=True, exist_ok=True)
    taken.write_bytes(b"mine")


def vanish(net, path):
    path.unlink()


def names_each_once(node):
    return [sum(f"tree/{n:02}:" in line for line in node.told()) for n in range(60)] == [0, 1] * 30


@each_value_once
@pytest.mark.parametrize("loss", [0, 0.1])
@pytest.mark.parametrize("spoil", [occupy, vanish])
def test_small_files_in_trouble_cost_the_others_nothing(tmp_path, spoil, loss):
    *_, slots, seconds = run(tmp_path / "clean", lambda *_: None, 1000, loss=loss)
    [failure], source, sink, spent, took = run(tmp_path, spoil, 1000, loss=loss)
    assert "tree/01: " in failure and "29 more were not sent" in failure
    assert names_each_once(source) and names_each_once(sink)
    assert spent < 1.15 * slots and took < 1.5 * seconds + 5 * loss


@pytest.mark.parametrize("spoil", [occupy, vanish])
def test_large_files_in_trouble_are_not_sent(tmp_path, monkeypatch, spoil):
    for module in ("spool", "machine"):
        monkeypatch.setattr(f"ncmad.protocol.source.{module}.SKIPPED_BYTES", 5000)
    [failure], source, _, slots, _ = run(tmp_path, spoil, 300_000)
    assert (
        "29 more" in failure
        and names_each_once(source)
        and slots < 30 * (MAX_UNSTORED_BLOCKS + 2) * 64
    )


@each_value_once
@pytest.mark.parametrize("version_1", ["sink", "phy", "A"])
@pytest.mark.parametrize("spoil", [occupy, vanish])
def test_a_version_1_peer_only_makes_it_slower(tmp_path, spoil, version_1):
    [failure], source, sink, *_ = run(tmp_path, spoil, 1000, version_1)
    assert "29 more" in failure and names_each_once(source)
    assert names_each_once(sink) if spoil is occupy else not sink.told()
