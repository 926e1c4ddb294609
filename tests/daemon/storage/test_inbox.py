"""What a source's stream can and cannot do to the output folder."""

import hashlib
import os

import pytest

from ncmad.daemon.storage.inbox import FolderInbox, claim_folder
from ncmad.errors import InputError, RunError
from ncmad.protocol.wire.entries import EntryHeader, EntryRefused, Unpacker


def entry(name, content=b"content", kind="file"):
    return EntryHeader(kind, name, len(content)).pack() + content + hashlib.sha256(content).digest()


def store(out, stream, **settings):
    inbox = FolderInbox(out, "A", **settings)
    try:
        Unpacker(inbox).feed(memoryview(stream))
    finally:
        inbox.close()


@pytest.mark.parametrize(
    "name",
    [b"../x", b"/tmp/x", b"a/../../x", b"", b".", b"a//b", b"a\nb", b"\x1b[2J", b"\0", b"x" * 256,
     b"a/" * 2048 + b"b", "\x9b".encode()],
    ids=lambda name: repr(name[:10]),
)  # fmt: skip
def test_a_bad_name_is_refused(tmp_path, name):
    with pytest.raises(EntryRefused) as refusal:
        store(tmp_path / "out", entry(name))
    assert str(refusal.value).isprintable() and list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("link", ["A", "A/folder", "A/folder/file"])
@pytest.mark.parametrize("overwrite", [False, True])
def test_symbolic_links_are_not_followed(tmp_path, link, overwrite):
    (outside := tmp_path / "outside").mkdir()
    (place := tmp_path / "out" / link).parent.mkdir(parents=True)
    place.symlink_to(outside / "file" if link.endswith("file") else outside)
    with pytest.raises(EntryRefused, match="symbolic link"):
        store(tmp_path / "out", entry(b"folder/file"), overwrite=overwrite)
    assert list(outside.iterdir()) == []


def test_a_file_appears_only_after_its_hash_matches(tmp_path):
    store(tmp_path, entry(b"x")[:-1])
    with pytest.raises(EntryRefused, match="SHA-256"):
        store(tmp_path, entry(b"x").replace(b"content", b"CONTENT"))
    assert not (tmp_path / "A/x").exists()
    store(tmp_path, entry(b"x") + entry(b"\xff, not UTF-8"))
    assert sorted(os.listdir(bytes(tmp_path / "A"))) == [b"x", b"\xff, not UTF-8"]


def test_a_file_is_synced_before_it_has_a_name_and_its_folder_after(tmp_path, monkeypatch):
    synced, target = [], tmp_path / "A/x"
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, target.exists()))
    )
    store(tmp_path, entry(b"x"))
    assert synced[-2:] == [(target.stat().st_ino, False), (target.parent.stat().st_ino, True)]


def test_overwriting_is_the_operators_choice(tmp_path):
    store(tmp_path, entry(b"x"))
    store(tmp_path, entry(b"x", b"new"), overwrite=True)
    assert (tmp_path / "A/x").read_bytes() == b"new"


def test_an_unwritable_folder_gives_the_cause(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(RunError, match="cannot store x: Not a directory"):
        store(tmp_path / "file/out", entry(b"x"))


def test_two_sinks_cannot_share_a_folder(tmp_path):
    claim_folder(tmp_path)
    with pytest.raises(InputError, match="another sink"):
        claim_folder(tmp_path)
