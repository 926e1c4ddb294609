"""The byte stream that a source sends: for each entry a header, its content and its digest.

The stream is segmented into blocks without regard to entries, so small files share a block.
"""

import hashlib
import re
import struct
from typing import Annotated, Literal, get_args

import msgspec
from msgspec import Meta

from ncmad.errors import InputError, PeerError
from ncmad.limits import MAX_ENTRY_DATAGRAMS, MAX_FILE_BYTES, MAX_LIVE_ENTRY_BYTES, MAX_NAME_BYTES
from ncmad.protocol.wire.fields import Token
from ncmad.protocol.wire.messages import HELD_ID_BYTES

DIGEST_BYTES = 32
WITHDRAWN = bytes(DIGEST_BYTES)
"""In place of a digest: the source could not read the entry, and the content is padding."""
LENGTH_BYTES = 2
_MAX_PART_BYTES = 255
_PLACE = struct.Struct(">QQ")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")

LiveKind = Literal["datagrams", "packets", "pipe", "end"]
LIVE_KINDS = get_args(LiveKind)
IN_MEMORY = "message", *LIVE_KINDS
EntryKind = Literal["file", "program", "folder", "message", LiveKind]
_Size = Annotated[int, Meta(ge=0, le=MAX_FILE_BYTES)]


class EntryHeader(msgspec.Struct, array_like=True, forbid_unknown_fields=True, frozen=True):
    kind: EntryKind
    name: bytes
    size: _Size
    offset: _Size = 0
    bookmark: Token = b""
    """Empty on the last entry of a transfer."""

    def pack(self) -> bytes:
        packed = _encode(self)
        return len(packed).to_bytes(LENGTH_BYTES) + packed

    @classmethod
    def unpack(cls, data: bytes | memoryview) -> "EntryHeader":
        """From what follows the length."""
        try:
            header = _decoder.decode(data)
        except (msgspec.DecodeError, RecursionError, UnicodeDecodeError) as error:
            raise PeerError(f"bad entry header: {error}") from None
        if header.offset > header.size or (header.kind == "folder" and header.size):
            raise PeerError("bad entry header: its size does not fit its offset or kind")
        if header.kind in LIVE_KINDS and (
            header.offset or header.size > MAX_LIVE_ENTRY_BYTES or len(header.name) != _PLACE.size
        ):
            raise PeerError("bad live entry: it has an offset, is too long, or has no place")
        return header


class Pieces(msgspec.Struct, array_like=True, forbid_unknown_fields=True, frozen=True):
    """The content of an entry of IP packets. All but the first and the last piece are whole."""

    continues: bool
    """The first piece goes on from the last of the entry before."""
    pieces: Annotated[list[bytes], Meta(min_length=1, max_length=MAX_ENTRY_DATAGRAMS)]
    is_unfinished: bool

    def pack(self) -> bytes:
        return _encode(self)

    @classmethod
    def unpack(cls, content: bytes) -> "Pieces":
        try:
            return _pieces_decoder.decode(content)
        except (msgspec.DecodeError, RecursionError) as error:
            raise PeerError(f"bad live entry: {error}") from None


_encode = msgspec.msgpack.Encoder().encode
_decoder = msgspec.msgpack.Decoder(EntryHeader)
_pieces_decoder = msgspec.msgpack.Decoder(Pieces)
_datagram_decoder: msgspec.msgpack.Decoder[list[bytes]] = msgspec.msgpack.Decoder(
    Annotated[list[bytes], Meta(max_length=MAX_ENTRY_DATAGRAMS)]
)


def live_name(session: int, position: int) -> bytes:
    return _PLACE.pack(session, position)


def live_place(name: bytes) -> tuple[int, int]:
    """The session, and how many datagrams, pieces or bytes of it come before the entry."""
    return _PLACE.unpack(name)


def pack_datagrams(datagrams: list[bytes]) -> bytes:
    return _encode(datagrams)


def unpack_datagrams(content: bytes) -> list[bytes]:
    try:
        return _datagram_decoder.decode(content)
    except (msgspec.DecodeError, RecursionError) as error:
        raise PeerError(f"bad live entry: {error}") from None


def entry_id(name: bytes, size: int) -> bytes:
    return hashlib.sha256(size.to_bytes(8) + name).digest()[:16]


def held_id(name: bytes, size: int) -> bytes:
    return entry_id(name, size)[:HELD_ID_BYTES]


def show_name(name: bytes) -> str:
    return name.decode(errors="backslashreplace")


def check_name(name: bytes) -> None:
    """A name is a relative path that stays inside its folder and is safe to print."""
    if name.isalnum() and len(name) <= _MAX_PART_BYTES:  # such as a message's number
        return
    parts = name.split(b"/")
    if len(name) > MAX_NAME_BYTES or max(map(len, parts)) > _MAX_PART_BYTES:
        problem = f"is over {MAX_NAME_BYTES} bytes long, or has a part over {_MAX_PART_BYTES}"
    elif {b"", b".", b".."} & set(parts):
        problem = "is absolute, or has an empty, '.' or '..' part"
    elif _CONTROL.search(name.decode(errors="ignore")):
        problem = "has a control character"
    else:
        return
    raise InputError(f"the name {show_name(name[:100])!r} {problem}")
