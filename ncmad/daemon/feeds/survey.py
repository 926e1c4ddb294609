"""Decides which files in a watched tree are complete and not yet sent.

A file is complete when its stamp has stood for the settling time and it has no known writer.
inotify says where to look. Scans find what it cannot see: other machines' writes, and mounts.
"""

import errno
import logging
import math
import os
import stat
import time
from dataclasses import dataclass

from ncmad.daemon.feeds.entry import FileEntry
from ncmad.daemon.feeds.files import is_plain, reason_for, walk
from ncmad.daemon.feeds.notices import Notices
from ncmad.daemon.feeds.sent import SentFiles
from ncmad.daemon.feeds.writers import Writers
from ncmad.errors import InputError
from ncmad.protocol.wire.entries import show_name

_SCAN_EVERY = 1.0
_SCAN_SHARE = 0.1  # of the time, at most
_LOOK_AGAIN = 1.0
_MENTION_WRITER_AFTER = 60.0
_FIRST_RETRY, _LAST_RETRY = 5.0, 3600.0
_UNFINISHED = (b".part", b".partial", b".tmp", b".crdownload", b"~")
_VANISHED = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


def _ignored(child: bytes) -> bool:
    return child.startswith(b".") or child.endswith(_UNFINISHED)


def _wanted(child: os.DirEntry[bytes]) -> bool:
    return not _ignored(child.name) and is_plain(child)


@dataclass
class _Candidate:
    entry: FileEntry
    due: float
    mention_at: float
    pause: float = _FIRST_RETRY


class Survey:
    """Its methods block. The caller takes from `troubles`, which gets each trouble once."""

    def __init__(self, folder: bytes, sent: SentFiles, settle: float) -> None:
        self._folder, self._sent, self._settle = folder, sent, settle
        self._notices = Notices()
        self._candidates: dict[bytes, _Candidate] = {}
        self._on_offer: dict[bytes, FileEntry] = {}
        self._reported: dict[bytes, str] = {}
        self._troubled: set[bytes] = set()
        self.troubles: list[tuple[bytes, str]] = []
        self._scan_at = -math.inf
        self._starting = True

    def take_complete(self, room: float, now: float) -> list[FileEntry]:
        self._notices.read(now)
        changed, self._notices.changed = self._notices.changed, set()
        if self._notices.scan_needed or now >= self._scan_at:
            self._scan(now)
        for name in sorted(changed):
            self._look_at(name, now)
        self._notices.read(now)  # a writer may have begun meanwhile
        self._starting = False
        ready: list[FileEntry] = []
        writers = Writers(self._sent.path)
        for name, candidate in list(self._candidates.items()):
            if len(ready) >= room:
                break
            due = now >= candidate.due and name not in self._on_offer
            if due and self._is_complete(candidate, writers, now):
                self._on_offer[name] = candidate.entry
                ready.append(candidate.entry)
        return ready

    def _scan(self, now: float) -> None:
        started, self._troubled = time.monotonic(), set()
        self._notices.begin_scan()
        present = self._walk(self._folder, b"", now)
        self._notices.end_scan()
        self._candidates = {name: it for name, it in self._candidates.items() if name in present}
        lasting = self._troubled | self._candidates.keys()
        self._reported = {name: text for name, text in self._reported.items() if name in lasting}
        if b"" not in self._troubled:
            self._sent.prune(present)
        self._scan_at = now + max(_SCAN_EVERY, (time.monotonic() - started) / _SCAN_SHARE)

    def _walk(self, path: bytes, name: bytes, now: float) -> set[bytes]:
        present = set()
        for entry in walk(path, name, _wanted, self._trouble, self._notices.watch):
            if entry.kind != "folder":
                present.add(entry.name)
                self._consider(entry, now)
        return present

    def _look_at(self, name: bytes, now: float) -> None:
        if _ignored(os.path.basename(name)):
            return
        path = os.path.join(self._folder, name)
        try:
            found = os.lstat(path)
        except OSError as error:
            self._candidates.pop(name, None)
            self._trouble(name, error)
            return
        if stat.S_ISREG(found.st_mode):
            self._consider(FileEntry(path, name, found), now)
            return
        self._candidates.pop(name, None)
        if stat.S_ISDIR(found.st_mode):
            self._walk(path, name, now)

    def _consider(self, entry: FileEntry, now: float) -> None:
        known = self._candidates.get(entry.name)
        if known and known.entry.stamp == entry.stamp:
            return
        if entry in self._sent:
            self._candidates.pop(entry.name, None)
            return
        wait = self._settle
        # Later on we see changes happen, and need not trust the filesystem's clock.
        if self._starting and not known:
            wait -= max(0, time.time_ns() - entry.still_since()) / 1e9
        due = now + wait
        self._candidates[entry.name] = _Candidate(entry, due, due + _MENTION_WRITER_AFTER)

    def _is_complete(self, candidate: _Candidate, writers: Writers, now: float) -> bool:
        entry, candidate.due = candidate.entry, now + _LOOK_AGAIN
        try:
            entry.validate()
            descriptor = entry.descriptor()
            try:
                if not entry.matches(os.fstat(descriptor)):
                    self._notices.changed.add(entry.name)
                    return False
                seen = self._notices.is_being_written(entry, now)
                written = writers.has_one(entry, descriptor, seen)
            finally:
                os.close(descriptor)
        except (OSError, InputError) as error:
            self._trouble(entry.name, error)
            return False
        self._reported.pop(entry.name, None)
        if written and now >= candidate.mention_at:
            candidate.mention_at = math.inf
            text = f"{show_name(entry.name)}: waiting for its writer to close it"
            logging.getLogger("ncmad").warning(text)
        return not written

    def _trouble(self, name: bytes, error: OSError | InputError) -> None:
        if name and isinstance(error, OSError) and error.errno in _VANISHED:
            return  # files come and go here, and nobody has asked for this one
        self._troubled.add(name)
        if self._reported.get(name) != (reason := reason_for(error)):
            self._reported[name] = reason
            self.troubles.append((name or self._folder, reason))

    def conclude(self, outcomes: list[tuple[FileEntry, bool]], now: float) -> None:
        """Takes note of entries that were delivered (True) or have failed."""
        for entry, delivered in outcomes:
            if self._on_offer.get(entry.name) is not entry:
                continue  # a path from the command line
            del self._on_offer[entry.name]
            if delivered:
                self._sent.add(entry)
            candidate = self._candidates.get(entry.name)
            if candidate is None or candidate.entry.stamp != entry.stamp:
                continue
            if delivered:
                del self._candidates[entry.name]
            else:
                candidate.due = now + candidate.pause
                candidate.pause = min(2 * candidate.pause, _LAST_RETRY)
        self._sent.save()

    def close(self) -> None:
        self._notices.close()
