"""The socket to the peer that a daemon dials: finding the peer, and why sending to it fails."""

import errno
import ipaddress
import logging
import math
import socket
from collections import Counter
from collections.abc import Callable

from ncmad.arrays import Bytes
from ncmad.daemon.address import Address, Resolved, SocketAddress
from ncmad.daemon.udp import BurstSocket, Route, find_route, refusal
from ncmad.daemon.waiting import Reminder
from ncmad.errors import InputError
from ncmad.protocol.machine import Machine, Pace, Transmit
from ncmad.protocol.wire.constants import DEAD_AFTER

_NEXT_ADDRESS_AFTER, _LOOK_UP_TIMEOUT = 1.0, 2.0


def _is_hopeless(error: OSError, found: Resolved) -> bool:
    """EINVAL alone may pass: a blackhole route gives it too."""
    lack_zone = all(
        len(address) == 4 and not address[3] and ipaddress.ip_address(address[0]).is_link_local
        for _, address in found
    )
    return error.errno == errno.EAFNOSUPPORT or (error.errno == errno.EINVAL and lack_zone)


class Upstream:
    """Tries the peer's addresses in turn, and looks its name up again, while none answers."""

    def __init__(
        self,
        target: Address,
        buffer: int,
        drops: Counter[str],
        readable: Callable[[BurstSocket], None],
    ) -> None:
        self._target, self._buffer, self._drops, self._readable = target, buffer, drops, readable
        self.socket: BurstSocket | None = None
        self.route = Route(b"", b"")
        self._local: SocketAddress = ()
        self._attempts = 0
        self._redial_at, self._complain_at = -math.inf, math.inf
        self._reminder = Reminder("send_error")
        self._unreached = ""
        self._has_complained = False
        # A name is left to the first tick, because looking it up may take longer than a timeout.
        self._found = target.literal()
        if not self._found:
            self._unreached = f"no answer yet from the name service about {target.host!r}"
        elif (error := self._connect()) and _is_hopeless(error, self._found):
            raise InputError(self._unreached)
        self._looking_up = False

    @property
    def error(self) -> str:
        """Why nothing, or not everything, can be sent, if so. Only `tick` logs it."""
        if not self._unreached and self.socket and self.socket.error:
            return refusal(self._target, self.socket.error)
        return self._unreached

    def heard(self, now: float) -> None:
        self._redial_at, self._unreached = now + DEAD_AFTER, ""
        if self._has_complained and not self.error:
            self._has_complained = False
            text = f"{self._target} can be reached now"
            logging.getLogger("ncmad").info(text, extra={"event": "recovered"})

    def send(self, datagrams: Bytes, pace: Pace, tail: Transmit | None = None) -> None:
        if self.socket:
            self.socket.send(datagrams, self.route, pace, tail)
        else:
            self._drops["unreachable"] += len(datagrams) + (tail is not None)

    def tick(self, machine: Machine, now: float) -> None:
        if self._redial_at == -math.inf and self._found:
            self._redial_at = now + _NEXT_ADDRESS_AFTER
        self._complain_at = min(self._complain_at, now + _LOOK_UP_TIMEOUT)
        if self.error and (self._attempts or now >= self._complain_at):
            self._has_complained |= self._reminder.warn(f"{self.error}; still trying")
        if now >= self._redial_at and not self._looking_up:
            self._looking_up = True
            machine.submit("resolve", self._look_up, self._redial)

    def _look_up(self) -> Resolved | InputError:
        try:
            return self._target.resolve()
        except InputError as error:
            return error

    def _redial(self, found: Resolved | InputError, now: float) -> None:
        self._looking_up = False
        if now < self._redial_at:  # the peer has answered meanwhile
            return
        self._redial_at = now + _NEXT_ADDRESS_AFTER
        if not isinstance(found, InputError):
            self._found = found
        if self._found:  # the last known addresses outlast the name service
            self._connect()
        else:
            self._attempts += 1
            self._unreached = str(found)

    def _connect(self) -> OSError | None:
        """Moves on to the next address that has a route, or returns why none has."""
        failure = None
        for _ in self._found:
            family, address = self._found[self._attempts % len(self._found)]
            self._attempts += 1
            try:
                self._open(family, address)
            except OSError as error:
                failure, self._unreached = error, refusal(self._target, error.errno or 0)
            else:
                self._unreached = ""
                return None
        return failure

    def _open(self, family: socket.AddressFamily, address: SocketAddress) -> None:
        local, route = find_route(family, address)
        if local != self._local:
            fresh = BurstSocket(family, self._buffer, self._drops)
            fresh.bind(local)
            if self.socket:
                self.socket.close()
            self.socket, self._local = fresh, local
            fresh.watch(self._readable)
        self.route = route
