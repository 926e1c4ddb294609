import os
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from ncmad.daemon.feeds.files import FileEntry, gather
from ncmad.errors import RunError
from ncmad.protocol.source.spool import read_exactly


def content(entry, offset=0, meanwhile=lambda: None):
    data = bytearray(entry.size - offset)
    with entry.open(offset) as reader:
        read_exactly(reader, memoryview(data)[:2])
        meanwhile()
        read_exactly(reader, memoryview(data)[2:])
    return data


def only_entry(path):
    [entry] = gather([str(path)], "", print)
    return entry


def altered(found, **fields):
    kept = {name: getattr(found, name) for name in dir(found) if name.startswith("st_")}
    return SimpleNamespace(**kept | fields)


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "file").write_bytes(b"content")
    return path


def test_it_reads_from_any_offset_and_through_a_named_link(file, tmp_path):
    (tmp_path / "link").symlink_to(file)
    entry = only_entry(tmp_path / "link")
    assert [content(entry, at) for at in range(8)] == [b"content"[at:] for at in range(8)]
    entry.check()


def test_inode_numbers_may_change(file):
    entry = FileEntry(bytes(file), b"file", altered(file.stat(), st_ino=1))
    entry.check()
    assert content(entry) == b"content"


def test_a_rewrite_that_restores_size_and_time_is_noticed(file):
    entry, before = only_entry(file), file.stat()

    def rewrite():
        file.write_bytes(b"CONTENT")
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))

    for action in (lambda: content(entry, 0, rewrite), entry.check, lambda: content(entry)):
        with pytest.raises(RunError, match="changed while"):
            action()


def test_nothing_is_read_while_a_write_could_leave_the_same_times(file, monkeypatch):
    tick = 1_700_000_000 * 10**9
    found = altered(file.stat(), st_mtime_ns=tick, st_ctime_ns=tick)
    clock = SimpleNamespace(now=tick + 10**8)

    def sleep(seconds):
        file.write_bytes(b"CONTENT")
        clock.now += seconds * 1e9

    monkeypatch.setattr(os, "fstat", lambda _: found)
    monkeypatch.setattr(time, "time_ns", lambda: clock.now)
    monkeypatch.setattr(time, "sleep", sleep)
    assert content(FileEntry(bytes(file), b"file", found)) == b"CONTENT"
    assert clock.now > tick + 2 * 10**9


@pytest.mark.parametrize("swap", [os.mkfifo, os.mkdir, lambda path: path.symlink_to("../moved")])
def test_what_takes_a_files_place_is_not_read(file, tmp_path, swap):
    (tmp_path / "d").mkdir()
    path = file.rename(tmp_path / "d/file")
    entry, descriptors = only_entry(tmp_path / "d"), os.listdir("/proc/self/fd")
    path.rename(tmp_path / "moved")
    swap(path)
    with pytest.raises(RunError, match=r"changed while|symbolic links"), entry.open(0):
        pytest.fail("it was opened")
    assert len(os.listdir("/proc/self/fd")) <= len(descriptors)


def test_a_file_that_is_longer_than_its_size_is_refused():
    with pytest.raises(RunError, match="longer than its size"):
        content(only_entry(Path("/proc/version")))
