"""The phy's socket to an outside radio."""

import ipaddress
import time
from collections.abc import Sequence

import numpy as np

from ncmad.arrays import Bytes
from ncmad.daemon.address import Address, SocketAddress, is_loopback
from ncmad.daemon.host import Host, Observer
from ncmad.daemon.patience import Reminder
from ncmad.daemon.plain import PlainSocket
from ncmad.daemon.udp import refusal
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
        self._targets = [self._reachable(address) for address in transmitters]
        side = [self._reachable(Address(receiver, 0))] if receiver else self._targets
        self._side = set(map(_host_of, side))
        self._judged: tuple[str, bool] = "", False
        self._stranger, self._unsendable = Reminder("drops"), Reminder("send_error")
        host.routes[Transmitter] = self._send
        port.watch(self._read)

    def _reachable(self, address: Address) -> SocketAddress:
        own = self._port.address
        found = [each for family, each in address.resolve() if family == self._port.family]
        if not found:
            raise InputError(f"{address.host} and --receive {own} are not both IPv4 or both IPv6")
        if own.is_literal_loopback() and not is_loopback(found[0]):
            raise InputError(f"{address.host} cannot be reached from --receive {own}, on loopback")
        return found[0]

    def _send(self, peer: Peer, datagrams: Bytes) -> None:
        assert isinstance(peer, Transmitter)
        try:
            self._port.send(datagrams.data, self._targets[peer.source])
        except OSError as error:
            self._host.drops["unreachable"] += 1
            self._unsendable.warn(refusal(self._transmitters[peer.source], error.errno or 0))

    def _read(self) -> None:
        now = time.monotonic()
        for datagram, sender in self._port.receive():
            if sender[0] != self._judged[0]:
                self._judged = sender[0], _host_of(sender) in self._side
            if self._judged[1]:
                self._host.machine.receive(np.frombuffer(datagram, np.uint8)[None], RECEIVER, now)
            else:
                self._host.drops["stranger"] += 1
                self._stranger.warn(
                    f"ignoring results from {sender[0]}; if that is the radio, give --receiver"
                )
        self._host.pump()

    def close(self, now: float) -> None:
        self._port.close()
