"""The seam between a source and what it sends. The default takes files and generated messages."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, ClassVar, Protocol

from ncmad.errors import PeerError
from ncmad.protocol.events import Event
from ncmad.protocol.source.outbox import Outbox
from ncmad.protocol.source.spool import Entry, Placed
from ncmad.protocol.source.stream import Stream
from ncmad.protocol.source.tally import Tally
from ncmad.protocol.timers import NEVER
from ncmad.protocol.wire.entries import LiveKind
from ncmad.protocol.wire.features import Abilities

DROPS_OF_TRAFFIC = "overload", "codel", "bad_packet", "unconfirmed", "stopped"
"""The reasons for which a user's datagrams or IP packets are dropped, and not ncmad's own."""


class Owner(Protocol):
    """What a producer may use of its source."""

    name: str
    connected: bool
    outbox: Outbox
    tally: Tally
    stream: Stream
    lasting: bool
    drops: Counter[str]

    @property
    def obstacle(self) -> str: ...
    def offer(self, entries: Iterable[Entry], now: float) -> None: ...
    def random_id(self) -> int: ...
    def emit(self, event: Event) -> None: ...
    def fail(self, failure: Exception) -> None: ...


class Producer:
    live_kind: ClassVar[LiveKind | None] = None
    waits_for_reader = False
    """If so, the source's timeout counts only while the sink does not answer."""

    def attach(self, source: Owner) -> None:
        self._source = source

    def advance(self, now: float) -> float:
        """May offer entries. Returns when to call again."""
        return NEVER

    def ended(self, placed: Placed, now: float) -> None:
        """The sink has stored the entry, or it has its trouble."""
        self._source.tally.ended(placed, now)

    def survives_refusal(self, reason: str) -> bool:
        """Whether the source may go on without the entry. If not, it has been failed."""
        return True

    def accepts_peers(self, phy: Abilities, stream: Abilities) -> bool:
        """Whether it can work with them. If not, the source has been failed."""
        return True

    def returned(self, body: bytes) -> None:
        """Takes a datagram of the return path."""
        raise PeerError("a return datagram for a source without a device")

    def stream_lost(self) -> None:
        """The entries that stay in the outbox will be sent again."""

    def totals(self) -> dict[str, Any]:
        """Those of the source that it knows better."""
        return {}
