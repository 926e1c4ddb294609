"""What a source sends: files, folders and standard input."""

import logging
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO

from ncmad.errors import InputError, RunError
from ncmad.limits import MAX_FILE_BYTES
from ncmad.protocol.source.spool import Entry, Reader
from ncmad.protocol.wire.entries import EntryKind, check_name, show_name

_CHANGED = "it changed while it was being sent"
_log = logging.getLogger("ncmad")


def _fingerprint(found: os.stat_result) -> bytes:
    if stat.S_ISDIR(found.st_mode):
        return b"folder"
    return b"%d %d %d %d" % (found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)


class FileEntry:
    def __init__(self, path: bytes, name: bytes, found: os.stat_result) -> None:
        self.path, self.name, self.modified = path, name, found.st_mtime_ns
        self.kind: EntryKind = "program" if found.st_mode & stat.S_IXUSR else "file"
        self.size, self.fingerprint = found.st_size, _fingerprint(found)
        if stat.S_ISDIR(found.st_mode):
            self.kind, self.size = "folder", 0

    def validate(self) -> None:
        check_name(self.name)
        if self.size > MAX_FILE_BYTES:
            raise InputError(f"{show_name(self.path)}: larger than {MAX_FILE_BYTES} bytes")

    def check(self) -> None:
        try:
            if _fingerprint(os.stat(self.path)) != self.fingerprint:
                raise RunError(_CHANGED)
        except OSError as error:
            raise RunError(f"{_CHANGED}: {error.strerror}") from None

    @contextmanager
    def open(self, offset: int) -> Iterator[Reader]:
        self.check()
        try:
            with open(os.devnull if self.kind == "folder" else self.path, "rb", 0) as file:
                file.seek(offset)
                yield file
                if file.tell() == self.size and file.read(1):
                    raise RunError(f"{_CHANGED}: it is longer than its size said")
        except OSError as error:
            raise RunError(f"cannot read it: {error.strerror}") from None
        self.check()


class PipedEntry:
    """A pipe's content, kept in a temporary file because a block may have to be sent again."""

    def __init__(self, name: bytes, pipe: BinaryIO) -> None:
        check_name(name)
        self.name, self.fingerprint = name, b""
        self.kind: EntryKind = "file"
        try:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            shutil.copyfileobj(pipe, self._file)
            self._file.flush()
        except OSError as error:
            raise RunError(f"cannot spool {show_name(name)}: {error.strerror}") from None
        self.size = self._file.tell()

    def check(self) -> None:
        pass

    @contextmanager
    def open(self, offset: int) -> Iterator[Reader]:
        self._file.seek(offset)
        yield self._file


def walk(
    path: bytes, name: bytes, wanted: Callable[[os.DirEntry[bytes]], bool]
) -> Iterator[FileEntry]:
    """The files in a tree, and its empty folders, in a fixed order."""
    folders = [(path, name)]
    while folders:
        path, name = folders.pop()
        with os.scandir(path) as listing:
            children = sorted(filter(wanted, listing), key=lambda child: child.name)
        if not children and name:
            yield FileEntry(path, name, os.stat(path))
        for child in children:
            if child.is_dir(follow_symlinks=False):
                folders.append((child.path, os.path.join(name, child.name)))
            else:
                yield FileEntry(child.path, os.path.join(name, child.name), child.stat())


def is_plain(child: os.DirEntry[bytes]) -> bool:
    return child.is_dir(follow_symlinks=False) or child.is_file(follow_symlinks=False)


def _plain_or_warn(child: os.DirEntry[bytes]) -> bool:
    if not (plain := is_plain(child)):
        _log.warning(f"skipping {show_name(child.path)}: a symbolic link or a special file")
    return plain


def _entries_of(text: str, stdin_name: str) -> list[Entry]:
    if text == "-":
        return [PipedEntry(os.fsencode(stdin_name), sys.stdin.buffer)]
    path = os.fsencode(text)
    name, found = os.path.basename(os.path.abspath(path)), os.stat(path)
    if stat.S_ISFIFO(found.st_mode):
        with open(path, "rb") as pipe:
            return [PipedEntry(name, pipe)]
    if stat.S_ISDIR(found.st_mode):
        files = list(walk(path, name, _plain_or_warn))
    elif stat.S_ISREG(found.st_mode):
        files = [FileEntry(path, name, found)]
    else:
        raise InputError(f"{text}: not a file, a folder or a pipe")
    for file in files:
        file.validate()
        if not os.access(file.path, os.R_OK):
            raise InputError(f"{show_name(file.path)}: Permission denied")
    return list(files)


def gather(
    paths: Sequence[str], stdin_name: str, pass_over: Callable[[bytes, str], None]
) -> list[Entry]:
    """Everything under `paths`. Whatever is wrong with it is found before anything is sent."""
    entries: dict[bytes, Entry] = {}
    for path in paths:
        try:
            found = _entries_of(path, stdin_name)
        except OSError as error:
            raise InputError(f"{os.fsdecode(error.filename or path)}: {error.strerror}") from None
        for entry in found:
            if entries.setdefault(entry.name, entry) is not entry:
                raise InputError(f"two of the paths would both arrive as {show_name(entry.name)}")
    return list(entries.values())
