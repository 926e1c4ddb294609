"""UDP sockets that move bursts: many equal datagrams in one system call where the kernel can."""

import asyncio
import errno
import ipaddress
import os
import socket
import sys
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ncmad.arrays import Bytes
from ncmad.daemon import _datagrams
from ncmad.daemon.address import Address, SocketAddress
from ncmad.limits import MAX_SEND_QUEUE_BYTES
from ncmad.protocol.machine import DEAD_AFTER

_LINUX = sys.platform == "linux"
_FORCE_BUFFERS = 32, 33
_UDP_SEGMENT, _UDP_GRO, _IP_PKTINFO = 103, 104, 8
# A burst that passes 64 KiB with its headers is cut up again in software, at five times the cost.
_MAX_SEGMENTS, _MAX_PAYLOAD = 64, 65000
_NO_OFFLOAD = (errno.EIO, errno.EINVAL, errno.EMSGSIZE, errno.ENOPROTOOPT)
# Read at one go: a whole grant's packets, since a turn of the loop costs more than cache misses.
_READ_BYTES = 3 << 20
_HINTS = {errno.EPERM: " (a firewall?)", errno.EMSGSIZE: " (does the packet size fit the MTU?)"}


class Route(NamedTuple):
    """A peer, and the ancillary data that makes a reply leave from the address that it asked."""

    address: bytes
    origin: bytes

    def __str__(self) -> str:
        raw = self.address  # a sockaddr_in, or the longer sockaddr_in6
        host = ipaddress.ip_address(raw[4:8] if len(raw) <= 16 else raw[8:24])
        return str(Address(str(host), int.from_bytes(raw[2:4])))


def refusal(peer: Address | Route, error: int) -> str:
    return f"cannot send to {peer}: {os.strerror(error)}{_HINTS.get(error, '')}"


def find_route(family: int, address: SocketAddress) -> tuple[SocketAddress, Route]:
    """The local address from which `address` is reached, with no port, and the route there."""
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect(address)
        host, _, *scope = probe.getsockname()
        return (host, 0, *scope), Route(_datagrams.peer_of(probe.fileno()), b"")


class BurstSocket:
    """Never connected: ICMP errors would then reach it, and libuv stops polling at the first."""

    def __init__(self, family: int, buffer: int, drops: Counter[str]) -> None:
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        self._drops = drops
        self.offloads = _LINUX and os.environ.get("NCMAD_OFFLOAD") != "0"
        # The forcing options, which pass net.core.rmem_max, work only with CAP_NET_ADMIN.
        for option in (socket.SO_RCVBUF, socket.SO_SNDBUF, *_FORCE_BUFFERS * _LINUX):
            with suppress(OSError):
                self.socket.setsockopt(socket.SOL_SOCKET, option, buffer)
        if self.offloads:
            try:  # a kernel that does not know it would send a burst as one datagram
                self.socket.setsockopt(socket.SOL_UDP, _UDP_SEGMENT, 0)
                self.socket.setsockopt(socket.SOL_UDP, _UDP_GRO, 1)
            except OSError:
                self.offloads = False
        self._storage: Bytes = np.empty(_READ_BYTES, np.uint8)
        self._queue: deque[tuple[Route, Bytes]] = deque()
        self._queued_bytes = 0
        self._waiting = False
        self.error = 0
        """Why the system refuses to send, until it takes a datagram as large again."""
        self.refused: tuple[Route, int] | None = None
        """The latest refusal, for its reader to clear."""
        self._refused_width, self._refused_at = 0, 0.0

    @property
    def buffer(self) -> int:
        """The receive buffer that the kernel really gave."""
        return self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)

    def bind(self, address: SocketAddress) -> None:
        if _LINUX and address[0] == "::":
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        elif _LINUX and address[0] == "0.0.0.0":
            self.socket.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        self.socket.bind(address)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self.socket)
        asyncio.get_running_loop().remove_writer(self.socket)
        self.socket.close()

    def receive(self) -> Iterator[tuple[Bytes, Route]]:
        """What has arrived, in runs of one size from one peer. The next call overwrites them."""
        runs = _datagrams.receive(self.socket.fileno(), self._storage)
        for start, stop, width, address, origin in runs:
            yield self._storage[start:stop].reshape(-1, width), Route(address, origin)

    def send(self, datagrams: Bytes, route: Route) -> None:
        if self._queued_bytes > MAX_SEND_QUEUE_BYTES:
            self._drops["send_queue"] += len(datagrams)
            return
        self._queue.append((route, datagrams))
        self._queued_bytes += datagrams.size
        if not self._waiting:
            self._flush()

    def _flush(self) -> None:
        while self._queue:
            route, datagrams = self._queue[0]
            if not (sent := self._send_some(datagrams, route)):
                break
            self._queued_bytes -= sent * datagrams.shape[1]
            self._queue[0] = route, datagrams[sent:]
            if sent == len(datagrams):
                self._queue.popleft()
        if self._waiting != bool(self._queue):
            self._waiting = bool(self._queue)
            if self._waiting:
                asyncio.get_running_loop().add_writer(self.socket, self._flush)
            else:
                asyncio.get_running_loop().remove_writer(self.socket)

    def _send_some(self, datagrams: Bytes, route: Route) -> int:
        """How many datagrams are sent or lost for good. None are while the socket is full."""
        most = min(_MAX_SEGMENTS, _MAX_PAYLOAD // datagrams.shape[1]) if self.offloads else 1
        sent, error = _datagrams.send(self.socket.fileno(), datagrams, most, *route)
        if error in (0, errno.EAGAIN):
            if self.error and sent:
                self._note_success(datagrams.shape[1])
            return sent
        failed = min(most, len(datagrams) - sent)
        if failed > 1 and error in _NO_OFFLOAD:
            self.offloads = False
            return sent or self._send_some(datagrams, route)
        self._drops["unreachable"] += failed
        self.error, self.refused = error, (route, error)
        self._refused_width, self._refused_at = datagrams.shape[1], time.monotonic()
        return sent + failed

    def _note_success(self, width: int) -> None:
        # A heartbeat that passes says nothing about packets that are too long.
        if width >= self._refused_width or time.monotonic() > self._refused_at + DEAD_AFTER:
            self.error = 0
