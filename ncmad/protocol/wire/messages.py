"""Control messages: msgpack maps with a "type". proto/README.md says what each one means.

Unknown keys are ignored. Version 1 peers drop a message that has one, so the keys that belong to a
feature have a default, which is left out, and take another value only where that feature was
agreed. This module has those of connections and streams, and parses all.
"""

from typing import Annotated, Literal, TypeAlias

import msgspec
from msgspec import UNSET, Meta, UnsetType
from msgspec import Raw as Raw

from ncmad import limits
from ncmad.errors import PeerError
from ncmad.protocol.wire.blocks import Announce, Ask, Parameters, Schedule, Sent, Slots
from ncmad.protocol.wire.datagrams import BASE_DATAGRAM, HEADER_BYTES, MAX_DATAGRAM
from ncmad.protocol.wire.fields import (
    FEW_GENERATIONS,
    DecoderName,
    Features,
    Name,
    Nonce,
    Number,
    Number32,
    Reason,
    Seconds,
    Share,
    Tagged,
    Token,
    check_slot_time,
)
from ncmad.protocol.wire.grants import Block, Grant, Report

HELD_ID_BYTES = 8
HELD_PER_PAGE = 112  # with a partial file's digest, these fit one `ack`
ENDS_PER_NACK = 64
BUNDLE_OVERHEAD = HEADER_BYTES + 128 + 16  # with a bundle's own keys at their longest, and a tag
BASE_ROOM = BASE_DATAGRAM - BUNDLE_OVERHEAD  # for messages, in the smallest bundle


class Hello(Tagged, frozen=True):
    nonce: Nonce
    padding: bytes = bytes(48)


class Challenge(Tagged, frozen=True, omit_defaults=True):
    nonce: Nonce
    cookie: Token
    features: Features = ()


class Connect(Tagged, frozen=True, omit_defaults=True):
    nonce: Nonce
    cookie: Token
    features: Features = ()


class Bye(Tagged, frozen=True):
    reason: Reason = ""
    fatal: bool = False


class Describe(Tagged, frozen=True, omit_defaults=True):
    instance: Number
    sources: Annotated[list[Name], Meta(min_length=1, max_length=limits.MAX_SOURCES)]
    field: Number32
    slot_time: Seconds
    buffer: Number
    reacts: bool = False

    def __post_init__(self) -> None:
        check_slot_time(self.slot_time)


class Welcome(Tagged, frozen=True, omit_defaults=True):
    decoder: DecoderName
    packet_size: Annotated[int, Meta(ge=0, le=limits.MAX_PACKET_SIZE)] = 0
    buffer: Number = 0


class Wait(Tagged, frozen=True):
    reason: Reason


class Status(Tagged, frozen=True, omit_defaults=True):
    name: Name
    instance: Number
    stream: Number
    length: Number
    ready: Annotated[list[tuple[Number32, Token]], FEW_GENERATIONS]
    features: Features = ()
    settled: Number = 0
    listed: Number = 0
    prove: bool = False
    rate: Number = 0
    saturated: bool = False
    version: Number = 0
    timeout: Number = 0


class Leave(Tagged, frozen=True):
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


class Nack(msgspec.Struct, frozen=True):
    again: bool
    reason: Reason
    ends: Annotated[list[Number], Meta(max_length=ENDS_PER_NACK)]


class Timing(msgspec.Struct, frozen=True):
    served: Seconds
    links: Seconds = 0
    way: Seconds = 0
    slot_time: Seconds = 0
    clock: Annotated[float, Meta(ge=0, le=2.0**63)] = 0
    share: Share | UnsetType = UNSET

    def __post_init__(self) -> None:
        check_slot_time(self.slot_time)


class Ack(Tagged, frozen=True, omit_defaults=True):
    stream: Number
    length: Number
    stored: Number
    latest: Number32
    open: Annotated[list[Number32], FEW_GENERATIONS]
    received: Number
    resume: Resume | None
    slot: Number = msgspec.field(default_factory=int)  # a version 1 key, so never left out
    features: Features = ()
    held: Held | None = None
    verdict: Nack | None = None
    timing: Timing | None = None
    unheard: bool = False
    fits: Annotated[int, Meta(ge=0, le=limits.MAX_PACKET_SIZE)] = 0


class Close(Tagged, frozen=True):
    stream: Number
    scope: Literal["stream", "entry", "source"]
    reason: Reason
    stored: Number = 0


class Bundle(Tagged, frozen=True, omit_defaults=True):
    taken: Number
    highest: Number
    received: Number
    arrived: Number
    first: Number = 0
    messages: list[Raw] = []
    probe: bool = False
    held: Number = 0
    padding: bytes = b""


class Fragment(Tagged, frozen=True, omit_defaults=True):
    data: bytes
    more: bool = False


Message: TypeAlias = (
    Hello | Challenge | Connect | Bye | Describe | Welcome | Wait | Status | Leave | Ack | Close
    | Parameters | Announce | Ask | Sent | Slots | Schedule | Bundle | Fragment | Block | Grant
    | Report
)  # fmt: skip

_decoder: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(Message)
encode = msgspec.msgpack.encode


def decode(data: bytes | Raw) -> Message:
    if len(data) > MAX_DATAGRAM:
        raise PeerError("control message too long")
    try:
        return _decoder.decode(data)
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError) as error:
        raise PeerError(f"bad control message: {error}") from None
