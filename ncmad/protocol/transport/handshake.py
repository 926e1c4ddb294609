"""Makes connections. A listener keeps nothing, and sends no more than it got, until a peer has
shown that it receives at its address. Both sides add fresh randomness, from which the keys come.

The handshake also settles the features. A version 1 peer announces none, and is sent none.
"""

import hmac
import math
import struct

from ncmad.arrays import Bytes
from ncmad.limits import MAX_CONNECTIONS, MAX_RECENT_HANDSHAKES
from ncmad.protocol.machine import UPSTREAM, Machine, Peer, Transmit
from ncmad.protocol.transport._connection import (
    Connection,
    PacedConnection,
    flush_all,
    genuine,
    messages_in,
    receive,
    single,
)
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire.constants import DEAD_AFTER, HEARTBEAT
from ncmad.protocol.wire.datagrams import DatagramKind
from ncmad.protocol.wire.features import abilities, common
from ncmad.protocol.wire.fields import Features
from ncmad.protocol.wire.messages import Challenge, Connect, Hello, Message
from ncmad.protocol.wire.protection import protection_for

_COOKIE_LIFE = 2 * DEAD_AFTER
_RETRY = HEARTBEAT / 2
# Version 1 leaves the padding's content open, so this can say "I ignore unknown keys" to anybody.
EXTENSIBLE = b"ncmad features"
_PADDING = EXTENSIBLE.ljust(256, b"\0")


class _Side:
    def __init__(self, machine: Machine, features: Features) -> None:
        self._machine, self._features = machine, features
        self._protection = protection_for(machine.key, b"handshake")
        self.connections: dict[tuple[Peer, bytes], Connection] = {}

    def flush(self, now: float) -> float:
        return flush_all(self.connections, now)

    def _connection(
        self, peer: Peer, transcript: bytes, initiated: bool, now: float, features: Features
    ) -> Connection:
        kind = PacedConnection if abilities(features).is_reliable else Connection
        return kind(self._machine, peer, transcript, initiated, now, features)

    def _pack(self, message: Message) -> Bytes:
        encrypted = self._machine.key is not None
        header = wire.prefix(DatagramKind.HANDSHAKE, encrypted, self._machine.entropy(12))
        return single(header, message, self._protection)

    def _unpack(self, datagrams: Bytes) -> list[Message]:
        datagrams = genuine(self._machine, self._protection, datagrams)
        return messages_in(self._machine, datagrams, self._protection.size)


class Initiator(_Side):
    """Keeps one connection to the upstream peer, and makes another whenever that dies."""

    def __init__(self, machine: Machine, features: Features) -> None:
        super().__init__(machine, features)
        self.connection: Connection | None = None
        self._opening: Hello | Connect = self._hello()
        self._retry_at, self._advanced_at = -math.inf, math.inf

    def _hello(self) -> Hello:
        nonce = self._machine.entropy(16)
        return Hello(nonce, _PADDING) if self._features else Hello(nonce)

    def receive(self, datagrams: Bytes, now: float) -> list[tuple[Connection, Message | Bytes]]:
        return receive(self._machine, self.connections, self._shake, datagrams, UPSTREAM, now)

    def _shake(self, datagrams: Bytes, peer: Peer, now: float) -> None:
        for message in self._unpack(datagrams):
            self._challenged(message, now)

    def _challenged(self, message: Message, now: float) -> None:
        if isinstance(message, Challenge) and message.nonce == self._opening.nonce:
            if self.connection is None:
                features = common(self._features, message.features)
                transcript = message.nonce + message.cookie
                self.connection = self._connection(UPSTREAM, transcript, True, now, features)
                self.connections = {(UPSTREAM, self.connection.id): self.connection}
                self._opening = Connect(message.nonce, message.cookie, features)
                self._retry_at = now
        else:
            self._machine.drops["stranger"] += 1

    def advance(self, now: float) -> float:
        # After this process was stopped, what waited in its socket is no sign of a live connection.
        was_stopped, self._advanced_at = now - self._advanced_at > DEAD_AFTER, now
        if self.connection and (was_stopped or self.connection.is_dead(now)):
            self.connection.closed = True
            self.connection, self.connections, self._opening = None, {}, self._hello()
        if self.connection and self.connection.answered:
            return math.inf
        if now >= self._retry_at:
            self._machine.transmits.append(Transmit(UPSTREAM, self._pack(self._opening)))
            self._retry_at = now + _RETRY
        return self._retry_at


class Listener(_Side):
    def __init__(self, machine: Machine, features: Features) -> None:
        super().__init__(machine, features)
        self._secret = machine.entropy(32)
        self._spent: dict[bytes, float] = {}
        self._epoch = int.from_bytes(machine.entropy(3))  # keeps the host's uptime private

    def receive(
        self, datagrams: Bytes, peer: Peer, now: float
    ) -> list[tuple[Connection, Message | Bytes]]:
        return receive(self._machine, self.connections, self._shake, datagrams, peer, now)

    def _shake(self, datagrams: Bytes, peer: Peer, now: float) -> None:
        for message in self._unpack(datagrams):
            if not self._greeted(message, peer, datagrams.shape[1], now):
                self._machine.drops["stranger"] += 1

    def _cookie(self, issue: bytes, nonce: bytes, peer: Peer) -> bytes:
        return issue + hmac.digest(self._secret, issue + nonce + repr(peer).encode(), "sha256")[:16]

    def _greeted(self, message: Message, peer: Peer, size: int, now: float) -> bool:
        if isinstance(message, Hello):
            issue = struct.pack(">d", now + self._epoch) + self._machine.entropy(8)
            features = self._features if message.padding.startswith(EXTENSIBLE) else ()
            cookie = self._cookie(issue, message.nonce, peer)
            reply = self._pack(Challenge(message.nonce, cookie, features))
            if reply.size <= size:
                self._machine.transmits.append(Transmit(peer, reply))
            return reply.size <= size
        if not isinstance(message, Connect) or not hmac.compare_digest(
            message.cookie, self._cookie(message.cookie[:16], message.nonce, peer)
        ):
            return False
        expiry = struct.unpack_from(">d", message.cookie)[0] - self._epoch + _COOKIE_LIFE
        # A cookie makes one connection only: a second would repeat its keys and nonces.
        if now >= expiry or message.cookie in self._spent:
            return bool(now < expiry)
        if len(self.connections) >= MAX_CONNECTIONS or len(self._spent) >= MAX_RECENT_HANDSHAKES:
            self._machine.drops["limit"] += 1
            return True
        self._spent[message.cookie] = expiry
        features = common(self._features, message.features)
        connection = self._connection(peer, message.nonce + message.cookie, False, now, features)
        self.connections[peer, connection.id] = connection
        return True

    def prune(self, now: float, wanted: list[Connection]) -> None:
        """Forgets dead connections, and those that have been given no part for too long."""
        for key, connection in list(self.connections.items()):
            if connection.is_dead(now) or (
                connection not in wanted and now - connection.created > _COOKIE_LIFE
            ):
                connection.closed = True
                del self.connections[key]
        self._spent = {cookie: expiry for cookie, expiry in self._spent.items() if expiry > now}

    def close_all(self, reason: str) -> None:
        for connection in self.connections.values():
            connection.close(reason)
