from collections.abc import Callable, Iterable

from ncmad.arrays import Bytes
from ncmad.protocol.machine import Machine, Peer
from ncmad.protocol.transport.congestion import LinkLimit
from ncmad.protocol.wire.datagrams import DatagramKind
from ncmad.protocol.wire.features import Abilities
from ncmad.protocol.wire.fields import Features
from ncmad.protocol.wire.messages import Message, Raw
from ncmad.protocol.wire.protection import Protection

class Connection:
    """With no features, everything leaves at once and may be lost."""

    peer: Peer
    features: Features
    abilities: Abilities
    id: bytes
    created: float
    heard: float
    trailer_bytes: int
    sequence: int
    answered: bool
    closed: bool
    queued_bytes: int
    """Of packets that wait for the congestion controller."""

    def __init__(
        self,
        machine: Machine,
        peer: Peer,
        transcript: bytes,
        initiated: bool,
        now: float,
        features: Features = (),
    ) -> None: ...
    def is_dead(self, now: float) -> bool: ...
    def is_silent(self, now: float) -> bool: ...
    @property
    def limit(self) -> LinkLimit: ...
    @property
    def shortest_round_trip(self) -> float:
        """In seconds, or 0 if it is not known."""

    @property
    def fitting_size(self) -> int:
        """If the path is known to drop the packets for their length, a size that would pass."""

    @property
    def carries_packets(self) -> bool:
        """Whether the last packets that were acknowledged included one that arrived."""

    def queue_delay(self, now: float) -> float:
        """How long the oldest of the queued packets has waited."""

    def send(self, message: Message) -> None:
        """It may arrive just behind packets that leave in the same `flush`."""

    def send_after_packets(self, message: Message, only_after_loss: bool = False) -> None:
        """For a message about the bursts before it, which may matter only if they are lost."""

    def refuse(self, reason: str) -> None:
        """Tells the peer to give up. The connection stays, to say so again if that is lost."""

    def close(self, reason: str = "") -> None: ...
    def blank(self, count: int, body: int) -> tuple[Bytes, Bytes]:
        """A burst for `send_burst`, and the bodies in it to fill."""

    def send_burst(self, kind: DatagramKind, datagrams: Bytes, now: float) -> None: ...
    def send_back(self, bodies: Iterable[bytes], now: float) -> None:
        """Sends datagrams of the return path."""

    def hold(self, until: float) -> None:
        """On a paced connection, nothing more leaves before that time."""

    def flush(self, now: float) -> float:
        """Sends what has been waiting and is due, and returns when to call again."""

    def open(self, kind: DatagramKind, datagrams: Bytes, now: float) -> list[Message | Bytes]:
        """The control messages in a run of datagrams, or the bodies of its packets."""

class PacedConnection(Connection): ...

class ReliableControl:
    def add(self, data: bytes, is_fragment: bool) -> int: ...
    def has_news(self) -> bool: ...
    def suspect_loss(self) -> int: ...
    def next_bundle(self, last_sequence: int, lossy: bool, width: int) -> tuple[int, list[Raw]]:
        """The number of the first message, and the messages, for a datagram of at most `width`."""

def sort_burst(machine: Machine, datagrams: Bytes) -> list[tuple[DatagramKind, bytes, Bytes]]:
    """Splits a burst into runs of one kind and connection, dropping what is not ours."""

def receive(
    machine: Machine,
    connections: dict[tuple[Peer, bytes], Connection],
    shake: Callable[[Bytes, Peer, float], None],
    datagrams: Bytes,
    peer: Peer,
    now: float,
) -> list[tuple[Connection, Message | Bytes]]:
    """Opens each run with its connection. Those of a handshake go to `shake`."""

def flush_all(connections: dict[tuple[Peer, bytes], Connection], now: float) -> float: ...
def genuine(machine: Machine, protection: Protection, datagrams: Bytes) -> Bytes: ...
def messages_in(machine: Machine, datagrams: Bytes, trailer_bytes: int) -> list[Message]:
    """Without those that are malformed, and without the copies of a bundle."""

def single(header: bytes, message: Message, protection: Protection) -> Bytes: ...
