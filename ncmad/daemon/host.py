"""The one adapter between a state machine and the event loop, sockets and threads.

It may be a guest in a program's own loop, so it changes nothing that belongs to the whole process.
"""

import asyncio
import math
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Any, TypeVarTuple

from ncmad.arrays import Bytes
from ncmad.daemon.address import Address, is_loopback
from ncmad.daemon.alarm import Alarm
from ncmad.daemon.udp import BurstSocket, Route, refusal
from ncmad.daemon.upstream import Upstream
from ncmad.daemon.waiting import Reminder
from ncmad.daemon.workers import Workers
from ncmad.errors import InputError
from ncmad.limits import MAX_DELAYED_BURSTS
from ncmad.protocol.events import Event
from ncmad.protocol.machine import UPSTREAM, Job, Machine, Pace, Peer, joined

LIFELINE = "NCMAD_LIFELINE"
"""Names a pipe from `ncmad run`. Its end stops the daemon, even if `run` was killed.

Before that, it may carry time zero, as a reading of the monotonic clock."""
TRAFFIC = "NCMAD_TRAFFIC"
"""Names a JSON file from `ncmad run`, with the time and size of each of a source's messages."""
TICK = 0.1  # seconds between calls of the observers
_PIECES = 8  # of a socket's reads in one turn of the loop, which hold a whole grant's packets
_Given = TypeVarTuple("_Given")


class Observer:
    """Whatever follows a machine, or feeds it: logs, metrics, records, a watched folder."""

    def event(self, event: Event) -> None:
        pass

    def tick(self, now: float) -> None:
        """Called ten times a second."""

    def close(self, now: float) -> None:
        pass


class Host:
    """Made inside the running loop. `link_delay` holds back every datagram, in and out."""

    machine: Machine

    def __init__(self, buffer: int, link_delay: float = 0) -> None:
        self._loop = asyncio.get_running_loop()
        self._buffer, self._link_delay = buffer, link_delay
        self.drops: Counter[str] = Counter()
        self.observers: list[Observer] = []
        self.routes: dict[type, Callable[[Peer, Bytes], None]] = {}
        """Who sends for the kinds of peer that are not ncmad's own."""
        self.last_steps: list[Callable[[], None]] = []
        """Run on a thread when it closes, even if it was never started."""
        self._listener: BurstSocket | None = None
        self._upstream: Upstream | None = None
        self._unanswerable = Reminder("send_error")
        self._delayed: deque[tuple[float, Bytes, Peer]] = deque()
        self._workers = Workers(self._job_done, self.fail)
        self._alarm = Alarm(self._wake)
        self._tick_at = -math.inf
        self._is_running = self._is_shut = False
        self._ended: Callable[[], None] | None = None

    def listen(self, address: Address, exposable: bool) -> tuple[Address, int]:
        """Returns the address that it got, and how much its receive buffer holds."""
        family, resolved = address.resolve()[0]
        if not exposable and not is_loopback(resolved):
            raise InputError(f"listening on {address}, beyond loopback, needs --key or --insecure")
        try:
            listener = BurstSocket(family, self._buffer, self.drops)
            listener.bind(resolved)
        except OSError as error:
            raise InputError(f"cannot listen on {address}: {error.strerror}") from None
        self._listener = listener
        # Bursts cross loopback whole, which the kernel charges about half as much for.
        roomy = self._listener.offloads and is_loopback(resolved)
        buffer = self._listener.buffer * (7 if roomy else 4) // 4
        return Address(*self._listener.socket.getsockname()[:2]), buffer

    def dial(self, address: Address) -> None:
        self._upstream = Upstream(address, self._buffer, self.drops, self._readable)

    def start(self, machine: Machine, ended: Callable[[], None]) -> None:
        """Runs the machine until it finishes, fails or is stopped, and then calls `ended`."""
        self.machine, machine.drops = machine, self.drops
        self._is_running, self._ended = True, ended
        if self._listener:
            self._listener.watch(self._readable)
        self._wake()

    def stop(self) -> None:
        """Takes effect in the loop's next turn, since a socket may be in the midst of a read."""
        if self._is_running:
            self._is_running = False
            self._loop.call_soon(self._shut)

    def fail(self, error: Exception) -> None:
        if not self._is_shut:
            self.machine.fail(error)
            self.stop()

    async def catch_up(self, seconds: float) -> None:
        """Waits at most so long until the machine has acted on the jobs that it has started."""
        if self._is_running:
            await self._workers.catch_up(seconds)

    async def close(self) -> None:
        """Gives back all that it holds, whether or not it was started, and even if cancelled."""
        self._shut()
        await self._workers.drain()

    def _shut(self) -> None:
        if self._is_shut:
            return
        self._is_running, self._is_shut = False, True
        if self._ended:
            self._say_goodbye(time.monotonic())
            self._ended()
        self._alarm.close()
        for each in self._sockets:
            each.close()
        for step in self.last_steps:
            self._workers.submit(Job("closing", step, lambda *_: None))
        self._workers.close()

    def _say_goodbye(self, now: float) -> None:
        for step in (self.machine.stop, *(observer.close for observer in self.observers)):
            try:
                step(now)
                self._dispatch()
            except Exception as error:
                self.machine.fail(error)

    @property
    def _sockets(self) -> list[BurstSocket]:
        return [each for each in (self._listener, self._upstream and self._upstream.socket) if each]

    def guard(self, step: Callable[[*_Given], None], *given: *_Given) -> None:
        """Takes a step while it runs. An error ends the machine; the loop would only log it."""
        try:
            if self._is_running:
                step(*given)
        except Exception as error:
            self.fail(error)

    def _readable(self, source: BurstSocket) -> None:
        self.guard(self._read, source)

    def _read(self, source: BurstSocket) -> None:
        machine, upstream, receiver = self.machine, self._upstream, source.receiver
        peer: Peer
        for _ in range(_PIECES):
            for datagrams, peer, arrived in receiver.receive():
                now = time.monotonic()
                if upstream and source is upstream.socket:
                    if peer != upstream.route:
                        self.drops["stranger"] += len(datagrams)
                        continue
                    peer = UPSTREAM
                    upstream.heard(now)
                if not self._link_delay:
                    machine.waited = now - arrived
                    machine.receive(datagrams, peer, now)
                    if machine.transmits:  # the peer can work on an answer while we read on
                        self._dispatch()
                elif len(self._delayed) < MAX_DELAYED_BURSTS:
                    self._delayed.append((arrived + self._link_delay, datagrams.copy(), peer))
                else:
                    self.drops["limit"] += len(datagrams)
            if receiver.drained:
                break
        if self._is_running:
            self._advance()

    def _job_done(self, job: Job, result: Any) -> None:
        self.guard(job.done, result, time.monotonic())
        self.pump()

    def pump(self) -> None:
        """Lets the machine act on whatever has changed."""
        self.guard(self._advance)

    def _wake(self) -> None:
        """Only the alarm ticks, so that no answer waits for the observers."""
        if (now := time.monotonic()) >= self._tick_at:
            self.guard(self._tick, now)
        self.guard(self._advance)

    def _advance(self) -> None:
        machine, now = self.machine, time.monotonic()
        while self._delayed and self._delayed[0][0] <= now:
            due, datagrams, peer = self._delayed.popleft()
            machine.waited = now - due
            machine.receive(datagrams, peer, now)
        deadline = machine.advance(now)
        self._dispatch()
        if machine.afterwards:
            machine.catch_up()
        if machine.finished:
            self.stop()
        if self._delayed:
            deadline = min(deadline, self._delayed[0][0])
        self._alarm.set(min(deadline, self._tick_at), time.monotonic())

    def _tick(self, now: float) -> None:
        self._tick_at = now + TICK
        for each in self._sockets:
            each.review(now)
        for observer in self.observers:
            observer.tick(now)
        if self._upstream:
            self._upstream.tick(self.machine, now)
            self.machine.send_error = self._upstream.error
        if self._listener and self._listener.refused:
            self._unanswerable.warn(refusal(*self._listener.refused))
            self._listener.refused = None

    def _dispatch(self) -> None:
        machine = self.machine
        try:
            if machine.transmits:
                self.transmit()
            for event in machine.events:
                for observer in self.observers:
                    observer.event(event)
        finally:  # or the goodbye would meet the same error, and start no job
            for job in machine.jobs:
                self._workers.submit(job)
            machine.transmits, machine.events, machine.jobs = [], [], []

    def transmit(self) -> None:
        """Sends the machine's datagrams so far."""
        transmits, self.machine.transmits = self.machine.transmits, []
        for peer, datagrams, pace, tail in joined(transmits):
            pace = pace or Pace(time.monotonic(), 0, len(datagrams))
            if self._link_delay:
                pace = pace._replace(at=pace.at + self._link_delay)
            if peer == UPSTREAM:
                if self._upstream:
                    self._upstream.send(datagrams, pace, tail)
            elif isinstance(peer, Route) and self._listener:
                self._listener.send(datagrams, peer, pace, tail)
            else:
                self.routes[type(peer)](peer, datagrams)
