"""A source's entries, from the time they are offered until the sink has stored them.

Each stream lays the unstored entries out afresh. A header carries a bookmark: a hash over the
entries so far, which the sink hands back after a restart to say how far it got.
"""

import hashlib
from collections import deque
from collections.abc import Iterable, Iterator

from ncmad.protocol.source.spool import Entry, Placed, Spool
from ncmad.protocol.wire.entries import EntryHeader, Hasher, entry_id
from ncmad.protocol.wire.messages import Resume


def _next_bookmark(bookmark: bytes, entry: Entry) -> bytes:
    if not entry.fingerprint:
        return b""
    identity = entry_id(entry.name, entry.size) + entry.fingerprint
    return hashlib.sha256(bookmark + identity).digest()[:16]


class Outbox:
    def __init__(self) -> None:
        self._unplaced: deque[Entry] = deque()
        self._placed: deque[Placed] = deque()
        self._without_slot: deque[Placed] = deque()
        self._bookmark = b""  # of the last entry that was stored
        self.spool = Spool()
        self.length = 0

    def __len__(self) -> int:
        return len(self._unplaced) + len(self._placed)

    def offer(self, entries: Iterable[Entry]) -> None:
        self._unplaced.extend(entries)

    def rewind(self) -> None:
        """Forgets the current stream."""
        self._unplaced.extendleft(placed.entry for placed in reversed(self._placed))
        self._placed.clear()
        self._without_slot.clear()
        self.spool, self.length = Spool(), 0

    def skip_to(self, resume: Resume) -> list[Entry]:
        """Removes and returns the entries that the sink stored without our hearing of it."""
        bookmark = self._bookmark
        for count, entry in enumerate(self._unplaced if resume.bookmark else (), 1):
            bookmark = _next_bookmark(bookmark, entry)
            if bookmark == resume.bookmark:
                self._bookmark = bookmark
                return [self._unplaced.popleft() for _ in range(count)]
        return []

    def bring_forward(self, resume: Resume) -> Entry | None:
        """The entry that the sink holds a part of, moved to the front."""
        for entry in self._unplaced if resume.offset else ():
            if entry_id(entry.name, entry.size) == resume.entry and resume.offset <= entry.size:
                self._unplaced.remove(entry)
                self._unplaced.appendleft(entry)
                return entry
        return None

    def place(self, offset: int = 0, prefix: Hasher | None = None) -> bool:
        """Appends the waiting entries to the stream, the first from `offset` on."""
        grows = bool(self._unplaced)
        bookmark = self._placed[-1].header.bookmark if self._placed else self._bookmark
        while self._unplaced:
            entry = self._unplaced.popleft()
            # The last entry has none, which lets the sink forget the others.
            bookmark = _next_bookmark(bookmark, entry) if self._unplaced else b""
            header = EntryHeader(entry.kind, entry.name, entry.size, offset, bookmark)
            self._placed.append(placed := Placed(entry, header, self.length, prefix))
            self._without_slot.append(placed)
            self.spool.add(placed)
            self.length, offset, prefix = placed.end, 0, None
        return grows

    def note_slot(self, length: int, slot: int) -> None:
        while self._without_slot and self._without_slot[0].end <= length:
            self._without_slot.popleft().slot = slot

    def take_stored(self, stored: int) -> Iterator[Placed]:
        while self._placed and self._placed[0].end <= stored:
            placed = self._placed.popleft()
            self._bookmark = placed.header.bookmark
            yield placed

    def part_stored(self, stored: int) -> int:
        """About how much of the oldest entry the sink has."""
        if not self._placed:
            return 0
        placed = self._placed[0]
        return min(placed.entry.size, placed.header.offset + max(0, stored - placed.start))

    def oldest(self) -> Entry | None:
        return self._placed[0].entry if self._placed else None

    def withdraw(self, entry: Entry) -> None:
        """Gives up on an entry. The stream must have been rewound."""
        self._unplaced.remove(entry)
