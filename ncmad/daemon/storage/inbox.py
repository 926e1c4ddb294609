"""The sink's output folder.

An entry grows in a hidden file, and gets its name only once it is verified and on disk. Paths are
walked one folder at a time without following symbolic links, so no name leads outside.
"""

import fcntl
import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ncmad.daemon.journal import Journal
from ncmad.errors import InputError, PeerError, RunError
from ncmad.protocol.wire.entries import EntryHeader, EntryRefused, Hasher, entry_id, show_name
from ncmad.protocol.wire.messages import Resume

_FOLDER = os.O_RDONLY | os.O_DIRECTORY
# Starting write-back early keeps the final fsync short.
_WRITE_BACK_BYTES = 1 << 25


def claim_folder(path: Path) -> None:
    """Makes the folder, and keeps other sinks out of it for as long as this process lives."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        fcntl.flock(os.open(path, _FOLDER), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"{path}: another sink is writing to this folder") from None
    except FileExistsError:
        raise InputError(f"{path}: not a folder") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _no_links(path: str | bytes, flags: int, folder: int | None = None) -> int:
    return os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o666, dir_fd=folder)


class FolderInbox:
    def __init__(self, root: Path, source: str, overwrite: bool = False) -> None:
        self._root, self._source, self._overwrite = root, source.encode(), overwrite
        self._partial = root / f".ncmad-{source}.part"
        self._journal = Journal(root / f".ncmad-{source}.journal")
        self._resume: tuple[Resume, Hasher] = Resume(), hashlib.sha256()
        self._header = EntryHeader("folder", b"", 0)
        self._file: BinaryIO | None = None
        self._written_back = 0

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            name = show_name(self._header.name) or "anything"
            raise RunError(f"cannot store {name}: {error.strerror}") from None

    def resume(self) -> Resume:
        bookmark = entry = b""
        with suppress(OSError, RunError, KeyError, TypeError, ValueError):
            for line in self._journal.read():
                if "partial" in line:
                    entry = bytes.fromhex(line["partial"])
                    continue
                entry = b""
                if line["stamp"] != self._stamp(bytes.fromhex(line["stored"])):
                    break  # the user has taken it away, so it must come again
                bookmark = bytes.fromhex(line["bookmark"])
        hasher, size = hashlib.sha256(), 0
        with suppress(OSError), open(self._partial, "rb", opener=_no_links) as file:
            if entry:
                hasher, size = hashlib.file_digest(file, "sha256"), file.tell()
        self._resume = Resume(bookmark[:32], entry[:32], size, hasher.digest()), hasher
        return self._resume[0]

    def _stamp(self, name: bytes) -> list[int]:
        found = os.lstat(os.path.join(bytes(self._root), self._source, name))
        return [] if stat.S_ISDIR(found.st_mode) else [found.st_size, found.st_mtime_ns]

    @contextmanager
    def _folder(self, parts: list[bytes], create: bool) -> Iterator[int]:
        folder = os.open(self._root, _FOLDER)
        try:
            for part in [self._source, *parts]:
                if create:
                    with suppress(FileExistsError):
                        os.mkdir(part, dir_fd=folder)
                        os.fsync(folder)
                try:
                    parent, folder = folder, _no_links(part, _FOLDER, folder)
                except NotADirectoryError:
                    problem = "is a file or a symbolic link at the sink, not a folder"
                    raise EntryRefused(f"{show_name(part)} {problem}") from None
                os.close(parent)
            yield folder
        finally:
            os.close(folder)

    def _refuse_if_taken(self, folder: int, name: bytes, digest: bytes | None = None) -> None:
        found = os.lstat(name, dir_fd=folder)
        if not stat.S_ISREG(found.st_mode):
            raise EntryRefused("its name is taken by a folder or a symbolic link")
        if self._overwrite:
            return
        same = found.st_size == self._header.size
        if same and digest:
            with open(_no_links(name, os.O_RDONLY, folder), "rb") as file:
                same = hashlib.file_digest(file, "sha256").digest() == digest
                os.fsync(file.fileno())
        if not same:
            raise EntryRefused(
                "a different file already exists under its name; move it, or use --overwrite"
            )

    def begin(self, header: EntryHeader) -> Hasher:
        (resume, prefix), self._resume = self._resume, (Resume(), hashlib.sha256())
        identity = entry_id(header.name, header.size)
        if header.offset and (header.offset, identity) != (resume.offset, resume.entry):
            raise PeerError("an entry resumes from where the sink has nothing")
        self._header, self._written_back = header, header.offset
        *parents, name = header.name.split(b"/")
        with self._explained():
            self._root.mkdir(parents=True, exist_ok=True)
            if header.kind != "folder":
                with suppress(FileNotFoundError), self._folder(parents, False) as folder:
                    self._refuse_if_taken(folder, name)
                if not header.offset:  # a new inode: after a crash the old one may have a name
                    self._partial.unlink(missing_ok=True)
                    self._journal.append([{"partial": identity.hex()}])
                self._file = open(self._partial, "ab", 0, opener=_no_links)  # noqa: SIM115
        return prefix if header.offset else hashlib.sha256()

    def write(self, data: memoryview) -> None:
        assert self._file
        with self._explained():
            while len(data):
                data = data[self._file.write(data) :]
            fresh = self._file.tell() - self._written_back
            if fresh >= _WRITE_BACK_BYTES and hasattr(os, "posix_fadvise"):
                advice = self._written_back, fresh, os.POSIX_FADV_DONTNEED
                os.posix_fadvise(self._file.fileno(), *advice)
                self._written_back += fresh

    def commit(self, digest: bytes) -> None:
        header = self._header
        parts = header.name.split(b"/")
        with self._explained(), ExitStack() as stack:
            folder = stack.enter_context(self._folder(parts[:-1] if self._file else parts, True))
            if self._file:
                file, self._file = stack.enter_context(self._file), None
                if header.kind == "program":
                    mode = os.fstat(file.fileno()).st_mode & 0o666
                    os.fchmod(file.fileno(), mode | (mode & 0o444) >> 2)
                os.fsync(file.fileno())
                self._publish(folder, parts[-1], digest)
                os.fsync(folder)
        with suppress(OSError):  # the journal only saves work
            if header.bookmark:
                line = {"stored": header.name.hex(), "bookmark": header.bookmark.hex()}
                self._journal.append([{**line, "stamp": self._stamp(header.name)}])
            else:
                self._journal.remove()

    def _publish(self, folder: int, name: bytes, digest: bytes) -> None:
        try:  # unlike a rename, a link never replaces a file that has appeared meanwhile
            os.link(self._partial, name, dst_dir_fd=folder)
            keep = True
        except OSError:  # the name is taken, or the file system has no hard links
            keep = False
            with suppress(FileNotFoundError):
                self._refuse_if_taken(folder, name, digest)
                keep = not self._overwrite
        if not keep:
            os.rename(self._partial, name, dst_dir_fd=folder)
        self._partial.unlink(missing_ok=True)

    def close(self, discard: bool = False) -> None:
        with suppress(OSError):
            if self._file:
                self._file.close()
            if discard:
                self._partial.unlink(missing_ok=True)
                self._journal.remove()
        self._file = None
