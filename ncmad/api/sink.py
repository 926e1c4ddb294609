"""`serve_sink`."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Self

from ncmad.api.arguments import PathLike, seed_of
from ncmad.api.guest import Guest
from ncmad.coding.arguments import Whole, whole
from ncmad.coding.encoder import check_packet_size
from ncmad.daemon.assembly.sink import sink_daemon
from ncmad.daemon.outlets.queue import DatagramQueue
from ncmad.errors import RunError
from ncmad.limits import DEFAULT_K, DEFAULT_PACKET_SIZE, MAX_LIVE_K
from ncmad.protocol.sink.inbox import NoInbox
from ncmad.protocol.sink.outlets import Outlets
from ncmad.protocol.sink.plan import Plan

_PARTING_SECONDS = 0.25


@dataclass(frozen=True, slots=True)
class Message:
    """What one `send`, or one datagram, carried. `source` is spelled as the channel spells it."""

    source: str
    data: bytes


class Sink:
    """What `serve_sink` gives. `async for` takes its messages until it is closed."""

    address: str
    """Where it listens, as HOST:PORT."""

    def __init__(
        self, guest: Guest, address: str, queue: DatagramQueue, news: asyncio.Event
    ) -> None:
        self._guest, self.address, self._queue, self._news = guest, address, queue, news

    async def receive(self) -> Message:
        """The next message from any source. Cancelling it loses none.

        Once the sink has closed or failed it gives those that are left, and then raises RunError.
        """
        while not self._queue:
            self._guest.check()
            self._news.clear()
            await self._news.wait()
        return Message(*self._queue.take())

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        try:
            return await self.receive()
        except RunError:
            if self._guest.has_ended and not self._guest.failure:
                raise StopAsyncIteration from None
            raise


@asynccontextmanager
async def serve_sink(
    listen: str,
    *,
    k: Whole = DEFAULT_K,
    packet_size: Whole = DEFAULT_PACKET_SIZE,
    seed: Whole = 0,
    key: PathLike | None = None,
    insecure: bool = False,
    record: PathLike | None = None,
    metrics: str | None = None,
) -> AsyncIterator[Sink]:
    """Runs a sink that takes every source's messages, for as long as the `async with` lasts.

    `listen` is HOST:PORT, where port 0 picks a free one. The options are those of `ncmad sink`.
    """
    plan = Plan(whole("k", k, 1, MAX_LIVE_K), check_packet_size(packet_size), seed=seed_of(seed))
    async with Guest("sink", key, record, metrics) as guest:
        address, buffer = await guest.listen(listen, insecure)
        news = asyncio.Event()
        queue = DatagramQueue(news.set)
        outlets = Outlets(lambda _: queue)
        daemon = sink_daemon(plan, NoInbox, buffer=buffer, key=guest.key, outlets=outlets)
        guest.start(daemon, news.set)
        yield Sink(guest, address, queue, news)
        # `receive` can return before the acknowledgement is sent, and the sender needs that.
        await guest.host.catch_up(_PARTING_SECONDS)
