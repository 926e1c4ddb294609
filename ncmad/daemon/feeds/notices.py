"""What inotify tells of a tree: which names to look at, and which files are being written."""

import errno
import logging
import math
import os
from contextlib import suppress
from typing import NamedTuple

from inotify_simple import Event, INotify, flags

from ncmad.daemon.feeds.entry import FileEntry
from ncmad.protocol.wire.entries import show_name

_GONE = flags.MOVED_FROM | flags.DELETE
_LOST = flags.DELETE_SELF | flags.MOVE_SELF | flags.UNMOUNT
_MASK = (
    flags.CREATE | flags.MODIFY | flags.CLOSE_WRITE | flags.MOVED_TO | flags.ATTRIB | _GONE
    | flags.DELETE_SELF | flags.MOVE_SELF | flags.ONLYDIR | flags.EXCL_UNLINK
)  # fmt: skip
_LIMITS = {errno.ENOSPC: "max_user_watches", errno.EMFILE: "max_user_instances"}
_DOUBT_SECONDS = 60.0


class _Writer(NamedTuple):
    events: int
    """All that has happened to the file since it was last closed."""
    believed_until: float = math.inf


class Notices:
    """The caller takes from `changed` and resets `scan_needed`."""

    def __init__(self) -> None:
        self.changed: set[bytes] = set()
        self.scan_needed = True
        self._inotify: INotify | None = None
        self._folders: dict[int, bytes] = {}
        self._watches: dict[bytes, int] = {}
        self._stale: set[int] = set()
        self._held: set[int] = set()
        # By watch and not by path, so that they follow a folder that is renamed.
        self._writers: dict[tuple[int, bytes], _Writer] = {}
        self._moving: dict[int, _Writer] = {}
        self._warned = False

    def watch(self, path: bytes, name: bytes) -> None:
        """Call it before listing a folder, and in every scan: the path may lead elsewhere now."""
        try:
            self._inotify = self._inotify or INotify()
            watch = self._inotify.add_watch(path, _MASK | (flags.DONT_FOLLOW if name else 0))
        except OSError as error:
            self._watches.pop(name, None)
            # The listing will meet these too, and report them.
            if error.errno not in (errno.EACCES, errno.ENOENT, errno.ENOTDIR) and not self._warned:
                self._warned = True
                limit = _LIMITS.get(error.errno or 0)
                cause = f"fs.inotify.{limit} is reached" if limit else error.strerror
                text = f"no inotify for {show_name(path)}: {cause}; relying on scans and --settle"
                logging.getLogger("ncmad").warning(text)
            return
        self._folders[watch], self._watches[name] = name, watch
        self._held.add(watch)
        self._stale.discard(watch)

    def begin_scan(self) -> None:
        self.scan_needed, self._stale = False, set(self._held)

    def end_scan(self) -> None:
        """Drops the watches on folders that are no longer in the tree."""
        for watch in self._stale:
            self._folders.pop(watch, None)
            if self._inotify:
                with suppress(OSError):  # it went with its folder
                    self._inotify.rm_watch(watch)
        self._held -= self._stale
        self._watches = {name: watch for watch, name in self._folders.items()}
        self._writers = {key: value for key, value in self._writers.items() if key[0] in self._held}

    def read(self, now: float) -> None:
        earlier = set(self._moving)  # the two halves of a rename may come in successive reads
        for event in self._inotify.read(timeout=0) if self._inotify else ():
            if event.mask & flags.Q_OVERFLOW:
                # Any of these writers may have closed unheard.
                self.scan_needed, until = True, now + _DOUBT_SECONDS
                for key, writer in self._writers.items():
                    self._writers[key] = writer._replace(
                        believed_until=min(until, writer.believed_until)
                    )
            elif event.name:
                self._note(event, os.fsencode(event.name))
            elif event.mask & (_LOST | flags.ATTRIB) and self._folders.get(event.wd) == b"":
                self.scan_needed = True
        for cookie in earlier:
            self._moving.pop(cookie, None)

    def _note(self, event: Event, child: bytes) -> None:
        mask, key = event.mask, (event.wd, child)
        if (folder := self._folders.get(event.wd)) is not None:
            self.changed.add(name := folder + b"/" + child if folder else child)
            if mask & flags.ISDIR and mask & flags.MOVED_FROM:
                for watch, below in list(self._folders.items()):
                    if below == name or below.startswith(name + b"/"):
                        del self._folders[watch]
        if mask & flags.ISDIR:
            return
        writer = self._writers.pop(key, None)
        if mask & (flags.CREATE | flags.MODIFY):
            self._writers[key] = _Writer(mask | (writer.events if writer else 0))
        elif mask & flags.MOVED_TO and event.cookie in self._moving:
            self._writers[key] = self._moving.pop(event.cookie)
        elif writer and mask & flags.MOVED_FROM:
            self._moving[event.cookie] = writer._replace(events=writer.events | mask)
        elif writer and mask & flags.ATTRIB:
            self._writers[key] = writer._replace(events=writer.events | mask)

    def is_being_written(self, entry: FileEntry, now: float) -> bool:
        folder, _, child = entry.name.rpartition(b"/")
        writer = self._writers.get((self._watches.get(folder, -1), child))
        if writer is None or now >= writer.believed_until:
            return False
        # No close follows when a file is linked into place, or has its time set by path.
        if not writer.events & flags.MODIFY:
            return not entry.size and entry.found.st_nlink == 1
        return not (writer.events == flags.MODIFY and entry.changed_without_a_write())

    def close(self) -> None:
        if self._inotify:
            self._inotify.close()
            self._inotify = None
