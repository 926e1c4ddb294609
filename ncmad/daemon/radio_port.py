"""The phy's socket to an outside radio."""

import ipaddress
import time
from collections.abc import Sequence
from functools import partial

import numpy as np

from ncmad.arrays import Bytes
from ncmad.daemon.address import Address, Resolved, SocketAddress, is_loopback
from ncmad.daemon.host import Host, Observer
from ncmad.daemon.lookup import Lookup
from ncmad.daemon.plain import PlainSocket
from ncmad.daemon.udp import refusal
from ncmad.daemon.waiting import Reminder
from ncmad.errors import InputError
from ncmad.protocol.machine import Peer
from ncmad.protocol.phy.outside import RECEIVER, Transmitter


def _host_of(address: SocketAddress) -> object:
    host = ipaddress.ip_address(address[0].partition("%")[0])
    # A program on this machine may answer from any of its loopback addresses.
    return "loopback" if is_loopback(address) else getattr(host, "ipv4_mapped", None) or host


class RadioPort(Observer):
    """Results count only from `receiver`'s host or, without one, from those of `transmitters`."""

    def __init__(
        self, host: Host, port: PlainSocket, transmitters: Sequence[Address], receiver: str | None
    ) -> None:
        self._host, self._port, self._transmitters = host, port, transmitters
        self._senders = [Address(receiver, 0)] if receiver else transmitters
        named = [*transmitters, *self._senders]
        self._resolved = {each: self._reachable(each, each.resolve()) for each in named}
        self._lookups = [Lookup(each, partial(self._moved, each)) for each in self._resolved]
        self._judged: tuple[str, bool] = "", False
        self._stranger, self._unsendable = Reminder("drops"), Reminder("send_error")
        host.routes[Transmitter] = self._send
        port.watch(self._read)

    def _reachable(self, address: Address, resolved: Resolved) -> SocketAddress:
        own = self._port.address
        found = [each for family, each in resolved if family == self._port.family]
        if not found:
            raise InputError(f"{address.host} and --receive {own} are not both IPv4 or both IPv6")
        if own.is_literal_loopback() and not is_loopback(found[0]):
            raise InputError(f"{address.host} cannot be reached from --receive {own}, on loopback")
        return found[0]

    def _moved(self, address: Address, found: Resolved | InputError) -> None:
        """The last known address outlasts the name service."""
        if not isinstance(found, InputError):
            try:
                self._resolved[address], self._judged = self._reachable(address, found), ("", False)
            except InputError as error:
                self._unsendable.warn(str(error))

    def _send(self, peer: Peer, datagrams: Bytes) -> None:
        assert isinstance(peer, Transmitter)
        try:
            self._port.send(datagrams.data, self._resolved[self._transmitters[peer.source]])
        except OSError as error:
            self._host.drops["unreachable"] += 1
            self._unsendable.warn(refusal(self._transmitters[peer.source], error.errno or 0))

    def _read(self) -> None:
        now = time.monotonic()
        for datagram, sender, _ in self._port.receive():
            if sender[0] != self._judged[0]:
                side = (_host_of(self._resolved[each]) for each in self._senders)
                self._judged = sender[0], _host_of(sender) in side
            if self._judged[1]:
                self._host.machine.receive(np.frombuffer(datagram, np.uint8)[None], RECEIVER, now)
            else:
                self._host.drops["stranger"] += 1
                self._stranger.warn(
                    f"ignoring results from {sender[0]}; if that is the radio, give --receiver"
                )
        self._host.pump()

    def tick(self, now: float) -> None:
        for lookup in self._lookups:
            lookup.tick(self._host.machine, now)
        self._count_overflow()

    def _count_overflow(self) -> None:
        if more := self._port.take_overflow():
            self._host.drops["radio_overflow"] += more

    def close(self, now: float) -> None:
        self._count_overflow()
        self._port.close()
