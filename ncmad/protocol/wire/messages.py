"""Control messages: msgpack maps with a "type". proto/README.md says what each one means.

Every field has a range here, so that a message which parses is safe to act on. Unknown keys are
ignored. Version 1 peers drop a message that has one, so the keys that belong to a feature have a
default, which is left out, and take another value only where that feature was agreed.
"""

import struct
from typing import Annotated, Literal, TypeAlias

import msgspec
from msgspec import Meta
from msgspec import Raw as Raw

from ncmad import limits
from ncmad.coding.block import BlockCode
from ncmad.errors import InputError, PeerError
from ncmad.protocol.wire.datagrams import MAX_DATAGRAM

MAX_REASON = 250

Number = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Number32 = Annotated[int, Meta(ge=0, le=2**32 - 1)]
Seconds = Annotated[float, Meta(ge=0, le=3600)]
Nonce = Annotated[bytes, Meta(min_length=16, max_length=16)]
Token = Annotated[bytes, Meta(max_length=32)]
Name = Annotated[str, Meta(max_length=limits.MAX_SOURCE_NAME)]
Reason = Annotated[str, Meta(max_length=MAX_REASON)]
Slots = Annotated[int, Meta(ge=0, le=limits.MAX_GRANT_SLOTS)]
PacketSize = Annotated[int, Meta(ge=limits.MIN_PACKET_SIZE, le=limits.MAX_PACKET_SIZE)]
Streams = Annotated[list[Number], Meta(max_length=limits.MAX_SOURCES)]
_FEW_GENERATIONS = Meta(max_length=2 * limits.MAX_OPEN_GENERATIONS)


FEATURES = ("verdicts", "pacing", "edition2", "eager", "blake3")
VERDICTS, PACING, EDITION_2, EAGER, BLAKE3 = FEATURES
EAGER_FROM = 1 << 31
"""Blocks that a source cuts, and the generations that the phy makes of them, count from here."""
Features = Annotated[tuple[Name, ...], Meta(max_length=32)]
HELD_ID_BYTES, HELD_PER_PAGE, ENDS_PER_VERDICT = 8, 112, 64


class _Tagged(msgspec.Struct, tag=str.lower, frozen=True):
    pass


class Hello(_Tagged, frozen=True):
    nonce: Nonce
    padding: bytes = bytes(48)


class Challenge(_Tagged, frozen=True, omit_defaults=True):
    nonce: Nonce
    cookie: Token
    features: Features = ()


class Connect(_Tagged, frozen=True, omit_defaults=True):
    nonce: Nonce
    cookie: Token
    features: Features = ()


class Bye(_Tagged, frozen=True):
    reason: Reason = ""
    fatal: bool = False


class Describe(_Tagged, frozen=True, omit_defaults=True):
    instance: Number
    sources: Annotated[list[Name], Meta(min_length=1, max_length=limits.MAX_SOURCES)]
    field: Number32
    slot_time: Seconds
    buffer: Number
    reacts: bool = False


class Welcome(_Tagged, frozen=True):
    decoder: Annotated[str, Meta(pattern=f"^({'|'.join(limits.DECODERS)})$")]


class Wait(_Tagged, frozen=True):
    reason: Reason


class Status(_Tagged, frozen=True, omit_defaults=True):
    name: Name
    instance: Number
    stream: Number
    length: Number
    ready: Annotated[list[tuple[Number32, Token]], _FEW_GENERATIONS]
    features: Features = ()
    settled: Number = 0
    listed: Number = 0
    prove: bool = False
    rate: Number = 0
    saturated: bool = False


class Leave(_Tagged, frozen=True):
    stream: Number


class Resume(msgspec.Struct, frozen=True):
    bookmark: Token = b""
    entry: Token = b""
    offset: Number = 0
    digest: Token = b""


class Held(msgspec.Struct, frozen=True):
    total: Annotated[int, Meta(ge=0, le=limits.MAX_HELD_ENTRIES)]
    first: Number
    ids: bytes


class Verdict(msgspec.Struct, frozen=True):
    again: bool
    reason: Reason
    ends: Annotated[list[Number], Meta(max_length=ENDS_PER_VERDICT)]


class Terms(msgspec.Struct, frozen=True):
    packet_size: PacketSize
    field: Number32
    k: Annotated[int, Meta(ge=1, le=limits.MAX_EAGER_K)]
    seed: Number
    alone: Annotated[float, Meta(ge=1, le=1e4)]
    shared: Annotated[float, Meta(ge=1, le=1e4)]


class Timing(msgspec.Struct, frozen=True):
    served: Seconds
    links: Seconds = 0
    way: Seconds = 0
    slot_time: Seconds = 0
    clock: Annotated[float, Meta(ge=0, le=2.0**63)] = 0


class Ack(_Tagged, frozen=True, omit_defaults=True):
    stream: Number
    length: Number
    stored: Number
    latest: Number32
    open: Annotated[list[Number32], _FEW_GENERATIONS]
    received: Number
    resume: Resume | None
    slot: Number = msgspec.field(default_factory=int)  # a version 1 key, so never left out
    features: Features = ()
    held: Held | None = None
    verdict: Verdict | None = None
    terms: Terms | None = None
    timing: Timing | None = None


class Close(_Tagged, frozen=True):
    stream: Number
    scope: Literal["stream", "entry", "source"]
    reason: Reason
    stored: Number = 0


class Block(_Tagged, frozen=True, omit_defaults=True):
    stream: Number
    generation: Number32
    offset: Number
    length: Annotated[int, Meta(ge=1, le=limits.MAX_BLOCK_BYTES)]
    packet_size: PacketSize
    field: Number32
    k: Annotated[int, Meta(ge=1, le=limits.MAX_LIVE_K)]
    sparse: Number32
    dense: Number32
    inactive: Number32
    seed: Number
    weights: bytes
    edition: Number32 = 1

    @classmethod
    def of(
        cls, stream: int, generation: int, offset: int, length: int, size: int, code: BlockCode
    ) -> "Block":
        weights = b"".join(struct.pack(">HH", *term) for term in code.weights)
        shape = code.field, code.k, code.sparse, code.dense, code.inactive
        return cls(
            stream, generation, offset, length, size, *shape, code.seed, weights, code.edition
        )

    def code(self) -> BlockCode:
        try:
            weights = tuple(struct.iter_unpack(">HH", self.weights))
            shape = self.field, self.sparse, self.dense, self.inactive, self.edition
            return BlockCode(self.k, weights, self.seed, *shape)
        except (InputError, struct.error) as error:
            raise PeerError(f"bad block code: {error}") from None


class Grant(_Tagged, frozen=True):
    id: Number
    epoch: Number
    generation: Number32
    first: Annotated[int, Meta(ge=0, le=2**31)]
    count: Slots
    packet_size: PacketSize
    streams: Streams


class Ask(_Tagged, frozen=True):
    generation: Number32
    first: Annotated[int, Meta(ge=0, le=2**31 + limits.MAX_GRANT_SLOTS)]
    count: Slots


class Report(_Tagged, frozen=True):
    grant: Number
    slots: Slots
    outputs: Number32
    missing: Number32
    held: Seconds
    slot: Number


class Sent(_Tagged, frozen=True):
    generation: Number32
    until: Number


class Start(_Tagged, frozen=True):
    block: Block
    digest: Token
    count: Annotated[int, Meta(ge=1, le=limits.MAX_EAGER_SLOTS)]
    members: Annotated[int, Meta(ge=1, le=limits.MAX_SOURCES)] = 1


class Ran(_Tagged, frozen=True):
    generation: Number32
    slots: Slots
    streams: Streams
    outputs: Number32
    missing: Number32
    planned: Slots
    slot: Number


class Need(_Tagged, frozen=True):
    generation: Number32
    until: Annotated[float, Meta(ge=0, le=2.0**32)]
    streams: Streams


class Bundle(_Tagged, frozen=True, omit_defaults=True):
    taken: Number
    highest: Number
    received: Number
    arrived: Number
    first: Number = 0
    messages: list[Raw] = []
    probe: bool = False
    held: Number = 0


Message: TypeAlias = (
    Hello | Challenge | Connect | Bye | Describe | Welcome | Wait | Status | Leave | Ack | Close
    | Block | Grant | Ask | Report | Sent | Start | Ran | Need | Bundle
)  # fmt: skip

_decoder: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(Message)
encode = msgspec.msgpack.encode


def decode(data: bytes) -> Message:
    if len(data) > MAX_DATAGRAM:
        raise PeerError("control message too long")
    try:
        return _decoder.decode(data)
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError) as error:
        raise PeerError(f"bad control message: {error}") from None


def common(ours: Features, theirs: Features) -> Features:
    both = tuple(feature for feature in ours if feature in theirs)
    return both if PACING in both and EDITION_2 in both else tuple(f for f in both if f != EAGER)


def shorten(reason: str) -> str:
    """Keeps the end of a long reason, which is where its cause is."""
    data = reason.encode(errors="backslashreplace")
    return (data if len(data) <= MAX_REASON else b"..." + data[3 - MAX_REASON :]).decode(
        errors="ignore"
    )
