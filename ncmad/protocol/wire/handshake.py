"""Makes links. A listener keeps nothing, and sends no more than it got, until a peer has shown that
it receives at its address; and both sides add fresh randomness, from which the link's keys come.

The handshake also settles the link's features. A version 1 peer announces none, and is sent none.
"""

import hmac
import math
import struct
from collections.abc import Iterator

from ncmad.arrays import Bytes
from ncmad.limits import MAX_LINKS, MAX_RECENT_HANDSHAKES
from ncmad.protocol.machine import DEAD_AFTER, HEARTBEAT, UPSTREAM, Machine, Peer, Transmit
from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire.datagrams import HEADER_BYTES, DatagramKind
from ncmad.protocol.wire.link import Link, genuine, parse_messages, rows_of, single, sort_burst
from ncmad.protocol.wire.messages import (
    PACING,
    Challenge,
    Connect,
    Features,
    Hello,
    Message,
    common,
)
from ncmad.protocol.wire.paced import PacedLink
from ncmad.protocol.wire.seal import seal_for

_COOKIE_LIFE = 2 * DEAD_AFTER
_RETRY = HEARTBEAT / 2
# Version 1 leaves the padding's content open, so this can say "I ignore unknown keys" to anybody.
EXTENSIBLE = b"ncmad features"
_PADDING = EXTENSIBLE.ljust(256, b"\0")


class _Side:
    def __init__(self, machine: Machine, features: Features) -> None:
        self._machine, self._features = machine, features
        self._seal = seal_for(machine.key, b"handshake")

    def _link(
        self, peer: Peer, transcript: bytes, dialled: bool, now: float, features: Features
    ) -> Link:
        kind = PacedLink if PACING in features else Link
        return kind(self._machine, peer, transcript, dialled, now, features)

    def _pack(self, message: Message) -> Bytes:
        encrypted = self._machine.key is not None
        header = wire.prefix(DatagramKind.HANDSHAKE, encrypted, self._machine.entropy(12))
        return single(header, message, self._seal)

    def _unpack(self, datagrams: Bytes) -> Iterator[Message]:
        datagrams = genuine(self._machine, self._seal, datagrams)
        return parse_messages(self._machine, rows_of(datagrams[:, HEADER_BYTES : -self._seal.size]))


class Dialler(_Side):
    """Keeps one link to the upstream peer, and makes another whenever that dies."""

    def __init__(self, machine: Machine, features: Features) -> None:
        super().__init__(machine, features)
        self.link: Link | None = None
        self._opening: Hello | Connect = self._hello()
        self._retry_at, self._advanced_at = -math.inf, math.inf

    def _hello(self) -> Hello:
        nonce = self._machine.entropy(16)
        return Hello(nonce, _PADDING) if self._features else Hello(nonce)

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
                features = common(self._features, message.features)
                transcript = message.nonce + message.cookie
                self.link = self._link(UPSTREAM, transcript, True, now, features)
                self._opening = Connect(message.nonce, message.cookie, features)
                self._retry_at = now
        else:
            self._machine.drops["stranger"] += 1

    def advance(self, now: float) -> float:
        # After this process was stopped, what waited in its socket is no sign of a live link.
        was_stopped, self._advanced_at = now - self._advanced_at > DEAD_AFTER, now
        if self.link and (was_stopped or self.link.is_dead(now)):
            self.link.closed = True
            self.link, self._opening = None, self._hello()
        if self.link and self.link.answered:
            return math.inf
        if now >= self._retry_at:
            self._machine.transmits.append(Transmit(UPSTREAM, self._pack(self._opening)))
            self._retry_at = now + _RETRY
        return self._retry_at

    def flush(self, now: float) -> float:
        return self.link.flush(now) if self.link else math.inf


class Listener(_Side):
    def __init__(self, machine: Machine, features: Features) -> None:
        super().__init__(machine, features)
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
        # A cookie makes one link only: a second would have the same keys and repeat its nonces.
        if now >= expiry or message.cookie in self._spent:
            return bool(now < expiry)
        if len(self.links) >= MAX_LINKS or len(self._spent) >= MAX_RECENT_HANDSHAKES:
            self._machine.drops["limit"] += 1
            return True
        self._spent[message.cookie] = expiry
        features = common(self._features, message.features)
        link = self._link(peer, message.nonce + message.cookie, False, now, features)
        self.links[peer, link.connection] = link
        return True

    def prune(self, now: float, wanted: list[Link]) -> None:
        """Forgets dead links, and those that have been given no part for too long."""
        for key, link in list(self.links.items()):
            if link.is_dead(now) or (link not in wanted and now - link.created > _COOKIE_LIFE):
                link.closed = True
                del self.links[key]
        self._spent = {cookie: expiry for cookie, expiry in self._spent.items() if expiry > now}

    def flush(self, now: float) -> float:
        return min((link.flush(now) for link in self.links.values()), default=math.inf)

    def close_all(self, reason: str) -> None:
        for link in self.links.values():
            link.close(reason)
