"""Sends a source's datagrams on, to the address that the sink's operator named."""

import math
import socket
import time

from ncmad.daemon.address import Address
from ncmad.daemon.alarm import Alarm
from ncmad.daemon.host import Host, Observer
from ncmad.daemon.outlets.queue import DatagramQueue
from ncmad.daemon.patience import Reminder
from ncmad.daemon.plain import PlainSocket
from ncmad.daemon.udp import refusal
from ncmad.errors import InputError

# A block is decoded all at once, but a receiver's default buffer is 208 KiB, and charges about a
# kilobyte for each datagram beyond its size. So a third of that leaves at a time.
_BURST_BYTES, _CHARGE, _PAUSE = 70_000, 1000, 0.001
# Only a program's message can be longer, or one from IPv6 for IPv4, and it must not seem sent.
_LONGEST = {socket.AF_INET: 65_507, socket.AF_INET6: 65_527}


class Forwarder(Observer):
    def __init__(self, host: Host, target: Address, buffer: int) -> None:
        self._drops, self._target = host.drops, target
        family, self._address = target.resolve()[0]
        try:
            self._socket = PlainSocket(family, buffer)
        except OSError as error:
            raise InputError(refusal(target, error.errno or 0)) from None
        self.queue, self._alarm = (
            DatagramQueue(self._send, _LONGEST[socket.AddressFamily(family)]),
            Alarm(self._send),
        )
        self._allowance, self._refill_at = 0, -math.inf
        self._reminder = Reminder("send_error")

    def _send(self) -> None:
        if (now := time.monotonic()) >= self._refill_at:
            self._allowance, self._refill_at = _BURST_BYTES, now + _PAUSE
        while self.queue and self._allowance > 0:
            self._allowance -= self._send_one() + _CHARGE
        if self.queue:
            self._alarm.set(self._refill_at, now)

    def _send_one(self) -> int:
        _, datagram = self.queue.take()
        try:
            self._socket.send(datagram, self._address)
        except OSError as error:
            self._drops["forward"] += 1
            self._reminder.warn(refusal(self._target, error.errno or 0).partition(" (")[0])
        return len(datagram)

    def close(self, now: float) -> None:
        self._alarm.close()
        while self.queue:
            self._send_one()
        self._socket.close()
