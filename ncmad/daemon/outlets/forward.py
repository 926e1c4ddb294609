"""Sends a source's datagrams on, to the address that the sink's operator named."""

import logging
import socket
import time

from ncmad.daemon.address import Address, Resolved
from ncmad.daemon.alarm import Alarm
from ncmad.daemon.host import Host, Observer
from ncmad.daemon.lookup import Lookup
from ncmad.daemon.outlets.destination import Destination
from ncmad.daemon.outlets.pacer import Pacer
from ncmad.daemon.outlets.queue import DatagramQueue
from ncmad.daemon.waiting import REMIND_EVERY, Reminder
from ncmad.errors import InputError
from ncmad.throttle import Throttle

# Only a program's message can be longer, or one from IPv6 for IPv4, and it must not seem sent.
_LONGEST = {socket.AF_INET: 65_507, socket.AF_INET6: 65_527}
_CHANGES_IN_A_BURST = 3  # logged at once: the first address, and the search for the receiver
_CLOSING_SECONDS = 1.0  # enough for a full queue to leave at its pace


class Forwarder(Observer):
    def __init__(self, host: Host, target: Address, buffer: int) -> None:
        self._host, self._target = host, target
        self._destination, self._pacer = Destination(target, buffer, self._lost), Pacer()
        self._lookup = Lookup(target, self._answered)
        if found := target.literal():
            self._destination.update(found)
        self._awaits_answer = not found
        # A name may come to have an address of either family.
        self.queue = DatagramQueue(self._send, _LONGEST[found[0][0] if found else socket.AF_INET])
        self._alarm, self._reminder = Alarm(self._send), Reminder("send_error")
        self._logged_address = self._destination.address
        self._log_throttle = Throttle(REMIND_EVERY, _CHANGES_IN_A_BURST)
        self._is_closed = False

    def _lost(self, reason: str) -> None:
        self._host.drops["forward"] += 1
        self._reminder.warn(reason)

    def _answered(self, found: Resolved | InputError) -> None:
        self._destination.update(found)
        if self._destination.unresolved:
            self._reminder.warn(f"{self._destination.unresolved}; still trying")
        self._awaits_answer = False
        self._send()

    def _send(self) -> None:
        if not (self._awaits_answer or self._is_closed):
            self._send_burst(now := time.monotonic())
            if self.queue:
                self._alarm.set(self._pacer.wake_at, now)

    def _send_burst(self, now: float) -> None:
        self._pacer.note_queue(len(self.queue), self.queue.size, now)
        while self.queue and self._pacer.allows(now):
            self._destination.send(datagram := self.queue.take()[1])
            self._pacer.sent(len(datagram), not self._destination.is_local, now)

    def tick(self, now: float) -> None:
        self._lookup.tick(self._host.machine, now)
        self._destination.review()
        if self._awaits_answer and self.queue:
            self._reminder.warn(f"{self._destination.unresolved}; its datagrams wait")
        address = self._destination.address
        if address != self._logged_address and self._log_throttle.allow(now):
            self._logged_address, text = address, f"forwarding to {self._target} at {address}"
            logging.getLogger("ncmad").info(text, extra={"event": "forward"})

    def close(self, now: float) -> None:
        """The source was told that these have arrived, so they are sent or counted."""
        self._is_closed, deadline = True, now + _CLOSING_SECONDS
        self._alarm.close()
        while self.queue and (now := time.monotonic()) < deadline:
            time.sleep(max(0, self._pacer.wake_at - now))
            self._send_burst(time.monotonic())
        if self.queue:
            self._host.drops["forward"] += len(self.queue)
        self._destination.close()
