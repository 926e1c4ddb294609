"""The start of a stream: finds what the sink may already have, so that it need not be sent again.

The sink's lists are hints. The source hashes its own bytes now, the sink hashes its own when the
entry arrives, and the entry's digest decides. A hint that was wrong costs sending the entry whole.
"""

from collections import deque
from collections.abc import Callable

from ncmad.errors import RunError
from ncmad.protocol.events import Resumed
from ncmad.protocol.machine import Machine
from ncmad.protocol.source.outbox import Outbox
from ncmad.protocol.source.spool import Entry, Proof, read_exactly
from ncmad.protocol.wire.entries import entry_id, held_id, show_name
from ncmad.protocol.wire.messages import HELD_ID_BYTES, Ack, Resume

_CHUNK = 1 << 20
_ENTRIES_PER_JOB = 512


class Resumption:
    def __init__(self, machine: Machine, outbox: Outbox, trusted: Callable[[Entry], bool]) -> None:
        self._machine, self._outbox, self._trusted = machine, outbox, trusted
        self._spool = outbox.spool
        self._resume: Resume | None = None
        self._held: set[bytes] = set()
        self._held_total = self.listed = 0
        self._partial: Entry | None = None
        self._proof: Proof | None = None
        self._unhashed: deque[Entry] = deque()
        self._decided = self.cancelled = False
        self.hashing = False
        self.wants_proof = False

    @property
    def is_over(self) -> bool:
        """Whether entries may be placed."""
        return self._decided and not self._partial

    @property
    def is_finished(self) -> bool:
        """Whether `advance` has nothing more to do."""
        return self._decided and not (self._partial or self._unhashed)

    def hear(self, ack: Ack) -> bool:
        """Says whether the sink should be told that more of its list has come."""
        if ack.resume and not (self._resume and self._resume.digest):
            self._resume = ack.resume
        if not (ack.held and ack.held.first == self.listed):
            return False
        self._held_total, ids = ack.held.total, ack.held.ids
        starts = range(0, len(ids), HELD_ID_BYTES)[: max(0, self._held_total - self.listed)]
        self._held.update(ids[start : start + HELD_ID_BYTES] for start in starts)
        self.listed += len(starts)
        return len(starts) > 0 and self.listed < self._held_total

    def advance(self, now: float) -> None:
        if not (resume := self._resume) or self.hashing:
            return
        if not self._decided and self._outbox and self.listed >= self._held_total:
            self._decide(resume)
        elif self._partial and (resume.digest or not self._proof):
            self._conclude(self._partial, resume, now)
        if self.is_over and self._unhashed:
            self._hash_held()

    def _decide(self, resume: Resume) -> None:
        def is_partial(entry: Entry) -> bool:
            found = not self._partial and entry_id(entry.name, entry.size) == resume.entry
            if found := found and resume.offset <= entry.size and self._trusted(entry):
                self._partial = entry
            return found

        def is_held(entry: Entry) -> bool:
            held = held_id(entry.name, entry.size) in self._held
            return held and entry.size > 0 and self._trusted(entry)

        self._decided = True
        if resume.offset and self._outbox.set_aside(is_partial) and (partial := self._partial):
            self.wants_proof = not resume.digest
            self._hash([(partial, resume.offset)], self._keep_proof)
        if self._held:
            self._unhashed.extend(self._outbox.set_aside(is_held))
            self._held.clear()

    def _keep_proof(self, _: Entry, proof: Proof | None) -> None:
        self._proof = proof

    def _conclude(self, entry: Entry, resume: Resume, now: float) -> None:
        proof = self._proof
        if proof and (proof.offset, proof.hasher.digest()) == (resume.offset, resume.digest):
            text = f"resuming {show_name(entry.name)} at byte {resume.offset}"
            self._machine.emit(Resumed(now, text, offset=resume.offset))
        else:
            proof = None
        self._outbox.put_back(entry, proof, first=True)
        self._partial, self.wants_proof = None, False

    def _hash_held(self) -> None:
        entries, size = list[tuple[Entry, int]](), 0
        while self._unhashed and len(entries) < _ENTRIES_PER_JOB and size < 64 * _CHUNK:
            entry = self._unhashed.popleft()
            entries.append((entry, entry.size))
            size += entry.size
        self._hash(entries, self._outbox.put_back)

    def _hash(
        self, entries: list[tuple[Entry, int]], take: Callable[[Entry, Proof | None], None]
    ) -> None:
        def done(proofs: list[Proof | None], now: float) -> None:
            self.hashing = False
            for (entry, _), proof in zip(entries, proofs, strict=True):
                if not self.cancelled:
                    take(entry, proof)

        self.hashing = True
        self._machine.submit("hash", lambda: [self._prove(*each) for each in entries], done)

    def _prove(self, entry: Entry, size: int) -> Proof | None:
        hasher, buffer = self._spool.new_hasher(), memoryview(bytearray(min(size, _CHUNK)))
        try:
            with entry.open(0) as reader:
                for start in range(0, size, _CHUNK):
                    if self.cancelled:
                        return None
                    read_exactly(reader, part := buffer[: size - start])
                    hasher.update(part)
        except RunError:
            return None  # sending it will fail too, and say why
        return Proof(size, hasher)
