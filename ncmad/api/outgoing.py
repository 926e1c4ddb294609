"""Messages between `send` and the sink's acknowledgement.

A message waits here until the source has room, and can be withdrawn until then. Those that wait
together share an entry.
"""

import asyncio
import time
from collections import OrderedDict

from ncmad.daemon.host import Host, Observer
from ncmad.limits import MAX_ENTRY_DATAGRAMS
from ncmad.protocol.events import Accepted, Delivered, Event
from ncmad.protocol.source.live import MessageProducer
from ncmad.protocol.source.spool import Entry

# An entry is passed on and acknowledged whole, so its first message waits for its last.
_SHARED_BYTES = 1 << 16

_Confirmation = asyncio.Future[bool]
"""Whether the sink has it. False if the source ended first."""


class Outgoing(Observer):
    def __init__(self, host: Host, producer: MessageProducer) -> None:
        self._host, self._producer, self._loop = host, producer, asyncio.get_running_loop()
        self.accepted: _Confirmation = self._loop.create_future()
        self._waiting: OrderedDict[_Confirmation, tuple[bytes, float]] = OrderedDict()
        self._sent: dict[Entry, list[_Confirmation]] = {}
        self._feeding: asyncio.Handle | None = None

    async def send(self, message: bytes) -> bool:
        future: _Confirmation = self._loop.create_future()
        self._waiting[future] = message, time.monotonic()
        self._feed_soon()
        try:
            return await future
        finally:
            self._waiting.pop(future, None)

    def _feed_soon(self) -> None:
        if self._waiting and not self._feeding:
            self._feeding = self._loop.call_soon(self._host.guard, self._feed)

    def _feed(self) -> None:
        self._feeding = None
        while self._waiting and self._producer.has_room:
            if share := self._take_share():
                futures, messages, times = map(list, zip(*share, strict=True))
                self._sent[self._producer.send(messages, times, time.monotonic())] = futures
        self._host.pump()

    def _take_share(self) -> list[tuple[_Confirmation, bytes, float]]:
        share, size = list[tuple[_Confirmation, bytes, float]](), 0
        while self._waiting and len(share) < MAX_ENTRY_DATAGRAMS:
            future, (message, since) = next(iter(self._waiting.items()))
            if share and size + len(message) > _SHARED_BYTES:
                break
            del self._waiting[future]
            if not future.cancelled():
                share.append((future, message, since))
                size += len(message)
        return share

    def event(self, event: Event) -> None:
        if isinstance(event, Accepted):
            _settle([self.accepted], True)
        elif isinstance(event, Delivered):
            _settle(self._sent.pop(event.entry), True)
        self._feed_soon()

    def give_up(self) -> None:
        if self._feeding:
            self._feeding.cancel()
        for futures in ([self.accepted], *self._sent.values(), list(self._waiting)):
            _settle(futures, False)
        self._sent.clear()
        self._waiting.clear()


def _settle(futures: list[_Confirmation], outcome: bool) -> None:
    for future in futures:
        if not future.done():
            future.set_result(outcome)
