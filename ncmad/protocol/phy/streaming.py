"""The phy's data path: queues the sources' blocks, and sends them by the sink's schedule."""

from functools import partial

import numpy as np
from msgspec.structs import replace

from ncmad.arrays import Bytes
from ncmad.errors import PeerError
from ncmad.limits import MAX_QUEUED_BYTES, MAX_SLOTS_AT_ONCE, MIN_PACKET_SIZE
from ncmad.protocol.compat.old_source import OldSource
from ncmad.protocol.machine import Machine
from ncmad.protocol.phy._queues import BlockQueue
from ncmad.protocol.phy.registry import RegisteredSource, Registry
from ncmad.protocol.phy.relay import Relay
from ncmad.protocol.phy.runner import SlotRunner
from ncmad.protocol.phy.scheduler import Scheduler
from ncmad.protocol.phy.sink_window import SinkWindow
from ncmad.protocol.phy.source_queue import SourceQueue
from ncmad.protocol.timers import NEVER
from ncmad.protocol.transport.connection import Connection
from ncmad.protocol.transport.window import datagrams_held
from ncmad.protocol.wire.blocks import Announce, Parameters, Schedule, Sent
from ncmad.protocol.wire.datagrams import LABEL_BYTES
from ncmad.protocol.wire.messages import Ack, Close, Message, Status, Welcome

_WINDOWS_IN_MEMORY = 3  # a source's queue holds two, and its oldest block a third


class Streaming(Relay):
    def __init__(
        self,
        machine: Machine,
        sink: Connection,
        registry: Registry,
        runner: SlotRunner,
        welcome: Welcome,
        buffer: int,
    ) -> None:
        super().__init__(machine, sink, registry, runner)
        if welcome.packet_size < MIN_PACKET_SIZE:
            raise PeerError("a welcome without a packet size")
        self._packet_size, self._buffer = welcome.packet_size, buffer
        self._window = SinkWindow(sink, welcome, runner)
        self._scheduler = Scheduler(sink, self._window, runner, welcome.packet_size)
        self._queues: dict[RegisteredSource, SourceQueue] = {}
        self._adapters: dict[RegisteredSource, OldSource] = {}
        self._labels: dict[int, tuple[SourceQueue, BlockQueue]] = {}
        self._unsupplied: dict[SourceQueue, None] = {}
        """Those that may need more packets, in the order in which they came to."""
        self._next_label = 0

    def status(self, source: RegisteredSource, status: Status, now: float) -> None:
        if not (queue := self._queues.get(source)) or queue.stream != source.stream:
            queue = self._start_queue(source)
        if adapter := self._adapters.get(source):
            if not (adapted := adapter.status(status, now)):
                return
            status = adapted
        queue.note_length(status.length)
        super().status(source, status, now)

    def _start_queue(self, source: RegisteredSource) -> SourceQueue:
        self._end_queue(source)
        most = MAX_QUEUED_BYTES // self._packet_size // len(self._runner.backend.channel.sources)
        queue = self._queues[source] = SourceQueue(source, self._runner.clock.slot_time, most)
        if not source.connection.abilities.streams:
            self._adapters[source] = OldSource(queue, partial(self._announce, queue))
        for each in self._queues.values():
            buffered = datagrams_held(self._buffer, self._packet_size) / len(self._queues)
            each.window.limit(buffered, most / _WINDOWS_IN_MEMORY)
        return queue

    def _end_queue(self, source: RegisteredSource) -> None:
        self._adapters.pop(source, None)
        if queue := self._queues.pop(source, None):
            self._unsupplied.pop(queue, None)
            for block in list(queue.blocks.values()):
                self._retire(block.label)

    def _retire(self, label: int) -> None:
        if found := self._labels.pop(label, None):
            found[0].close(found[1])
            self._window.retire(label)

    def from_source(self, source: RegisteredSource, item: Message | Bytes, now: float) -> None:
        if not (queue := self._queues.get(source)):
            raise PeerError("data from a source whose stream is not known")
        if isinstance(item, np.ndarray) and item.shape[1] == LABEL_BYTES + self._packet_size:
            if not queue.put(item, now - self._machine.waited, now):
                return
        elif isinstance(item, Sent):
            queue.settle(item, now)
        elif isinstance(item, Announce) and source not in self._adapters:
            self._announce(queue, item, now)
        else:
            raise PeerError("not a message from a source")
        self._unsupplied[queue] = None

    def _announce(self, queue: SourceQueue, announcement: Announce, now: float) -> None:
        if announcement.stream != queue.stream:
            self._machine.drops["stale"] += 1
            return
        label = self._next_label
        block = queue.open(announcement, label, now - self._machine.waited, now)
        self._labels[label] = queue, block
        self._next_label, self._unsupplied[queue] = (label + 1) % (1 << 32), None
        may_wait = len(self._labels) == 1 and self._scheduler.is_imminent(block)
        self._window.announce(replace(announcement, block=label, count=0, first=0), may_wait)

    def from_sink(self, message: Message, now: float) -> None:
        if isinstance(message, Schedule):
            self._follow(message, now)
        elif isinstance(message, Ack | Parameters | Close):
            for source in self._registry.of_streams([message.stream]):
                self._pass_on(source, message, now)
        else:
            raise PeerError("not a message from a sink")

    def _follow(self, schedule: Schedule, now: float) -> None:
        self._window.confirm(schedule.taken, now)
        self._scheduler.follow(schedule.silent, now)
        for label, planned, supply in schedule.planned:
            if found := self._labels.get(label):
                found[1].plan(planned, min(max(0, supply - planned), MAX_SLOTS_AT_ONCE))
                self._unsupplied[found[0]] = None
        for label in schedule.done:
            if found := self._labels.get(label):
                self._unsupplied[found[0]] = None
                self._retire(label)

    def _pass_on(
        self, source: RegisteredSource, message: Ack | Parameters | Close, now: float
    ) -> None:
        if not (queue := self._queues.get(source)):
            return
        if isinstance(message, Ack):
            queue.note_stored(message.stored)
            message = self._timed(message, source, now)
        queue.may_send |= isinstance(message, Parameters)
        if adapter := self._adapters.get(source):
            adapter.from_sink(message, self._runner.clock.slot_time, now)
        else:
            source.connection.send(message)
        source.connection.flush(now)  # ahead of whatever slots are due

    def advance(self, now: float) -> float:
        for source in list(self._queues):
            if source.connection.closed:
                self._end_queue(source)
        deadline = NEVER
        for adapter in self._adapters.values():
            deadline = min(deadline, adapter.advance(now))
            self._unsupplied[adapter.queue] = None
        self._request(now)
        if (due := self._run_slots(now)) == NEVER:
            self._window.release_announcement()
        return min(deadline, due)

    def _request(self, now: float) -> None:
        for queue in self._unsupplied:
            queue.request(now)
        self._unsupplied.clear()

    def _run_slots(self, now: float) -> float:
        """One run at a time, so that the sink has it while the next is combined."""
        runner = self._runner
        if now >= runner.ends_at:
            runner.finish(now)
        if not runner.is_free:
            runner.backend.advance(now)  # which may make room
        if not runner.is_free:
            return runner.ends_at
        deadline = self._scheduler.advance(self._queues.values(), now)
        if runner.ends_at == NEVER:
            return deadline
        if not (is_running := now < runner.ends_at and runner.backend.is_live):
            self._sink.hold(runner.ends_at)
            runner.finish(now)
        self._unsupplied = dict.fromkeys(self._queues.values())
        self._request(now)
        if is_running:
            return runner.ends_at
        return self._scheduler.next_due(self._queues.values(), now)
