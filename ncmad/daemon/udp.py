"""UDP sockets that move bursts: many equal datagrams in one system call where the kernel can."""

import errno
import ipaddress
import os
import socket
import sys
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ncmad.arrays import Bytes
from ncmad.daemon import _datagrams
from ncmad.daemon._sender import Sender
from ncmad.daemon.address import Address, SocketAddress
from ncmad.daemon.moderation import Moderator
from ncmad.protocol.machine import Pace, Transmit
from ncmad.protocol.wire.constants import DEAD_AFTER

_LINUX = sys.platform == "linux"
_FORCE_BUFFERS = 32, 33
_UDP_SEGMENT, _UDP_GRO, _IP_PKTINFO = 103, 104, 8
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


def ask_for_buffers(udp: socket.socket, size: int) -> None:
    # The forcing options, which pass net.core.rmem_max, work only with CAP_NET_ADMIN.
    for option in (socket.SO_RCVBUF, socket.SO_SNDBUF, *_FORCE_BUFFERS * _LINUX):
        with suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, option, size)


class BurstSocket:
    """Never connected: ICMP errors would then reach it, and libuv stops polling at the first."""

    def __init__(self, family: int, buffer: int, drops: Counter[str]) -> None:
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        self._drops = drops
        ask_for_buffers(self.socket, buffer)
        self.socket.setsockopt(socket.SOL_SOCKET, _datagrams.SO_TIMESTAMP, 1)
        self.receiver = _datagrams.Receiver(self.socket.fileno(), Route)
        self._sender = Sender(self.socket.fileno(), self._enable_offload())
        self._thread = threading.Thread(target=self._sender.run, name="send", daemon=True)
        self._moderator: Moderator | None = None
        self.error = 0
        """Why the system refuses to send, until it takes a datagram as large again."""
        self.refused: tuple[Route, int] | None = None
        """The latest refusal, for its reader to clear."""
        self._refused_width, self._refused_at = 0, 0.0

    def _enable_offload(self) -> bool:
        if not _LINUX or os.environ.get("NCMAD_OFFLOAD") == "0":
            return False
        try:  # a kernel that does not know it would send a burst as one datagram
            self.socket.setsockopt(socket.SOL_UDP, _UDP_SEGMENT, 0)
            self.socket.setsockopt(socket.SOL_UDP, _UDP_GRO, 1)
        except OSError:
            return False
        return True

    @property
    def offloads(self) -> bool:
        return self._sender.offloads

    @property
    def buffer(self) -> int:
        """The receive buffer that the kernel really gave."""
        return self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)

    def bind(self, address: SocketAddress) -> None:
        if _LINUX and address[0] == "::":
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        elif _LINUX and address[0] == "0.0.0.0":
            self.socket.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        try:
            self.socket.bind(address)
            self._thread.start()
        except (OSError, RuntimeError) as error:
            self.socket.close()
            if isinstance(error, RuntimeError):  # the limit on tasks, or memory
                raise OSError(errno.ENOMEM, str(error)) from None
            raise

    def watch(self, read: "Callable[[BurstSocket], None]") -> None:
        """Calls `read` when there may be something to receive."""
        self._moderator = Moderator(self.socket, self.receiver, partial(read, self), self.buffer)

    def close(self) -> None:
        """What is still waiting leaves at once."""
        if self._moderator:
            self._moderator.close()
        self._sender.close()
        self._thread.join()
        self.socket.close()

    def send(
        self, datagrams: Bytes, route: Route, pace: Pace, tail: Transmit | None = None
    ) -> None:
        if lost := self._sender.send(datagrams, route, pace, tail):
            self._drops["send_queue"] += lost

    def review(self, now: float) -> None:
        """Brings `error` and `refused` up to date."""
        widest, refused, width, error, address = self._sender.take_outcome()
        if refused:
            self._drops["unreachable"] += refused
            self.error, self.refused = error, (Route(address, b""), error)
            self._refused_width, self._refused_at = width, now
        # A heartbeat that passes says nothing about packets that are too long.
        if widest and (widest >= self._refused_width or now > self._refused_at + DEAD_AFTER):
            self.error = 0
