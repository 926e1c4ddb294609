"""Turns a stream back into entries, and tells how each one ended.

Only content that matches the source's digest is committed. An entry's trouble is its own: the rest
of it is skipped, and the stream goes on. When `feed` returns, every entry that ends in the bytes
fed so far has had its outcome, so all of those bytes may be acknowledged along with the outcomes.
"""

from collections.abc import Callable
from operator import attrgetter

from msgspec import Struct

from ncmad.errors import InputError, PeerError
from ncmad.protocol.sink.inbox import EntryRefused, Inbox, SendAgain, Whole
from ncmad.protocol.sink.live import Live, Passed
from ncmad.protocol.wire.entries import (
    DIGEST_BYTES,
    IN_MEMORY,
    LENGTH_BYTES,
    LIVE_KINDS,
    WITHDRAWN,
    EntryHeader,
    check_name,
    entry_id,
)
from ncmad.protocol.wire.features import Hasher


class Withdrawn(EntryRefused):
    pass


class Outcome(Struct):
    header: EntryHeader
    start: int
    end: int
    trouble: EntryRefused | None
    passed: Passed | None = None


class _Arriving(Struct):
    header: EntryHeader
    start: int
    end: int
    hasher: Hasher | None = None
    skipped: bool = False
    parts: list[memoryview] | None = None
    """A live entry's content, which is held until it is verified."""


def _name_trouble(header: EntryHeader) -> EntryRefused | None:
    try:
        check_name(header.name)
    except InputError as error:
        return EntryRefused(str(error))
    return None


def _digest_trouble(header: EntryHeader, theirs: bytes, ours: bytes) -> EntryRefused | None:
    if theirs == WITHDRAWN:
        return Withdrawn("the source could not read it")
    if theirs == ours:
        return None
    return (SendAgain if header.offset else EntryRefused)("it does not match its digest")


class Unpacker:
    def __init__(self, inbox: Inbox, live: Live) -> None:
        self._inbox, self._live, self._new_hasher = inbox, live, inbox.new_hasher
        self.live_kinds: set[str] = set()
        self._is_over: Callable[[], bool] | None = None
        self._entry: _Arriving | None = None
        self._framing = b""
        """The start of a header or of a digest."""
        self._position = 0
        self._group: list[tuple[Whole, Outcome]] = []
        self._outcomes: list[Outcome] = []
        self._owed: set[bytes] = set()

    def feed_quickly(self, data: memoryview) -> memoryview:
        """Stops before it would use the disk or wait for an outlet. The rest is for `feed`."""
        if (entry := self._entry) and (entry.parts or not self._is_quick(entry.header)):
            return data
        self._is_over = None
        return data[self._take(data, only_quick=True) :]

    def feed(self, data: memoryview, is_over: Callable[[], bool] | None = None) -> list[Outcome]:
        """Raises PeerError if the stream cannot go on. It waits for an outlet until `is_over`."""
        if not data:
            outcomes, self._outcomes = self._outcomes, []
            return outcomes
        self._is_over = is_over
        self._take(data, only_quick=False)
        self._store_group()
        outcomes, self._outcomes = sorted(self._outcomes, key=attrgetter("end")), []
        self._note(outcomes)
        return outcomes

    def _is_quick(self, header: EntryHeader) -> bool:
        if header.kind == "datagrams":
            return self._live.takes_datagrams_at_once
        return header.kind in ("message", "packets") and not header.offset

    def _take(self, data: memoryview, only_quick: bool) -> int:
        """Returns how many bytes it took."""
        at, size, base = 0, len(data), self._position
        while at < size:
            if entry := self._entry:
                at += self._go_on(entry, data[at:], base + at)
                continue
            if self._framing or at + LENGTH_BYTES > size:
                start, (packed, content) = base + at - len(self._framing), self._joined(data, at)
            else:
                start, content = base + at, at + LENGTH_BYTES + (data[at] << 8 | data[at + 1])
                packed = data[at + LENGTH_BYTES : content]
            if content > size:
                self._framing, at = self._framing + data[at:], size
                break
            header = EntryHeader.unpack(packed)
            if only_quick and not self._is_quick(header):
                break
            end = content + header.size - header.offset + DIGEST_BYTES
            self._framing, at = b"", content
            if header.kind in LIVE_KINDS:
                self._entry = _Arriving(header, start, base + end, self._new_hasher(), parts=[])
                self.live_kinds.add(header.kind)
            elif header.offset or end > size:
                self._begin(_Arriving(header, start, base + end))
            else:
                outcome, last = Outcome(header, start, base + end, None), end - DIGEST_BYTES
                self._take_whole(outcome, data[content:last], data[last:end].tobytes())
                at = end
        self._position += at
        return at

    def _joined(self, data: memoryview, at: int) -> tuple[memoryview, int]:
        """A header that lies across blocks, and its end, which may be beyond the data."""
        length = (self._framing + data[at : at + LENGTH_BYTES])[:LENGTH_BYTES]
        end = at - len(self._framing) + LENGTH_BYTES + int.from_bytes(length)
        return memoryview(self._framing + data[at:end])[LENGTH_BYTES:], end

    def _go_on(self, entry: _Arriving, data: memoryview, position: int) -> int:
        """Takes more of its content or of its digest, and returns how many bytes that was."""
        if (left := entry.end - DIGEST_BYTES - position) > 0:
            self._take_content(entry, data[:left])
            return min(left, len(data))
        taken = min(entry.end - position, len(data))
        self._framing += data[:taken]
        if len(self._framing) == DIGEST_BYTES:
            digest, self._framing, self._entry = self._framing, b"", None
            (self._finish if entry.parts is None else self._finish_live)(entry, digest)
        return taken

    def _take_whole(self, outcome: Outcome, content: memoryview, digest: bytes) -> None:
        header = outcome.header
        (hasher := self._new_hasher()).update(content)
        outcome.trouble = _name_trouble(header) or _digest_trouble(header, digest, hasher.digest())
        if outcome.trouble or header.kind == "message":
            self._outcomes.append(outcome)
        else:
            self._group.append((Whole(header, content, digest), outcome))

    def _store_group(self) -> None:
        if group := self._group:
            troubles, self._group = self._inbox.store([whole for whole, _ in group]), []
            for (_, outcome), trouble in zip(group, troubles, strict=True):
                outcome.trouble = trouble
                self._outcomes.append(outcome)

    def _begin(self, entry: _Arriving) -> None:
        self._store_group()
        self._entry = entry
        try:
            if trouble := _name_trouble(entry.header):
                raise trouble
            message = entry.header.kind == "message"
            entry.hasher = self._new_hasher() if message else self._inbox.begin(entry.header)
        except EntryRefused as trouble:
            self._give_up(entry, trouble)

    def _take_content(self, entry: _Arriving, data: memoryview) -> None:
        if entry.skipped or not entry.hasher:
            return
        entry.hasher.update(data)
        try:
            if entry.parts is not None:
                entry.parts.append(data)
            elif entry.header.kind != "message":
                self._inbox.write(data)
        except EntryRefused as trouble:
            self._give_up(entry, trouble)

    def _finish(self, entry: _Arriving, digest: bytes) -> None:
        if entry.skipped:
            return
        try:
            ours = entry.hasher.digest() if entry.hasher else digest
            if trouble := _digest_trouble(entry.header, digest, ours):
                raise trouble
            if not entry.hasher:
                self._inbox.confirm(entry.header, digest)
            elif entry.header.kind != "message":
                self._inbox.commit(digest)
        except EntryRefused as trouble:
            self._give_up(entry, trouble)
        else:
            self._ended(entry, None)

    def _finish_live(self, entry: _Arriving, digest: bytes) -> None:
        """Going on without it would leave a gap."""
        assert entry.hasher and entry.parts is not None
        if entry.hasher.digest() != digest:
            raise PeerError("live data does not match its digest")
        passed = self._live.take(entry.header, entry.parts, self._is_over)
        self._outcomes.append(Outcome(entry.header, entry.start, entry.end, None, passed))

    def _give_up(self, entry: _Arriving, trouble: EntryRefused) -> None:
        entry.skipped = True
        self._inbox.abandon()
        self._ended(entry, trouble)

    def _ended(self, entry: _Arriving, trouble: EntryRefused | None) -> None:
        self._outcomes.append(Outcome(entry.header, entry.start, entry.end, trouble))

    def _note(self, outcomes: list[Outcome]) -> None:
        if not (files := [each for each in outcomes if each.header.kind not in IN_MEMORY]):
            return
        for outcome in files:
            header = outcome.header
            if isinstance(outcome.trouble, SendAgain):
                self._owed.add(entry_id(header.name, header.size))
            elif self._owed:
                self._owed.discard(entry_id(header.name, header.size))
        finished = not (files[-1].header.bookmark or self._owed)
        self._inbox.note([each.header for each in files if not each.trouble], finished)
