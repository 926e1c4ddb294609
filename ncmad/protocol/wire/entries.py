"""The byte stream that a source sends: for each entry a header, its content and its SHA-256.

Blocks are cut from the stream without regard to entries, so small files share a block.
"""

import hashlib
import unicodedata
from typing import Annotated, Literal, Protocol

import msgspec
from msgspec import Meta

from ncmad.errors import InputError, PeerError, RunError
from ncmad.limits import MAX_FILE_BYTES, MAX_NAME_BYTES
from ncmad.protocol.wire.messages import Resume, Token

DIGEST_BYTES = 32
_LENGTH_BYTES = 2
_MAX_PART_BYTES = 255

EntryKind = Literal["file", "program", "folder", "message"]
_Size = Annotated[int, Meta(ge=0, le=MAX_FILE_BYTES)]


class Hasher(Protocol):
    def update(self, data: bytes | memoryview, /) -> None: ...
    def digest(self) -> bytes: ...


class EntryHeader(msgspec.Struct, array_like=True, forbid_unknown_fields=True, frozen=True):
    kind: EntryKind
    name: bytes
    size: _Size
    offset: _Size = 0
    bookmark: Token = b""

    def pack(self) -> bytes:
        packed = msgspec.msgpack.encode(self)
        return len(packed).to_bytes(_LENGTH_BYTES) + packed


def entry_id(name: bytes, size: int) -> bytes:
    return hashlib.sha256(size.to_bytes(8) + name).digest()[:16]


def show_name(name: bytes) -> str:
    return name.decode(errors="backslashreplace")


def check_name(name: bytes) -> None:
    """A name is a relative path that stays inside its folder and is safe to print."""
    parts = name.split(b"/")
    if len(name) > MAX_NAME_BYTES or max(map(len, parts)) > _MAX_PART_BYTES:
        problem = f"is over {MAX_NAME_BYTES} bytes long, or has a part over {_MAX_PART_BYTES}"
    elif {b"", b".", b".."} & set(parts):
        problem = "is absolute, or has an empty, '.' or '..' part"
    elif any(unicodedata.category(c) == "Cc" for c in name.decode(errors="ignore")):
        problem = "has a control character"
    else:
        return
    raise InputError(f"the name {show_name(name[:100])!r} {problem}")


class EntryRefused(RunError):
    """One entry cannot be stored, though others may be."""


class Inbox(Protocol):
    """Where one source's entries go. Its methods may block, and raise RunError."""

    def resume(self) -> Resume:
        """What an interrupted transfer left here."""

    def begin(self, header: EntryHeader) -> Hasher:
        """Starts an entry, and returns the SHA-256 state of its first `header.offset` bytes."""

    def write(self, data: memoryview) -> None: ...
    def commit(self, digest: bytes) -> None:
        """Makes the entry appear, durably."""

    def close(self, discard: bool = False) -> None: ...


class Unpacker:
    """Turns the stream back into entries."""

    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self._header: EntryHeader | None = None
        self._hasher: Hasher = hashlib.sha256()
        self._content_left = 0
        self._framing = b""
        self._position = 0
        self.entry_start = 0
        """Where in the stream the entry in progress starts. All before it is stored."""
        self.completed: list[EntryHeader] = []

    def feed(self, data: memoryview) -> None:
        while len(data):
            if self._content_left:
                taken = data[: self._content_left]
                self._hasher.update(taken)
                if self._header and self._header.kind != "message":
                    self._inbox.write(taken)
                self._content_left -= len(taken)
                self._position += len(taken)
            else:
                taken = data[: self._framing_size() - len(self._framing)]
                self._framing += taken
                self._position += len(taken)
                if len(self._framing) == self._framing_size():
                    self._finish(self._header) if self._header else self._begin()
                    self._framing = b""
            data = data[len(taken) :]

    def _framing_size(self) -> int:
        if self._header:
            return DIGEST_BYTES
        if len(self._framing) < _LENGTH_BYTES:
            return _LENGTH_BYTES
        return _LENGTH_BYTES + int.from_bytes(self._framing[:_LENGTH_BYTES])

    def _begin(self) -> None:
        try:
            header = msgspec.msgpack.decode(self._framing[_LENGTH_BYTES:], type=EntryHeader)
            check_name(header.name)
        except InputError as error:
            raise EntryRefused(str(error)) from None
        except (msgspec.DecodeError, RecursionError, UnicodeDecodeError) as error:
            raise PeerError(f"bad entry header: {error}") from None
        if header.offset > header.size or (header.kind == "folder" and header.size):
            raise PeerError("bad entry header: its size does not fit its offset or kind")
        self._hasher = hashlib.sha256() if header.kind == "message" else self._inbox.begin(header)
        self._header, self._content_left = header, header.size - header.offset

    def _finish(self, header: EntryHeader) -> None:
        if self._framing != self._hasher.digest():
            raise EntryRefused(f"{show_name(header.name)} does not match its SHA-256")
        if header.kind != "message":
            self._inbox.commit(self._framing)
        self.completed.append(header)
        self._header, self.entry_start = None, self._position
