"""The three state machines on a simulated network, in virtual time."""

import heapq
import itertools
import logging
import math
import random
from collections import defaultdict, deque
from dataclasses import dataclass
from functools import partial

import numpy as np

from ncmad import load_channel
from ncmad.daemon.feeds.files import gather
from ncmad.daemon.storage.inbox import FolderInbox
from ncmad.medium.drawn import medium_of
from ncmad.protocol.machine import UPSTREAM
from ncmad.protocol.phy.machine import Phy
from ncmad.protocol.sink.machine import Sink
from ncmad.protocol.sink.plan import Plan
from ncmad.protocol.source.machine import Source
from support.wires import Wire

STEP_LIMIT = 2_000_000


@dataclass
class Faults:
    """Probabilities per datagram and times in seconds, on every link in both directions."""

    loss: float = 0
    duplication: float = 0
    reordering: float = 0
    truncation: float = 0
    flips: float = 0
    replays: float = 0
    delay: float = 0.0002
    job_time: float = 0.0002

    @property
    def any(self):
        return self.loss or self.duplication or self.reordering or self.truncation or self.flips


class Node:
    def __init__(self, address, machine, upstream):
        self.address, self.machine, self.upstream = address, machine, upstream
        self.alive = True
        self.frozen_until = self.cut_until = -math.inf
        self.wake_at = math.inf
        self.lanes = {}
        self.events = []

    def told(self):
        """The warnings and errors in its log."""
        return [event.text for event in self.events if event.level > logging.INFO]

    def kinds(self, kind):
        return [event for event in self.events if event.kind == kind]


class Network:
    inbox = FolderInbox
    old = ()
    """The addresses whose daemons announce no features."""

    def __init__(self, folder, seed=0, channel="lc2-04", faults=None, key=None, **plan):
        self.folder, self.out, self.key = folder, folder / "out", key
        self.out.mkdir(parents=True, exist_ok=True)
        self.random, self.seed = random.Random(seed), seed
        self.channel = load_channel(channel) if isinstance(channel, str) else channel
        self.faults = faults or Faults()
        self.plan = Plan(**{"k": 64, "packet_size": 64, **plan})
        self.now = 0.0
        self.nodes = {}
        self.wires = defaultdict(Wire)
        """By sender and receiver."""
        self.tap = lambda sender, address, datagrams: datagrams
        self.routes = {}
        """As a host's: who takes the datagrams for other programs."""
        self.on_event = lambda node, event: None
        self.history = deque(maxlen=300)
        self.largest_datagram = 0
        self._queue, self._order = [], itertools.count()

    def _start(self, address, machine, upstream=None):
        if address in self.nodes:
            self.kill(address)
        node = self.nodes[address] = Node(address, machine, upstream)
        self.on(node, self.now, lambda: None)
        return node

    def _settings(self, address, settings):
        features = {"features": ()} if address in self.old else {}
        return {"key": self.key, "entropy": self.random.randbytes, **features, **settings}

    def sink(self, inbox=None, **settings):
        settings = self._settings("sink", settings)
        inboxes = deque(maxlen=100)

        def inbox_for(*stream):
            inboxes.append((inbox or self.inbox)(self.out, *stream))
            return inboxes[-1]

        node = self._start("sink", Sink(inbox_for, self.plan, **settings))
        node.inboxes = inboxes
        return node

    def phy(self, address="phy", medium=None, **settings):
        medium = medium or medium_of(self.channel, self.seed)
        return self._start(address, Phy(medium, **self._settings(address, settings)), "sink")

    def source(self, name, paths=(), address=None, kind=Source, **settings):
        machine = kind(name, **self._settings(name, settings))
        self.offer(node := self._start(address or name, machine, "phy"), paths)
        return node

    def offer(self, node, paths):
        pass_over = partial(node.machine.pass_over, now=self.now)
        node.machine.offer(gather(list(map(str, paths)), "stdin", pass_over), self.now)
        self.on(node, self.now, int)

    def file(self, name, size):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(self.random.randbytes(size))
        return path

    def arrived(self, source, path):
        copy = self.out / source / path.name
        return copy.is_file() and copy.read_bytes() == path.read_bytes()

    def kill(self, address):
        (node := self.nodes.pop(address)).alive = False
        if isinstance(node.machine, Sink):  # the end of a process closes its files
            for inbox in node.inboxes:
                inbox.close()

    def at(self, time, action):
        heapq.heappush(self._queue, (time, next(self._order), action))

    def on(self, node, time, action):
        """Runs `action` in a node, once that is not frozen, and then lets its machine react."""

        def turn():
            if node.alive and self.now < node.frozen_until:
                self.at(node.frozen_until, turn)
            elif node.alive:
                action()
                self._pump(node)

        self.at(time, turn)

    def run(self, until=lambda: False, seconds=600):
        """Says whether `until` came true in time."""
        end = self.now + seconds
        for _ in range(STEP_LIMIT):
            if until():
                return True
            if not self._queue or self._queue[0][0] > end:
                self.now = end
                return False
            self.now, _, action = heapq.heappop(self._queue)
            action()
        raise AssertionError(f"still busy after {STEP_LIMIT} steps, at {self.now:.3f} s")

    def finish(self, *nodes, seconds=600):
        """Runs until the nodes end, and returns their failures."""
        assert self.run(lambda: all(node.machine.finished for node in nodes), seconds), "a hang"
        return [str(node.machine.failure) for node in nodes if node.machine.failure]

    def _pump(self, node):
        machine = node.machine
        deadline = machine.advance(self.now)
        if machine.finished:
            machine.stop(self.now)
            node.alive = False
        for peer, datagrams, pace in machine.transmits:
            if type(peer) in self.routes:
                self.routes[type(peer)](peer, datagrams)
                continue
            address = node.upstream if peer == UPSTREAM else peer
            at, gap, together, _ = pace or (self.now, 0, 48, None)
            for count, start in enumerate(range(0, len(datagrams), together)):
                send = partial(self._send, node, address, datagrams[start : start + together])
                self.at(max(self.now, at + count * gap), send)
        for job in machine.jobs:
            start = max(self.now, node.lanes.get(job.lane, 0))
            end = node.lanes[job.lane] = start + self.random.expovariate(1) * self.faults.job_time
            self.on(node, end, lambda job=job: job.done(job.work(), self.now))
        node.events += machine.events
        for event in machine.events:
            self.on_event(node, event)
        machine.transmits, machine.jobs, machine.events = [], [], []
        # A machine that keeps naming a past deadline spins here, and meets the step limit.
        deadline = max(deadline, self.now) + 1e-6
        if deadline < node.wake_at or node.wake_at <= self.now:
            node.wake_at = deadline
            self.at(deadline, lambda: node.wake_at == deadline and self.on(node, self.now, int))

    def _send(self, node, address, datagrams):
        faults, chance = self.faults, self.random.random
        self.largest_datagram = max(self.largest_datagram, datagrams.shape[1])
        datagrams = self.tap(node.address, address, datagrams.copy())
        if datagrams is None or self.now < node.cut_until:
            return
        deliver = partial(self.deliver, node.address, address)
        self.history.append((node.address, address, datagrams[:3].copy()))
        if chance() < faults.replays:
            self.deliver(*self.random.choice(self.history), faults.delay)
        if faults.any:
            datagrams = datagrams[[self._survives(datagram, deliver) for datagram in datagrams]]
        if len(datagrams):
            wire = self.wires[node.address, address]
            for run, leaves in wire.carry(datagrams, self.now, chance):
                deliver(run, leaves - self.now + faults.delay)

    def _survives(self, datagram, deliver):
        faults, chance = self.faults, self.random.random
        late = faults.delay * (1 + 10 * chance())
        if chance() < faults.duplication:
            deliver(datagram[None], late)
        if chance() < faults.flips:
            datagram[self.random.randrange(len(datagram))] ^= 1 << self.random.randrange(8)
        if chance() < faults.truncation:
            deliver(datagram[None, : self.random.randrange(1, len(datagram))], faults.delay)
        elif chance() < faults.reordering:
            deliver(datagram[None], late)
        else:
            return chance() >= faults.loss
        return False

    def deliver(self, sender, address, datagrams, delay=0):
        datagrams = np.array(datagrams)

        def arrive():
            if (node := self.nodes.get(address)) and self.now >= node.cut_until:
                peer = UPSTREAM if sender == node.upstream else sender
                self.on(node, self.now, lambda: node.machine.receive(datagrams, peer, self.now))

        self.at(self.now + delay, arrive)
