"""A discrete-event simulation of hosts and links. It does for a machine what `Host` does.

Processing takes no virtual time. Events at one instant run in the order in which they were made.
"""

import heapq
import itertools
import math
import random
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from ncmad.arrays import Bytes
from ncmad.daemon.host import TICK, Observer
from ncmad.daemon.virtual.link import Link
from ncmad.protocol.machine import UPSTREAM, Job, Machine, Pace, Peer, Transmit, joined

_GSO_DATAGRAMS = 48  # of the default size fit in one send
# A deadline that has passed is retried this many seconds later, so that rounding cannot stop time.
_RETRY_SECONDS = 1e-11


class Node:
    """A machine at an address. `upstream` is the address of the peer that it connects to."""

    def __init__(self, address: Peer, machine: Machine, upstream: Peer = None) -> None:
        self.address, self.machine, self.upstream = address, machine, upstream
        self.observers: list[Observer] = []
        self.alive = True
        self.wake_at = math.inf
        self.unread: list[tuple[Bytes, Peer]] = []


class Network:
    """`delay` is each link's, one way. `link` makes each direction of a link at its first use."""

    def __init__(self, seed: int, delay: float = 0, link: Callable[[], Link] = Link) -> None:
        self.random, self.delay = random.Random(seed), delay
        self.now = 0.0
        self.nodes: dict[Peer, Node] = {}
        self.links: defaultdict[tuple[Peer, Peer], Link] = defaultdict(link)
        """By sender and receiver."""
        self._queue: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()

    def start(self, node: Node) -> None:
        self.nodes[node.address] = node
        self.on(node, self.now, partial(self._tick, node))

    def stop(self, node: Node) -> None:
        """The machine says goodbye, and its observers close."""
        if node.alive:
            node.alive = False
            for step in (node.machine.stop, *(observer.close for observer in node.observers)):
                step(self.now)
                self._dispatch(node)

    def at(self, time: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._queue, (time, next(self._order), action))

    def on(self, node: Node, time: float, action: Callable[[], object]) -> None:
        """Runs `action` in a node, and then lets its machine react."""
        self.at(time, partial(self._turn, node, action))

    def run(self, until: Callable[[], bool], seconds: float = math.inf) -> bool:
        """Says whether `until` came true in time."""
        end = self.now + seconds
        while not until():
            if not self._queue or self._queue[0][0] > end:
                self.now = end
                return False
            self.now, _, action = heapq.heappop(self._queue)
            action()
        return True

    def deliver(self, sender: Peer, address: Peer, datagrams: Bytes, delay: float = 0) -> None:
        self.at(self.now + delay, partial(self._arrive, sender, address, datagrams.copy()))

    def _arrive(self, sender: Peer, address: Peer, datagrams: Bytes) -> None:
        if node := self.nodes.get(address):
            peer = UPSTREAM if sender == node.upstream else sender
            if not node.unread:
                self.on(node, self.now, partial(self._read, node))
            node.unread.append((datagrams, peer))

    def _read(self, node: Node) -> None:
        """One turn takes all that has arrived."""
        unread, node.unread = node.unread, []
        for datagrams, peer in unread:
            node.machine.receive(datagrams, peer, self.now)

    def _tick(self, node: Node) -> None:
        for observer in node.observers:
            observer.tick(self.now)
        if node.observers:
            self.on(node, self.now + TICK, partial(self._tick, node))

    def _turn(self, node: Node, action: Callable[[], object]) -> None:
        if not node.alive:
            return
        action()
        deadline = node.machine.advance(self.now)
        self._dispatch(node)
        if node.machine.afterwards:
            node.machine.catch_up()
        if node.machine.finished:
            self.stop(node)
        deadline = self._wake_time(deadline)
        if deadline < node.wake_at or node.wake_at <= self.now:
            node.wake_at = deadline
            self.at(deadline, partial(self._wake, node, deadline))

    def _wake_time(self, deadline: float) -> float:
        if deadline > self.now:
            return deadline
        return math.nextafter(self.now + _RETRY_SECONDS, math.inf)

    def _wake(self, node: Node, deadline: float) -> None:
        if node.wake_at == deadline:
            self.on(node, self.now, lambda: None)

    def _dispatch(self, node: Node) -> None:
        machine = node.machine
        transmits, events = machine.transmits, machine.events
        machine.transmits, machine.events = [], []
        for peer, datagrams, pace, tail in joined(transmits):
            self._transmit(node, peer, datagrams, pace or Pace(self.now, 0, _GSO_DATAGRAMS), tail)
        for event in events:
            for observer in node.observers:
                observer.event(event)
        jobs, machine.jobs = machine.jobs, []
        for job in jobs:
            self._submit(node, job)

    def _transmit(
        self, node: Node, peer: Peer, datagrams: Bytes, pace: Pace, tail: Transmit | None
    ) -> None:
        address = node.upstream if peer == UPSTREAM else peer
        for count, start in enumerate(range(0, len(datagrams), pace.together)):
            end = start + pace.together
            last = tail.datagrams if tail and end >= len(datagrams) else None
            send = partial(self._send, node, address, datagrams[start:end], last)
            self.at(max(self.now, pace.at + count * pace.gap), send)

    def _send(self, node: Node, address: Peer, datagrams: Bytes, tail: Bytes | None) -> None:
        """One system call."""
        self._carry(node, address, datagrams, False)
        if tail is not None:
            self._carry(node, address, tail, True)

    def _carry(self, node: Node, address: Peer, datagrams: Bytes, is_tail: bool) -> None:
        link = self.links[node.address, address]
        for run, leaves in link.carry(datagrams, self.now, self.random.random, is_tail):
            self.deliver(node.address, address, run, leaves - self.now + self.delay)

    def _submit(self, node: Node, job: Job) -> None:
        result = job.work()
        self.on(node, self.now, lambda: job.done(result, self.now))
