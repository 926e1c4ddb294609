"""A file to send. Reading it yields one version of its content, whole, or raises RunError.

- A version is known by its stamp: the size, and the times of modification and of change. Users can
  set the former but not the latter. The inode number is no part of it, being unstable on vfat.
- Two writes in one tick of the filesystem's clock leave the same stamp. So nothing is read until
  that tick is over, after which every write shows.
- The open file's stamp is compared before the first byte is read and after the last.
"""

import os
import stat
import time
from typing import Self, TypeAlias

from ncmad.errors import InputError, RunError
from ncmad.limits import MAX_FILE_BYTES
from ncmad.protocol.wire.entries import EntryKind, check_name

Stamp: TypeAlias = tuple[int, int, int]

_CHANGED = "it changed while it was being sent"
_SECOND = 10**9
_KERNEL_TICK = 12 * 10**6  # a little over a jiffy at 100 Hz
_FAT_STEP = 10**7
# Whatever has taken the file's place, opening it must neither block nor acquire a terminal.
_READ = os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY


def stamp_of(found: os.stat_result) -> Stamp:
    return found.st_size, found.st_mtime_ns, found.st_ctime_ns


class FileEntry:
    follows = False
    """Whether `path` may be a symbolic link, as one that the user named may."""

    def __init__(self, path: bytes, name: bytes, found: os.stat_result) -> None:
        self.path, self.name, self.found, self.stamp = path, name, found, stamp_of(found)
        self.kind: EntryKind = "program" if found.st_mode & stat.S_IXUSR else "file"
        self.size = found.st_size
        if stat.S_ISDIR(found.st_mode):
            self.kind, self.size = "folder", 0

    def validate(self) -> None:
        check_name(self.name)
        if self.size > MAX_FILE_BYTES:
            raise InputError(f"larger than {MAX_FILE_BYTES} bytes")

    def still_since(self) -> int:
        """The latest time, in nanoseconds, at which a write can have left this stamp."""
        _, modified, changed = self.stamp
        if changed % _FAT_STEP:
            return changed + _KERNEL_TICK
        if modified % _SECOND:  # exFAT
            return changed + _FAT_STEP + _KERNEL_TICK
        return changed + 2 * _SECOND + _KERNEL_TICK  # vfat, or any that counts whole seconds

    def changed_without_a_write(self) -> bool:
        """A write makes both times equal, except on FAT, which rounds them differently."""
        _, modified, changed = self.stamp
        return modified != changed and changed % _FAT_STEP != 0

    def descriptor(self) -> int:
        return os.open(self.path, _READ if self.follows else _READ | os.O_NOFOLLOW)

    def matches(self, found: os.stat_result) -> bool:
        if self.kind == "folder":
            return stat.S_ISDIR(found.st_mode)
        return stamp_of(found) == self.stamp and stat.S_ISREG(found.st_mode)

    def check(self) -> None:
        try:
            found = os.stat(self.path, follow_symlinks=self.follows)
        except OSError as error:
            raise RunError(f"cannot find it any more: {error.strerror}") from None
        if not self.matches(found):
            raise RunError(_CHANGED)

    def open(self, offset: int) -> "_Reading":
        return _Reading(self, offset)


def _unreadable(error: OSError) -> RunError:
    return RunError(f"cannot read it: {error.strerror}")


class _Reading:
    """Five system calls for a small file: open, fstat, preadv, fstat, close."""

    __slots__ = ("_descriptor", "_entry", "_offset")

    def __init__(self, entry: FileEntry, offset: int) -> None:
        self._entry, self._offset, self._descriptor = entry, offset, -1

    def __enter__(self) -> Self:
        entry = self._entry
        if entry.kind == "folder":
            entry.check()
            return self
        # A time further ahead comes from another clock, and waiting for it would prove nothing.
        if 0 < (wait := entry.still_since() - time.time_ns()) < 3 * _SECOND:
            time.sleep(wait / _SECOND)
        try:
            self._descriptor = entry.descriptor()
        except OSError as error:
            raise _unreadable(error) from None
        try:
            self._compare()
            if self._offset == entry.size:
                self.readinto(memoryview(bytearray()))
        except RunError:
            os.close(self._descriptor)
            raise
        return self

    def readinto(self, buffer: memoryview, /) -> int:
        left = self._entry.size - self._offset
        # The last read asks for a byte more, since the sizes in /proc and the like are untrue.
        buffers = [buffer] if len(buffer) < left else [buffer, memoryview(bytearray(1))]
        try:
            count = os.preadv(self._descriptor, buffers, self._offset)
        except OSError as error:
            raise _unreadable(error) from None
        if count > left:
            raise RunError(f"{_CHANGED}: it is longer than its size said")
        self._offset += count
        return count

    def _compare(self) -> None:
        try:
            found = os.fstat(self._descriptor)
        except OSError as error:
            raise _unreadable(error) from None
        if not self._entry.matches(found):
            raise RunError(_CHANGED)

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if self._descriptor >= 0:
            try:
                if failure is None:
                    self._compare()
            finally:
                os.close(self._descriptor)
