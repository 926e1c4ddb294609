"""The open blocks of all sources, and the output packets that become their equations.

WAITING ──a slot──▶ SENDING ──enough ranks──▶ SOLVING ──verified──▶ DECODED ──retired──▶ CLOSED
                       ▲───────not determined───┘
"""

import math
from collections import OrderedDict
from dataclasses import dataclass
from enum import Enum, auto

from ncmad.arrays import Bytes
from ncmad.channel.field import field_of
from ncmad.coding._system import System
from ncmad.coding.block import BlockCode, graph_of, precode_of
from ncmad.coding.memory import inactivation_limit
from ncmad.coding.program import arithmetic
from ncmad.errors import PeerError
from ncmad.limits import MAX_BLOCK_EDGES, MAX_OBSERVED_OUTCOMES, MAX_OPEN_BLOCKS, MAX_QUEUED_BYTES
from ncmad.protocol.sink.plan import Plan
from ncmad.protocol.sink.stream import Stream
from ncmad.protocol.wire.messages import Describe

_STAGED_OVERHEAD = 112  # bytes for each packet: its label, its column and its padding


class State(Enum):
    WAITING = auto()
    SENDING = auto()
    SOLVING = auto()
    DECODED = auto()
    """It is kept, so that the packets that still come can be cancelled."""
    CLOSED = auto()


@dataclass(eq=False)
class OpenBlock:
    stream: Stream
    offset: int
    length: int
    code: BlockCode
    digest: bytes
    handle: int
    """Its number in the system."""
    state: State = State.WAITING
    label: int | None = None
    """What the phy calls it, while the phy has it."""
    planned: int = 0
    """The slots that the phy takes it to be owed, under this label."""
    supply: int = 0
    """Those for which the phy should have packets at hand."""
    sent_before: int = 0
    """The slots that the system has counted under other labels."""
    extra: int = 0
    """The equations beyond K that it has proved to need."""
    started_at: float = 0
    first_slot: int = 0

    @property
    def has_backlog(self) -> bool:
        """Whether more of its stream is waiting behind it."""
        return self.stream.length > self.offset + self.length


def _edges(code: BlockCode) -> float:
    """In the graph of as many coded packets as it has input packets."""
    edges = sum(min(degree, code.inputs) * weight for degree, weight in code.weights)
    return code.inputs * edges / sum(weight for _, weight in code.weights)


class OpenBlocks:
    def __init__(self, phy: Describe, plan: Plan) -> None:
        self._plan, self._slot_time = plan, phy.slot_time
        # An operator's own code is trusted; a source's own must leave the decoder memory.
        self._most_edges = math.inf if plan.code else MAX_BLOCK_EDGES
        self.field = field_of(phy.field)
        self.system = System(
            arithmetic(phy.field), phy.field, len(phy.sources), plan.packet_size, plan.decoder,
            inactivation_limit(phy.field), MAX_OBSERVED_OUTCOMES,
        )  # fmt: skip
        self.undecoded: list[list[OpenBlock]] = [[] for _ in phy.sources]
        """By source, in the order of its stream."""
        self.by_handle: dict[int, OpenBlock] = {}
        self._handles: dict[int, int] = {}
        """By label."""
        self._decoded: OrderedDict[OpenBlock, None] = OrderedDict()
        self._unstarted: list[OpenBlock] = []
        self._most_staged = MAX_QUEUED_BYTES // 2 // (plan.packet_size + _STAGED_OVERHEAD)
        self._has_changed = False
        self.slot = 0
        """The phy's count of slots."""

    def take_has_changed(self) -> bool:
        """Whether any block's needs may have changed since the last call."""
        has_changed, self._has_changed = self._has_changed, False
        return has_changed

    def need_more(self, block: OpenBlock, equations: int) -> None:
        self.system.need_more(block.handle, equations)
        block.state, block.extra, self._has_changed = State.SENDING, block.extra + equations, True

    def open(
        self, stream: Stream, offset: int, length: int, code: BlockCode, digest: bytes
    ) -> OpenBlock:
        if (
            code.k > self._plan.k
            or (code.inputs**2 > self._most_edges and _edges(code) > self._most_edges)
            or code.k != -(-length // self.field.message_bytes(self._plan.packet_size))
            or (code.inactive and self._plan.decoder != "inactivation")
            or self._is_full(stream)
        ):
            raise PeerError("it sent a block that does not keep to the sink's parameters")
        handle = self.system.open(stream.index, graph_of(code), precode_of(code))
        block = self.by_handle[handle] = OpenBlock(stream, offset, length, code, digest, handle)
        self.undecoded[stream.index].append(block)
        self._unstarted.append(block)
        return block

    def _is_full(self, stream: Stream) -> bool:
        blocks = self.undecoded[stream.index]  # some may be of the stream that it replaces
        if len(blocks) < MAX_OPEN_BLOCKS:
            return False
        return sum(each.stream is stream for each in blocks) >= MAX_OPEN_BLOCKS

    def find(self, stream: Stream, offset: int) -> OpenBlock | None:
        found = (
            b for b in self.undecoded[stream.index] if b.stream is stream and b.offset == offset
        )
        return next(found, None)

    def label(self, block: OpenBlock, label: int, planned: int) -> None:
        if label in self._handles:
            raise PeerError("a label that is in use")
        if block.label is not None:
            self.retire(block.label)
        block.label, block.planned, self._handles[label] = label, planned, block.handle
        self._has_changed = True
        block.sent_before = self.system.progress(block.handle)[0]

    def retire(self, label: int) -> None:
        """No more packets come under this label."""
        if (handle := self._handles.pop(label, None)) is not None:
            block = self.by_handle[handle]
            block.label = None
            if block.state is State.DECODED:
                self.close(block)

    def retire_all(self) -> None:
        self.system.discard_staged()
        for label in list(self._handles):
            self.retire(label)

    def stage(self, bodies: Bytes) -> None:
        if self.system.staged_count > self._most_staged:
            self.system.discard_staged()
        try:
            self.system.stage(bodies)
        except ValueError as error:
            raise PeerError(str(error)) from None

    def commit(self, first: int, count: int, runs: bytes, is_late: bool, now: float) -> int:
        """Returns how many of these slots' output packets had come."""
        try:
            taken = self.system.commit(first, count, runs, self._handles, is_late)
        except ValueError as error:
            raise PeerError(str(error)) from None
        self._has_changed = True
        unstarted, self._unstarted = self._unstarted, []
        for block in unstarted:
            if block.state is not State.WAITING:
                continue
            if sent := self.system.progress(block.handle)[0]:
                block.state, block.started_at = State.SENDING, now - sent * self._slot_time
                block.first_slot = self.slot - sent
            else:
                self._unstarted.append(block)
        return taken

    def resolve(self, messages: dict[OpenBlock, Bytes]) -> None:
        self.system.resolve({block.handle: message for block, message in messages.items()})
        self._has_changed = True
        for block in messages:
            self.undecoded[block.stream.index].remove(block)
            block.state, self._decoded[block] = State.DECODED, None
            if block.label is None:
                self.close(block)
        while len(self._decoded) > MAX_OPEN_BLOCKS * len(self.undecoded):
            self.close(next(iter(self._decoded)))

    def restart(self, block: OpenBlock) -> None:
        """Forgets its equations, since one of them was wrong."""
        self._has_changed = True
        block.sent_before -= self.system.progress(block.handle)[0]
        self.system.forget(self.by_handle.pop(block.handle).handle)
        graph, precode = graph_of(block.code), precode_of(block.code)
        block.handle = self.system.open(block.stream.index, graph, precode)
        block.state, block.extra, self.by_handle[block.handle] = State.SENDING, 0, block
        if block.label is not None:
            self._handles[block.label] = block.handle

    def close(self, block: OpenBlock) -> None:
        if block.state is State.DECODED:
            del self._decoded[block]
        else:
            self.undecoded[block.stream.index].remove(block)
        if block.label is not None:
            del self._handles[block.label]
        self.system.forget(self.by_handle.pop(block.handle).handle)
        self._has_changed |= block.state is not State.DECODED
        block.state = State.CLOSED

    def orphans(self) -> list[OpenBlock]:
        """The blocks of streams that have closed."""
        return [block for block in self.by_handle.values() if block.stream.closed]
