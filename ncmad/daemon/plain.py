"""UDP sockets for the datagrams of other programs, which come bare and one at a time."""

import asyncio
import errno
import ipaddress
import socket
import struct
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress

from ncmad.daemon._datagrams import SO_TIMESTAMP
from ncmad.daemon.address import Address, SocketAddress, is_loopback
from ncmad.daemon.udp import ask_for_buffers
from ncmad.errors import InputError

_LARGEST_DATAGRAM = 1 << 16
_READS_AT_ONCE = 256  # then the loop's other work has a turn
_CONTROL_BYTES = 256  # room for a timestamp, or an error with its sender's address
# The system lacks this family or address, as where /etc/hosts lists ::1 but IPv6 is off.
_ABSENT = (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL)

# Linux's own, which Python does not name.
_SO_MEMINFO = 55
_SK_MEMINFO_DROPS = 8
_IP_RECVERR = 11
_IPV6_RECVERR = 25
_ICMP_ORIGINS = (2, 3)  # SO_EE_ORIGIN_ICMP and SO_EE_ORIGIN_ICMP6
_EXTENDED_ERROR = struct.Struct("IB")  # the errno and origin in a sock_extended_err
_TIMEVAL = struct.Struct("ll")


class PlainSocket:
    """Never connected, so a peer that is not listening yet is no error."""

    def __init__(self, family: socket.AddressFamily, buffer: int) -> None:
        self.family, self._socket = family, socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        ask_for_buffers(self._socket, buffer)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._earliest = time.monotonic()
        """Nothing that is still unread arrived before this."""
        self._overflowed = 0

    @classmethod
    def sending(cls, family: socket.AddressFamily, buffer: int) -> "PlainSocket":
        """One that hears of its losses: by ICMP, or as ENOBUFS from a full queue of this host."""
        udp = (plain := cls(family, buffer))._socket  # noqa: SLF001
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        udp.setsockopt(socket.IPPROTO_IP, _IP_RECVERR, 1)
        if family == socket.AF_INET6:
            udp.setsockopt(socket.IPPROTO_IPV6, _IPV6_RECVERR, 1)
        return plain

    @classmethod
    def listening(cls, address: Address, buffer: int, insecure: bool) -> "list[PlainSocket]":
        """One for each address of the name that this host has, since a sender may pick any."""
        found, bound = address.resolve(), list[PlainSocket]()
        if not insecure and not is_loopback(found[0][1]):
            raise InputError(
                f"listening on {address}, beyond loopback, needs --insecure: no key protects it"
            )
        found = [each for each in found if insecure or is_loopback(each[1])]
        with ExitStack() as undo:
            for left, (family, (host, port, *scope)) in enumerate(found, 1 - len(found)):
                try:
                    port = bound[0].address.port if bound else port
                    bound.append(cls._bound(family, (host, port, *scope), buffer))
                    undo.callback(bound[-1].close)
                except OSError as error:
                    if error.errno not in _ABSENT or not (bound or left):
                        raise InputError(f"cannot listen on {address}: {error.strerror}") from None
            undo.pop_all()
        return bound

    @classmethod
    def _bound(
        cls, family: socket.AddressFamily, address: SocketAddress, buffer: int
    ) -> "PlainSocket":
        udp = (plain := cls(family, buffer))._socket  # noqa: SLF001
        try:
            udp.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
            if (host := ipaddress.ip_address(address[0])).is_multicast:
                _join(udp, host.packed, address)
            udp.bind(address)
        except OSError:
            plain.close()
            raise
        return plain

    @property
    def address(self) -> Address:
        return Address(*self._socket.getsockname()[:2])

    def watch(self, read: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._socket, read)

    def receive(self, most: int = _READS_AT_ONCE) -> Iterator[tuple[bytes, SocketAddress, float]]:
        """Each datagram, its sender, and when it reached this host, by the monotonic clock."""
        for _ in range(most):
            now = time.monotonic()
            try:
                data, control, _, sender = self._socket.recvmsg(_LARGEST_DATAGRAM, _CONTROL_BYTES)
            except BlockingIOError:
                self._earliest = now
                return
            seconds, microseconds = _TIMEVAL.unpack(control[0][2])
            # The kernel's stamp is by the wall clock, which may have been set meanwhile.
            age = max(0, time.time() - seconds - microseconds * 1e-6)
            self._earliest = max(self._earliest, time.monotonic() - age)
            yield data, sender, self._earliest

    def take_overflow(self) -> int:
        """How many more datagrams the kernel has dropped for want of room, where it tells."""
        before, start = self._overflowed, 4 * _SK_MEMINFO_DROPS
        with suppress(OSError):
            counts = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, start + 4)
            self._overflowed = int.from_bytes(counts[start:], sys.byteorder)
        return (self._overflowed - before) % (1 << 32)  # the kernel's counter wraps

    def send(self, datagram: bytes | memoryview, address: SocketAddress) -> None:
        self._socket.sendto(datagram, address)

    def has_error(self) -> bool:
        """A quick test of whether ICMP has reported anything since the last call."""
        return bool(self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))

    def take_errors(self) -> list[tuple[int, SocketAddress]]:
        """The errno and destination of each datagram that ICMP has reported, oldest first."""
        errors = []
        with suppress(BlockingIOError):
            while True:
                _, control, _, address = self._socket.recvmsg(
                    1, _CONTROL_BYTES, socket.MSG_ERRQUEUE
                )
                error, origin = _EXTENDED_ERROR.unpack_from(control[-1][2])
                if origin in _ICMP_ORIGINS:  # `send` has raised the others
                    errors.append((error, address))
        return errors

    def close(self) -> None:
        if self._loop:
            self._loop.remove_reader(self._socket)
        self._socket.close()


def _join(udp: socket.socket, group: bytes, address: SocketAddress) -> None:
    """On the interface that the address names, or else the one that routing chooses."""
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # others may listen to it too
    if udp.family == socket.AF_INET:
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group + bytes(4))
    else:
        request = group + struct.pack("I", address[3])
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
