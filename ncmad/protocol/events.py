"""What the machines tell their host. `kind` and the fields are the keys of logs and records."""

import logging
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    from ncmad.protocol.source.spool import Entry


@dataclass
class Event:
    kind: ClassVar[str]
    _optional: ClassVar[tuple[str, ...]] = ()
    time: float
    text: str = ""
    """For the log, which leaves out an event without one."""
    level: int = logging.INFO
    _: KW_ONLY

    def __init_subclass__(cls) -> None:
        cls._optional += tuple(key for key in cls.__annotations__ if getattr(cls, key, 0) is None)

    @property
    def fields(self) -> dict[str, Any]:
        """Those that have a value, as JSON can hold them."""
        fields = self.__dict__.copy()
        del fields["time"], fields["text"], fields["level"]
        fields.pop("entry", None)
        for key in self._optional:
            if fields[key] is None:
                del fields[key]
        return fields


@dataclass(kw_only=True)
class SourceEvent(Event):
    source: str


@dataclass(kw_only=True)
class BytesEvent(SourceEvent):
    bytes: int


class Waiting(Event):
    """A peer or the channel holds a daemon up."""

    kind = "waiting"


class Recovered(Event):
    """What a daemon has warned of is over."""

    kind = "recovered"


@dataclass(kw_only=True)
class SmallMtu(Event):
    kind = "small_mtu"
    link: str
    packet_size: int


# At a source


class Ready(Event):
    """It is connected, and waits for time zero."""

    kind = "ready"


class Accepted(Event):
    """The sink takes its live traffic."""

    kind = "accepted"


class Overloaded(Event):
    kind = "overload"


@dataclass(kw_only=True)
class Offered(Event):
    """The last generated message has arrived."""

    kind = "offered"
    messages: int
    messages_at_zero: int
    bytes: int
    seconds: float


@dataclass(kw_only=True)
class Resumed(Event):
    kind = "resume"
    offset: int


@dataclass(kw_only=True)
class Delivered(BytesEvent):
    kind = "delivered"
    entry: "Entry"
    delay: float
    slots: int
    in_links: float | None = None
    in_slots: float | None = None
    slot: float | None = None
    live: str | None = None
    count: int | None = None
    delays: list[float] | None = None


@dataclass(kw_only=True)
class Failed(SourceEvent):
    kind = "failed"
    entry: "Entry | None"


@dataclass(kw_only=True)
class SentAgain(SourceEvent):
    """The sink asks for an entry again, or the source sends it again."""

    kind = "again"
    name: str | None = None


# At the phy


class SinkChanged(Event):
    kind = "sink"


class SourceJoined(SourceEvent):
    kind = "join"


class SourceLeft(SourceEvent):
    kind = "leave"


@dataclass(kw_only=True)
class SlowLink(Event):
    kind = "slow_link"
    link: str
    rate: int


@dataclass(kw_only=True)
class SlowMedium(Event):
    kind = "slow_medium"
    rate: float


# At the sink


@dataclass(kw_only=True)
class PhyJoined(Event):
    kind = "phy"
    sources: list[str]
    slot_time: float


class PhyLeft(Event):
    kind = "phy_left"


class Started(Event):
    """The first block has opened."""

    kind = "start"


@dataclass(kw_only=True)
class BlocksSolved(Event):
    """One run of the decoder, on blocks that were determined together."""

    kind = "generation"
    slots: int
    surplus_slots: float
    late_slots: float
    inactivations: int
    decode_seconds: float


@dataclass(kw_only=True)
class BlockDecoded(BytesEvent):
    kind = "block"
    k: int
    edition: int
    delay: float
    slots: int


class BadBlock(SourceEvent):
    kind = "bad_block"


@dataclass(kw_only=True)
class Stored(BytesEvent):
    kind = "stored"
    name: str
    carried: int
    live: str | None = None
    count: int | None = None


class PipeEnded(BytesEvent):
    kind = "ended"


@dataclass(kw_only=True)
class Refused(SourceEvent):
    kind = "refused"
    name: str | None = None
