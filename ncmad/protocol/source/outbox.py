"""A source's entries, from the time they are offered until each is stored or has failed.

An entry counts as delivered in one way only: the sink acknowledges its end, in a stream that holds
the digest of all its content, and does not reject it. Nothing is ever skipped on the strength of
a name, a size or a time. Each stream lays the remaining entries out afresh.
"""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Iterator

from ncmad.protocol.source.spool import Entry, Placed, Proof, Spool
from ncmad.protocol.wire.entries import DIGEST_BYTES, IN_MEMORY, EntryHeader
from ncmad.protocol.wire.messages import Ack

_MORE_FOLLOWS = b"+"


class Outbox:
    def __init__(self) -> None:
        self.offered: dict[Entry, float] = {}
        """When each was offered."""
        self._unplaced: deque[tuple[Entry, Proof | None]] = deque()
        self._aside: set[Entry] = set()
        self._placed: deque[Placed] = deque()
        self._without_slot: deque[Placed] = deque()
        self.spool = Spool()
        self.length = 0
        self.is_in_memory = True
        """Whether no file has been offered."""

    def __len__(self) -> int:
        return len(self.offered)

    def offer(self, entry: Entry, now: float) -> None:
        self.offered[entry] = now
        self.is_in_memory &= entry.kind in IN_MEMORY
        self._unplaced.append((entry, None))

    @property
    def unplaced_bytes(self) -> int:
        return sum(entry.size for entry, _ in self._unplaced)

    def rewind(self) -> None:
        """Forgets the current stream, and all that was proved for it."""
        self._unplaced = deque((entry, None) for entry in self.offered)
        self._aside.clear()
        self._placed.clear()
        self._without_slot.clear()
        self.spool, self.length = Spool(), 0

    def set_aside(self, chosen: Callable[[Entry], bool]) -> list[Entry]:
        """Keeps entries out of the stream until they are put back."""
        aside = [entry for entry, _ in self._unplaced if chosen(entry)]
        self._aside.update(aside)
        self._unplaced = deque(each for each in self._unplaced if each[0] not in self._aside)
        return aside

    def put_back(self, entry: Entry, proof: Proof | None = None, first: bool = False) -> None:
        self._aside.discard(entry)
        (self._unplaced.appendleft if first else self._unplaced.append)((entry, proof))

    def place(self, slot: int) -> None:
        """Appends the waiting entries to the stream."""
        while self._unplaced:
            entry, proof = self._unplaced.popleft()
            offset = proof.offset if proof else 0
            bookmark = _MORE_FOLLOWS if self._unplaced or self._aside else b""
            header = EntryHeader(entry.kind, entry.name, entry.size, offset, bookmark).pack()
            end = self.length + len(header) + entry.size - offset + DIGEST_BYTES
            self._placed.append(placed := Placed(entry, header, self.length, end, proof, slot))
            self._without_slot.append(placed)
            self.spool.add(placed)
            self.length = end

    def note_slot(self, ack: Ack) -> None:
        while self._without_slot and self._without_slot[0].end <= ack.length:
            if (placed := self._without_slot.popleft()).end > ack.stored:
                placed.slot = ack.slot

    def ending_at(self, end: int) -> Placed | None:
        at = bisect_left(self._placed, end, key=lambda placed: placed.end)
        return self._placed[at] if at < len(self._placed) and self._placed[at].end == end else None

    def entry_end(self, after: int, at_most: int) -> int:
        """The last end of an entry in that range, or else the first beyond it."""
        at = bisect_right(self._placed, at_most, key=lambda placed: placed.end)
        return self._placed[at - 1 if at and self._placed[at - 1].end > after else at].end

    def take_ended(self, stored: int) -> Iterator[Placed]:
        while self._placed and self._placed[0].end <= stored:
            yield self._placed.popleft()

    def part_stored(self, stored: int) -> int:
        """About how much of the oldest entry the sink has."""
        if not (placed := self.oldest):
            return 0
        return min(placed.entry.size, placed.offset + max(0, stored - placed.start))

    @property
    def oldest(self) -> Placed | None:
        return self._placed[0] if self._placed else None
