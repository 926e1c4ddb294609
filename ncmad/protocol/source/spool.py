"""Produces a source's stream from its entries, and keeps each byte until the sink has stored it."""

import hashlib
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ncmad.arrays import Bytes
from ncmad.coding import buffers
from ncmad.errors import RunError
from ncmad.protocol.wire.entries import DIGEST_BYTES, EntryHeader, EntryKind, Hasher

_HASH_CHUNK = 1 << 20


class Reader(Protocol):
    def readinto(self, buffer: memoryview, /) -> int | None: ...


class Entry(Protocol):
    """Something to send."""

    name: bytes
    kind: EntryKind
    size: int
    fingerprint: bytes
    """Differs whenever the content may. Empty if the entry cannot be recognised again."""

    def check(self) -> None:
        """Raises RunError if the content has changed."""

    def open(self, offset: int) -> AbstractContextManager[Reader]:
        """Raises RunError, on entry or on exit, if the content is unreadable or has changed."""


def read_exactly(reader: Reader, buffer: memoryview) -> None:
    while len(buffer):
        if not (count := reader.readinto(buffer)):
            raise RunError("it became shorter while it was being read")
        buffer = buffer[count:]


def hash_prefix(reader: Reader, size: int) -> Hasher:
    hasher, buffer = hashlib.sha256(), memoryview(bytearray(min(size, _HASH_CHUNK)))
    for start in range(0, size, _HASH_CHUNK):
        read_exactly(reader, buffer[: size - start])
        hasher.update(buffer[: size - start])
    return hasher


@dataclass
class Placed:
    """An entry at its place in the stream."""

    entry: Entry
    header: EntryHeader
    start: int
    prefix: Hasher | None = None
    slot: int = 0
    """The phy's slot count when the sink learnt of it."""

    @cached_property
    def end(self) -> int:
        content = self.header.size - self.header.offset
        return self.start + len(self.header.pack()) + content + DIGEST_BYTES


class Spool:
    """`add` belongs to the machine; `fetch` reads files, and runs in jobs."""

    def __init__(self) -> None:
        self._waiting: deque[Placed] = deque()
        self._chunks: deque[tuple[int, Bytes]] = deque()
        self._end = 0
        self._room = memoryview(b"")
        self._filler = self._fill()
        self.current: Entry | None = None
        self._failure: RunError | None = None

    def add(self, placed: Placed) -> None:
        self._waiting.append(placed)

    def fetch(self, offset: int, length: int, stored: int) -> Bytes:
        if self._failure:
            raise self._failure
        while self._chunks and self._chunks[0][0] + len(self._chunks[0][1]) <= stored:
            self._chunks.popleft()
        if offset + length > self._end:
            chunk = buffers.table(1, offset + length - self._end)[0]
            self._room = chunk.data
            try:
                next(self._filler)
            except RunError as error:
                self._failure = error
                raise
            self._chunks.append((self._end, chunk))
            self._end += len(chunk)
        parts = [
            chunk[max(0, offset - start) : offset + length - start]
            for start, chunk in self._chunks
            if start < offset + length and offset < start + len(chunk)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def close(self) -> None:
        self._filler.close()

    def _fill(self) -> Generator[None, None, None]:
        """Writes the stream into `_room`, and pauses whenever that is full."""
        while True:
            while not len(self._room):
                yield
            placed = self._waiting.popleft()
            self.current, hasher = placed.entry, placed.prefix or hashlib.sha256()
            yield from self._copy(placed.header.pack())
            left = placed.header.size - placed.header.offset
            with placed.entry.open(placed.header.offset) as reader:
                while left:
                    while not len(self._room):
                        yield
                    part, self._room = self._room[:left], self._room[left:]
                    read_exactly(reader, part)
                    hasher.update(part)
                    left -= len(part)
            yield from self._copy(hasher.digest())

    def _copy(self, data: bytes) -> Iterator[None]:
        while data:
            while not len(self._room):
                yield
            count = min(len(data), len(self._room))
            self._room[:count] = data[:count]
            data, self._room = data[count:], self._room[count:]
