"""UDP sockets for other programs' datagrams, which have no seal and come one at a time."""

import asyncio
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress

from ncmad.daemon.address import Address, SocketAddress, is_loopback
from ncmad.daemon.udp import ask_for_buffers
from ncmad.errors import InputError

_LARGEST_DATAGRAM = 1 << 16
_READS_AT_ONCE = 256
_SO_MEMINFO, _DROPS = 55, 8


class PlainSocket:
    """Never connected, so a peer that is not listening yet is no error."""

    def __init__(self, family: socket.AddressFamily, buffer: int) -> None:
        self.family, self._socket = family, socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        ask_for_buffers(self._socket, buffer)
        self._loop: asyncio.AbstractEventLoop | None = None

    @classmethod
    def listening(cls, address: Address, buffer: int, insecure: bool) -> "PlainSocket":
        family, resolved = address.resolve()[0]
        if not insecure and not is_loopback(resolved):
            raise InputError(
                f"listening on {address}, beyond loopback, needs --insecure: no key protects it"
            )
        plain = None
        try:
            (plain := cls(family, buffer))._socket.bind(resolved)  # noqa: SLF001
        except OSError as error:
            if plain:
                plain.close()
            raise InputError(f"cannot listen on {address}: {error.strerror}") from None
        return plain

    @property
    def address(self) -> Address:
        return Address(*self._socket.getsockname()[:2])

    def watch(self, read: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._socket, read)

    def receive(self) -> Iterator[tuple[bytes, SocketAddress]]:
        with suppress(BlockingIOError):
            for _ in range(_READS_AT_ONCE):
                yield self._socket.recvfrom(_LARGEST_DATAGRAM)

    def overflowed(self) -> int:
        """How many datagrams the kernel has dropped for want of room, where it tells."""
        with suppress(OSError):
            counts = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 4 * (_DROPS + 1))
            return int.from_bytes(counts[4 * _DROPS :], sys.byteorder)
        return 0

    def send(self, datagram: bytes | memoryview, address: SocketAddress) -> None:
        self._socket.sendto(datagram, address)

    def close(self) -> None:
        if self._loop:
            self._loop.remove_reader(self._socket)
        self._socket.close()
