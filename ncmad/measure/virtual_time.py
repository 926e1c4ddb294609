"""Runs a transfer in this process, over a simulated network in virtual time."""

import logging
import math
import os
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from ncmad.access.choice import planning_channel
from ncmad.channel.model import Channel
from ncmad.coding.codefile import load_code
from ncmad.daemon.assembly import Daemon
from ncmad.daemon.assembly.phy import phy_daemon, simulated_medium, trace_writer
from ncmad.daemon.assembly.sink import sink_daemon
from ncmad.daemon.assembly.source import DEFAULT_TIMEOUT, source_daemon
from ncmad.daemon.feeds.files import gather
from ncmad.daemon.feeds.messages import MessageFeed
from ncmad.daemon.host import Observer
from ncmad.daemon.keys import read_key
from ncmad.daemon.memory import allow_open_files
from ncmad.daemon.observers.record import RecordLines
from ncmad.daemon.storage.folders import claim_folder
from ncmad.daemon.storage.inbox import FolderInbox
from ncmad.daemon.virtual.link import Link
from ncmad.daemon.virtual.network import Network, Node
from ncmad.daemon.waiting import REMIND_EVERY
from ncmad.errors import InputError, RunError
from ncmad.measure.fit import poor_fit
from ncmad.measure.live_run import LiveRun
from ncmad.measure.records import Line
from ncmad.measure.transfer import Transfer
from ncmad.parsing import blaming
from ncmad.protocol.events import Event
from ncmad.protocol.machine import Machine
from ncmad.protocol.phy.machine import Phy
from ncmad.protocol.sink.plan import Plan
from ncmad.protocol.source.machine import Source
from ncmad.throttle import Throttle

_BUFFER_BYTES = 1 << 22  # what the machines take their sockets to hold; the same on every host
_QUEUE_SECONDS = 0.1  # of a link's rate, as a router's buffer is usually sized
_LEAST_QUEUE_BYTES = 1 << 17  # two of the largest bursts
_SETTLING_SECONDS = 0.1  # between the last handshake and time zero, as with real processes


def _link(run: LiveRun) -> Link:
    if not run.link_rate:
        return Link(loss=run.link_loss)
    queue = max(_LEAST_QUEUE_BYTES, run.link_rate / 8 * _QUEUE_SECONDS)
    return Link(run.link_rate / 1e6, queue, run.link_loss)


class _Warnings(Observer):
    """Passes on what a daemon would log as a warning or an error."""

    def __init__(self, daemon: str, warn: Callable[[str], None]) -> None:
        self._daemon, self._warn = daemon, warn
        self._throttles: defaultdict[str, Throttle] = defaultdict(partial(Throttle, REMIND_EVERY))

    def event(self, event: Event) -> None:
        if event.level < logging.WARNING or (self._daemon, event.kind) == ("sink", "refused"):
            return  # the source tells of a refusal too
        if event.level > logging.WARNING or self._throttles[event.text].allow(event.time):
            self._warn(f"{self._daemon}: {event.text}")


class _VirtualRun:
    def __init__(self, transfer: Transfer, stack: ExitStack) -> None:
        self._transfer, self._stack = transfer, stack
        self._run = run = transfer.run
        self._network = Network(run.seed, run.link_delay, partial(_link, run))
        self._entropy = self._network.random.randbytes
        self._key = read_key(run.key) if run.key else None
        self._servers: list[Node] = []
        self._sources: list[Node] = []
        self._feeds: list[tuple[Node, MessageFeed]] = []

    def _start(self, daemon: Daemon[Machine], upstream: str | None) -> Node:
        node = Node(daemon.name, daemon.machine, upstream)
        node.observers.append(_Warnings(daemon.name, self._transfer.warn))
        node.observers.append(RecordLines(daemon, self._network.now, self._record))
        self._network.start(node)
        # In reverse order, as real processes are stopped.
        self._stack.callback(self._network.stop, node)
        return node

    def _record(self, line: Line) -> None:
        if "decode_seconds" in line:  # the host's time, which would differ from run to run
            line["decode_seconds"] = 0.0
        self._transfer.record(line)

    def _start_sink(self) -> None:
        run, transfer = self._run, self._transfer
        channel = planning_channel(transfer.channel, run.access)
        # As with real processes, the sink knows g(H), but neither a trace's order nor a radio.
        guess = Channel(channel.sources, channel.outcomes, channel.field)
        code = load_code(run.code) if run.code else None
        if code and (advice := poor_fit(guess, code, [run.k] * len(code.degrees), run.decoder)):
            transfer.warn(f"sink: {advice}")
        plan = Plan(run.k, run.packet_size, run.decoder, code, guess, len(transfer.paths), run.seed)
        if run.paths:
            allow_open_files()
        self._stack.callback(os.close, claim_folder(transfer.out))
        inbox = partial(FolderInbox, transfer.out, overwrite=run.overwrite)
        daemon = sink_daemon(
            plan, inbox, buffer=_BUFFER_BYTES, key=self._key, code_file=run.code,
            entropy=self._entropy,
        )  # fmt: skip
        self._servers.append(self._start(daemon, None))

    def _start_phy(self) -> Phy:
        run = self._run
        medium = simulated_medium(self._transfer.channel, run.seed, run.access)
        daemon = phy_daemon(
            medium, channel_name=run.channel_name, seed=run.seed, slot_time=run.slot_time,
            link_delay=run.link_delay, buffer=_BUFFER_BYTES, key=self._key, is_recorded=True,
            entropy=self._entropy, access=run.access,
        )  # fmt: skip
        self._servers.append(node := self._start(daemon, "sink"))
        if run.record_trace:
            node.observers.append(trace_writer(daemon.machine, medium, run.record_trace))
        return daemon.machine

    def _start_source(self, name: str) -> None:
        load, now = self._transfer.loads.get(name), self._network.now
        timeout = self._run.timeout or DEFAULT_TIMEOUT
        source = Source(
            name,
            timeout,
            load is not None,
            self._key,
            self._entropy,
            outlasts_fades=not self._run.timeout,
        )
        self._sources.append(node := self._start(source_daemon(source, load), "phy"))
        if load:
            self._feeds.append((node, MessageFeed(source, load)))
            return
        with blaming(node.address):
            pass_over = partial(source.pass_over, now=now)
            source.offer(gather([self._transfer.paths[name]], "stdin", pass_over), now)

    def _feed(self, node: Node, feed: MessageFeed) -> None:
        if (due := feed.offer_due(self._network.now)) < math.inf:
            self._network.on(node, max(due, self._network.now), partial(self._feed, node, feed))

    def _start_messages(self, phy: Phy) -> None:
        timeout = self._run.timeout or DEFAULT_TIMEOUT
        if not self._wait(lambda: all(feed.source.connected for _, feed in self._feeds), timeout):
            node, feed = next(each for each in self._feeds if not each[1].source.connected)
            raise RunError(f"{node.address}: timed out after {timeout:g} s: {feed.source.obstacle}")
        zero = self._network.now + _SETTLING_SECONDS
        phy.start_clock(zero)
        for node, feed in self._feeds:
            feed.zero = zero
            self._network.on(node, zero, partial(self._feed, node, feed))

    def _wait(self, done: Callable[[], bool], seconds: float = math.inf) -> bool:
        """Any daemon failing is an error. When a source fails, the others may finish."""
        sink, phy = self._servers
        in_time = self._network.run(lambda: done() or not (sink.alive and phy.alive), seconds)
        for node in (*self._servers, *self._sources):
            if failure := node.machine.failure:
                kind = InputError if isinstance(failure, InputError) else RunError
                raise kind(f"{node.address}: {failure}")
        return in_time

    def run(self, stop: Callable[[], bool]) -> None:
        self._start_sink()
        phy = self._start_phy()
        for name in self._transfer.paths or self._transfer.loads:
            self._start_source(name)
        if self._feeds:
            self._start_messages(phy)
        self._wait(lambda: not any(node.alive for node in self._sources) or stop())


def run_in_virtual_time(transfer: Transfer, stop: Callable[[], bool] = lambda: False) -> None:
    """Runs until every source has finished, or until `stop` is true."""
    with ExitStack() as stack:
        _VirtualRun(transfer, stack).run(stop)
