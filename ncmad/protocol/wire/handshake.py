"""Makes links. A listener keeps nothing, and sends no more than it got, until a peer has shown that
it receives at its address; and both sides add fresh randomness, from which the link's keys come.
"""

import hmac
import math
import struct
from collections.abc import Iterator

from ncmad.arrays import Bytes
from ncmad.limits import MAX_LINKS, MAX_RECENT_HANDSHAKES
from ncmad.protocol.machine import DEAD_AFTER, HEARTBEAT, UPSTREAM, Machine, Peer
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire.datagrams import HEADER_BYTES, DatagramKind
from ncmad.protocol.wire.link import Link, genuine, parse_messages, single, sort_burst
from ncmad.protocol.wire.messages import Challenge, Connect, Hello, Message
from ncmad.protocol.wire.seal import seal_for

_COOKIE_LIFE = 2 * DEAD_AFTER
_RETRY = HEARTBEAT / 2


class _Side:
    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        self._seal = seal_for(machine.key, b"handshake")

    def _pack(self, message: Message) -> Bytes:
        encrypted = self._machine.key is not None
        header = wire.prefix(DatagramKind.HANDSHAKE, encrypted, self._machine.entropy(12))
        return single(header, message, self._seal)

    def _unpack(self, datagrams: Bytes) -> Iterator[Message]:
        datagrams = genuine(self._machine, self._seal, datagrams)
        return parse_messages(self._machine, datagrams[:, HEADER_BYTES : -self._seal.size])


class Dialler(_Side):
    """Keeps one link to the upstream peer, and makes another whenever that dies."""

    def __init__(self, machine: Machine) -> None:
        super().__init__(machine)
        self.link: Link | None = None
        self._opening: Hello | Connect = Hello(machine.entropy(16))
        self._retry_at = -math.inf

    def receive(self, datagrams: Bytes, now: float) -> Iterator[tuple[Link, Message | Bytes]]:
        for kind, connection, run in sort_burst(self._machine, datagrams):
            if kind is DatagramKind.HANDSHAKE:
                for message in self._unpack(run):
                    self._challenged(message, now)
            elif (link := self.link) and connection == link.connection and not link.closed:
                for item in link.open(kind, run, now):
                    yield link, item
            else:
                self._machine.drops["stranger"] += len(run)

    def _challenged(self, message: Message, now: float) -> None:
        if isinstance(message, Challenge) and message.nonce == self._opening.nonce:
            if self.link is None:
                self.link = Link(self._machine, UPSTREAM, message.nonce + message.cookie, True, now)
                self._opening, self._retry_at = Connect(message.nonce, message.cookie), now
        else:
            self._machine.drops["stranger"] += 1

    def advance(self, now: float) -> float:
        if self.link and self.link.is_dead(now):
            self.link, self._opening = None, Hello(self._machine.entropy(16))
        if self.link and self.link.answered:
            return math.inf
        if now >= self._retry_at:
            self._machine.transmits.append((UPSTREAM, self._pack(self._opening)))
            self._retry_at = now + _RETRY
        return self._retry_at


class Listener(_Side):
    def __init__(self, machine: Machine) -> None:
        super().__init__(machine)
        self.links: dict[tuple[Peer, bytes], Link] = {}
        self._secret = machine.entropy(32)
        self._spent: dict[bytes, float] = {}
        self._epoch = int.from_bytes(machine.entropy(3))  # keeps the host's uptime private

    def receive(
        self, datagrams: Bytes, peer: Peer, now: float
    ) -> Iterator[tuple[Link, Message | Bytes]]:
        for kind, connection, run in sort_burst(self._machine, datagrams):
            if kind is DatagramKind.HANDSHAKE:
                for message in self._unpack(run):
                    if not self._greeted(message, peer, run.shape[1], now):
                        self._machine.drops["stranger"] += 1
            elif (link := self.links.get((peer, connection))) and not link.closed:
                for item in link.open(kind, run, now):
                    yield link, item
            else:
                self._machine.drops["stranger"] += len(run)

    def _cookie(self, issue: bytes, nonce: bytes, peer: Peer) -> bytes:
        return issue + hmac.digest(self._secret, issue + nonce + repr(peer).encode(), "sha256")[:16]

    def _greeted(self, message: Message, peer: Peer, size: int, now: float) -> bool:
        if isinstance(message, Hello):
            issue = struct.pack(">d", now + self._epoch) + self._machine.entropy(8)
            reply = self._pack(Challenge(message.nonce, self._cookie(issue, message.nonce, peer)))
            if reply.size <= size:
                self._machine.transmits.append((peer, reply))
            return reply.size <= size
        if not isinstance(message, Connect) or not hmac.compare_digest(
            message.cookie, self._cookie(message.cookie[:16], message.nonce, peer)
        ):
            return False
        expiry = struct.unpack_from(">d", message.cookie)[0] - self._epoch + _COOKIE_LIFE
        # A cookie makes one link only: a second would have the same keys and repeat its nonces.
        if now >= expiry or message.cookie in self._spent:
            return bool(now < expiry)
        if len(self.links) >= MAX_LINKS or len(self._spent) >= MAX_RECENT_HANDSHAKES:
            self._machine.drops["limit"] += 1
            return True
        self._spent[message.cookie] = expiry
        link = Link(self._machine, peer, message.nonce + message.cookie, False, now)
        self.links[peer, link.connection] = link
        return True

    def prune(self, now: float, wanted: list[Link]) -> None:
        """Forgets dead links, and those that have been given no part for too long."""
        for key, link in list(self.links.items()):
            if link.is_dead(now) or (link not in wanted and now - link.created > _COOKIE_LIFE):
                link.closed = True
                del self.links[key]
        self._spent = {cookie: expiry for cookie, expiry in self._spent.items() if expiry > now}

    def close_all(self, reason: str) -> None:
        for link in self.links.values():
            link.close(reason)
