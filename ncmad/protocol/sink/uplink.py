"""The seam for all that the sink has from one phy: its blocks, their decoder, and their slots."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ncmad.arrays import Bytes
from ncmad.protocol.machine import Machine
from ncmad.protocol.sink.blocks import OpenBlock, OpenBlocks, State
from ncmad.protocol.sink.decoding import Decoding
from ncmad.protocol.sink.delivery import Delivery
from ncmad.protocol.sink.estimate import Census
from ncmad.protocol.sink.observer import Observer
from ncmad.protocol.sink.parameters import Advisor
from ncmad.protocol.sink.plan import Plan
from ncmad.protocol.sink.planner import Planner
from ncmad.protocol.sink.roster import Roster
from ncmad.protocol.sink.stream import Stream
from ncmad.protocol.transport.connection import Connection
from ncmad.protocol.wire.messages import Ack, Describe, Message, Status, Welcome


@dataclass
class Context:
    """The parts of a sink that outlast its phy."""

    machine: Machine
    plan: Plan
    buffer: int
    roster: Roster
    delivery: Delivery
    census: Census
    slots: int = 0
    outputs: int = 0


class Uplink(ABC):
    def __init__(self, context: Context, connection: Connection, phy: Describe) -> None:
        self._context, self.connection, self.phy = context, connection, phy
        self._plan, self._roster = context.plan, context.roster
        self.blocks = OpenBlocks(phy, context.plan)
        self.observer = Observer(phy, context.plan, self.blocks, context.census)
        self._advisor = Advisor(phy, context.plan, self.observer)
        self._planner = Planner(self.blocks, self.observer, self._advisor, phy.slot_time > 0)
        self._decoding = Decoding(
            context.machine, context.plan, self.blocks, self.observer, context.delivery,
            self._finished,
        )  # fmt: skip
        self._swept = 0
        """How many streams had closed when their blocks were last all closed too."""

    @property
    def welcome(self) -> Welcome:
        return Welcome(self._plan.decoder)

    def can_go_on(self, connection: Connection, phy: Describe) -> bool:
        """Whether the streams and their blocks can be kept for that connection."""
        return False

    def go_on(self, connection: Connection, phy: Describe) -> None:
        self.blocks.retire_all()
        self.blocks.slot *= phy.instance == self.phy.instance
        self.connection, self.phy = connection, phy

    def stage(self, bodies: Bytes) -> None:
        self._context.outputs += len(bodies)
        self.blocks.stage(bodies)

    @abstractmethod
    def receive(self, message: Message, now: float) -> None: ...

    @abstractmethod
    def status(self, stream: Stream, status: Status, now: float) -> None: ...

    @abstractmethod
    def advance(self, may_start: bool, now: float) -> float: ...

    @abstractmethod
    def _finished(self, block: OpenBlock) -> None:
        """It needs no more slots."""

    def complete(self, ack: Ack, stream: Stream) -> Ack:
        """Adds its own keys to an acknowledgement that is being sent."""
        return ack

    def _decode(self, now: float) -> None:
        if self._swept != self._roster.closed_count:
            self._close_orphans()
        self._decoding.advance(now)

    def _close_orphans(self) -> None:
        orphans = self.blocks.orphans()
        free = [block for block in orphans if block.state is not State.SOLVING]
        for block in free:
            self.blocks.close(block)
            self._finished(block)
        if len(free) == len(orphans):
            self._swept = self._roster.closed_count

    def _count_slots(self, count: int, until: int) -> None:
        """`until` is the phy's count of slots after these. The others passed unused."""
        passed = until - self.blocks.slot if self.blocks.slot else count
        self._context.slots += max(passed, count)
        self.blocks.slot = max(self.blocks.slot, until)

    def _commit(self, first: int, count: int, runs: bytes, outputs: int, now: float) -> None:
        self.observer.before_slots()
        taken = self.blocks.commit(first, count, runs, False, now)
        self.observer.after_slots(count, taken, max(0, outputs - taken))
