"""The product's simulated network, with faults, slow jobs and shorthands for tests."""

import itertools
import logging
import math
from collections import deque
from dataclasses import dataclass
from functools import partial

import numpy as np

from ncmad import load_channel
from ncmad.daemon.feeds.files import gather
from ncmad.daemon.storage.inbox import FolderInbox
from ncmad.daemon.virtual import network as virtual
from ncmad.medium.drawn import medium_of
from ncmad.protocol.phy.machine import Phy
from ncmad.protocol.sink.machine import Sink
from ncmad.protocol.sink.plan import Plan
from ncmad.protocol.source.machine import Source

TIMER_SLACK = 1e-6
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


class Node(virtual.Node):
    def __init__(self, address, machine, upstream):
        super().__init__(address, machine, upstream)
        self.frozen_until = self.cut_until = -math.inf
        self.queues = {}
        self.events = []

    def told(self):
        """The warnings and errors in its log."""
        return [event.text for event in self.events if event.level > logging.INFO]

    def kinds(self, kind):
        return [event for event in self.events if event.kind == kind]


class Network(virtual.Network):
    inbox = FolderInbox
    old = ()
    """The addresses whose daemons announce no features."""

    def __init__(self, folder, seed=0, channel="lc2-04", faults=None, key=None, **plan):
        super().__init__(seed)
        self.folder, self.out, self.key = folder, folder / "out", key
        self.out.mkdir(parents=True, exist_ok=True)
        self.seed = seed
        self.channel = load_channel(channel) if isinstance(channel, str) else channel
        self.faults = faults or Faults()
        self.plan = Plan(**{"k": 64, "packet_size": 64, **plan})
        self.wires = self.links
        self.tap = lambda sender, address, datagrams: datagrams
        self.routes = {}
        """As a host's: who takes the datagrams for other programs."""
        self.on_event = lambda node, event: None
        self.history = deque(maxlen=300)
        self.largest_datagram = 0

    def _start(self, address, machine, upstream=None):
        if address in self.nodes:
            self.kill(address)
        self.start(node := Node(address, machine, upstream))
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

    def source(self, name, paths=(), address=None, **settings):
        machine = Source(name, **self._settings(name, settings))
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

    def run(self, until=lambda: False, seconds=600):
        """Says whether `until` came true in time."""
        steps = itertools.count()

        def done():
            assert next(steps) < STEP_LIMIT, f"still busy at {self.now:.3f} s"
            return until()

        return super().run(done, seconds)

    def finish(self, *nodes, seconds=600):
        """Runs until the nodes end, and returns their failures."""
        assert self.run(lambda: all(node.machine.finished for node in nodes), seconds), "a hang"
        return [str(node.machine.failure) for node in nodes if node.machine.failure]

    def _turn(self, node, action):
        if node.alive and self.now < node.frozen_until:
            self.on(node, node.frozen_until, action)
        else:
            super()._turn(node, action)

    def _wake_time(self, deadline):
        # A machine that keeps naming a past deadline spins here, and meets the step limit.
        return max(deadline, self.now) + TIMER_SLACK

    def _dispatch(self, node):
        events = node.machine.events
        super()._dispatch(node)
        node.events += events
        for event in events:
            self.on_event(node, event)

    def _transmit(self, node, peer, datagrams, pace, tail):
        if type(peer) in self.routes:
            self.routes[type(peer)](peer, datagrams)
        else:
            super()._transmit(node, peer, datagrams, pace, tail)

    def _submit(self, node, job):
        start = max(self.now, node.queues.get(job.queue, 0))
        end = node.queues[job.queue] = start + self.random.expovariate(1) * self.faults.job_time
        self.on(node, end, lambda: job.done(job.work(), self.now))

    def _carry(self, node, address, datagrams, is_tail):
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
            self.delay = faults.delay
            super()._carry(node, address, datagrams, is_tail)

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
        super().deliver(sender, address, np.asarray(datagrams), delay)

    def _arrive(self, sender, address, datagrams):
        if (node := self.nodes.get(address)) and self.now >= node.cut_until:
            super()._arrive(sender, address, datagrams)
