"""The rule of docs/delivery.md, through histories of transfers, kills and users' meddling.

NCMAD_HISTORIES sets how many; `make soak` runs 10,000.
"""

import os
import shutil
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from ncmad.daemon.feeds.files import PipedEntry
from ncmad.daemon.storage.inbox import FolderInbox
from ncmad.daemon.storage.names import Names
from ncmad.daemon.storage.partial import Partial
from ncmad.protocol.wire.features import FEATURES
from support.network import Network
from support.sampling import in_soak

SHARDS = 4
SIZES = {"small": 30, "folder/middle": 400, "large": 1400}
names = st.sampled_from(list(SIZES))
acts = st.sampled_from(["delete", "move", "change", "shorten", "extend"])
moments = st.sampled_from(["stored", "block", "resume", "block", None])


class History(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp(dir="/dev/shm" if os.path.isdir("/dev/shm") else None))
        self.net = self.source = None
        self.ever_given = {}
        """By name, every content that a user has offered."""
        self.given, self.stored, self.meddled, self.kinds = {}, {}, set(), []

    @initialize(number=st.integers(0, 999), overwrite=st.booleans(), old=st.integers(0, 5))
    def start(self, number, overwrite, old):
        self.net = net = Network(self.folder, number, "erasure", k=8, packet_size=64)
        net.inbox, net.on_event = partial(FolderInbox, overwrite=overwrite), self.hear
        self.start_phy = partial(net.phy, features=() if old == 5 else FEATURES)
        net.sink(), self.start_phy()
        for name, size in SIZES.items():
            net.file(f"tree/{name}", size)
        self.transfer(True, "stored")

    def hear(self, node, event):
        self.kinds.append(event.kind)
        if event.kind == "stored":
            name = event.fields["name"]
            if (path := self.net.out / "A" / name).is_file():
                self.stored.setdefault(name, set()).add(path.read_bytes())
        elif event.kind == "delivered" and event.entry.kind != "folder":
            name = event.entry.name.decode()
            assert self.given.pop(name) in self.stored.get(name, ()), f"a false success for {name}"

    @rule(piped=st.booleans(), until=moments)
    def transfer(self, piped, until):
        """Kills the source that may be running, and starts another."""
        net, files = self.net, filter(Path.is_file, (self.folder / "tree").rglob("*"))
        self.given = {str(path.relative_to(self.folder)): path.read_bytes() for path in files}
        self.source, self.stored = net.source("A"), {}
        if piped:
            self.given["pipe"] = net.random.randbytes(100)
            reading, writing = os.pipe()
            os.write(writing, self.given["pipe"])
            os.close(writing)
            with open(reading, "rb") as pipe:
                self.source.machine.offer([PipedEntry(b"pipe", pipe)], net.now)
        net.offer(self.source, [self.folder / "tree"])
        for name, content in self.given.items():
            self.ever_given.setdefault(name, set()).add(content)
        self.go_on(until, 1)

    @rule(until=moments, count=st.integers(1, 3))
    def go_on(self, until, count):
        self.kinds.clear()
        done = lambda: self.source.machine.finished or self.kinds.count(until) >= count  # noqa: E731
        assert self.net.run(done, seconds=30), "a hang"

    @rule(sink=st.booleans())
    def kill_and_restart(self, sink):
        self.net.sink() if sink else self.start_phy()

    def meddle(self, path, act):
        with suppress(FileNotFoundError):
            size = path.stat().st_size
            if act == "delete":
                path.unlink()
            elif act == "move":
                path.rename(self.folder / "moved")
            elif act == "change":
                with path.open("r+b") as file:
                    file.write(self.net.random.randbytes(min(size, 8)))
            else:
                os.truncate(path, size // 2 if act == "shorten" else size + 9)
            return path.read_bytes()

    @rule(name=names, act=acts)
    def meddle_at_the_source(self, name, act):
        path = self.folder / "tree" / name
        self.meddle(path, act) if path.exists() else self.net.file(f"tree/{name}", SIZES[name])

    @rule(name=names, act=acts)
    def meddle_with_a_delivered_file(self, name, act):
        self.meddled.add(self.meddle(self.net.out / "A/tree" / name, act))

    @rule(state=st.sampled_from(["part", "part", "journal"]), act=acts)
    def meddle_with_the_sinks_state(self, state, act):
        self.meddle(self.net.out / f".ncmad-A.{state}", act)

    @rule()
    def empty_the_output_folder(self):
        shutil.rmtree(self.net.out, ignore_errors=True)

    @invariant()
    def a_final_name_holds_what_a_user_gave(self):
        for path in filter(Path.is_file, (self.net.out / "A").rglob("*")):
            allowed = self.ever_given.get(str(path.relative_to(self.net.out / "A")), set())
            assert path.read_bytes() in allowed | self.meddled, f"wrong bytes in {path.name}"

    @invariant()
    def success_leaves_nothing_out(self):
        machine = self.source.machine
        assert not (machine.finished and machine.failure is None and self.given), "a false success"

    def teardown(self):
        if self.net:
            self.net.kill("sink")
        shutil.rmtree(self.folder)


def explore(count, number, **more):
    chosen = settings(
        max_examples=count, stateful_step_count=12, suppress_health_check=list(HealthCheck), **more
    )
    run_state_machine_as_test(seed(number)(lambda: History()), settings=chosen)


@pytest.mark.parametrize("shard", range(SHARDS))
def test_the_rule_holds_after_every_step(shard):
    explore(int(os.environ.get("NCMAD_HISTORIES", "48")) // SHARDS, shard)


def skip_what_the_sink_remembers(patch):
    patch.setattr(Names, "holds", lambda self, *place: bool(self.check_free(*place[:3])))


def trust_the_partial_file(patch):
    def go_on(self, header, genuine=FolderInbox._go_on):
        if hasher := genuine(self, header):
            self._root.mkdir(exist_ok=True)
            (self._root / ".ncmad-A.part").touch()
            self._partial.close(discard=False)
            self._partial = Partial(*self._locate(self._notes.partial), fresh=False)
        return hasher

    def read_back(self, checker, genuine=Partial._read_back):
        return genuine(self, checker) if self.size >= SIZES["large"] else ()

    patch.setattr(FolderInbox, "_go_on", go_on)
    patch.setattr(Partial, "check_in_place", lambda self: ())
    patch.setattr(Partial, "_read_back", read_back)


@pytest.mark.parametrize(
    ("fault", "finding"),
    [
        (skip_what_the_sink_remembers, "false success"),
        in_soak(trust_the_partial_file, "false|wrong bytes"),
    ],
)
def test_it_finds_the_fault_when_a_proof_is_taken_out(monkeypatch, fault, finding):
    fault(monkeypatch)
    with pytest.raises(AssertionError, match=finding):
        explore(2000, 1, phases=[Phase.generate], report_multiple_bugs=False)
