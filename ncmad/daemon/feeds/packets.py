"""A source's TUN device."""

import logging

from ncmad.daemon.host import Host, Observer
from ncmad.daemon.tun import BEST_MTU, Tun
from ncmad.daemon.waiting import persist
from ncmad.protocol.source.packets import PacketProducer
from ncmad.protocol.wire.ip import IPV6_LEAST_MTU


class PacketInlet(Observer):
    def __init__(self, host: Host, producer: PacketProducer, name: str) -> None:
        self._producer, self._device = producer, persist(lambda: Tun(host, name))
        self._has_advised = False
        producer.write = self._device.write
        self._device.watch(producer.take)

    def tick(self, now: float) -> None:
        """Looks at the MTU that the device had at the start, once blocks have a length."""
        if self._has_advised or not (block := self._producer.block_bytes):
            return
        self._has_advised, name, mtu = True, self._device.name, self._device.mtu
        if mtu < IPV6_LEAST_MTU:
            harm = "too small for IPv6"
        elif mtu > max(block, BEST_MTU):
            harm = "so one packet takes several blocks, and a ping waits for all of them"
        else:
            return
        command = f"ip link set dev {name} mtu {BEST_MTU}"
        text = f"device {name} has an MTU of {mtu}, {harm}; run `{command}`"
        logging.getLogger("ncmad").warning(text, extra={"event": "device"})

    def close(self, now: float) -> None:
        self._producer.give_up()
        self._device.close(now)
