"""The simulated waveform as a medium. Gains and noise depend on the slot and the seed."""

import numpy as np

from ncmad.channel.radio import Radio
from ncmad.coding import buffers
from ncmad.coding.batches import Batches
from ncmad.medium.interface import Medium, Room, Transmission


class RadioMedium(Medium):
    channel: Radio
    reacts = is_slow = True

    def __init__(self, radio: Radio, seed: int, part: tuple[int, int], threads: int | None) -> None:
        self.channel, self._seed, self._threads = radio, seed, threads
        self._start = (
            part[0] * len(radio.link.capture.gains) // part[1] if radio.link.capture else 0
        )

    def carry(self, slot: int, sent: Transmission, room: Room = buffers.table) -> Batches:
        # The silent keep their places, so that it does not matter how they were left out.
        senders, packets = list(sent.senders), None
        present = np.zeros((len(self.channel.sources), sent.slots), bool)
        present[senders] = True if sent.present is None else sent.present
        if sent.packets is not None:
            packets = np.zeros((*present.shape, sent.packets.shape[2]), np.uint8)
            packets[senders] = sent.packets[:, : sent.slots]
        slots, columns, decoded = self.channel.receive(
            self._seed, slot, present, packets, self._start, self._threads
        )
        batches = Batches((sent.first + slots).astype(np.uint32), columns)
        if decoded is None:
            return batches
        payloads = room(*decoded.shape)
        payloads[:] = decoded
        return batches._replace(payloads=payloads)
