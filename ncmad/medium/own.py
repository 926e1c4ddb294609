"""A user's own channel as a medium. It names the matrices, and we combine the packets."""

from itertools import chain

import numpy as np

from ncmad.arrays import Counts
from ncmad.channel.matrix import Matrix, as_array
from ncmad.channel.own import OwnChannel, Realisation
from ncmad.coding import buffers
from ncmad.coding.batches import Batches
from ncmad.errors import RunError
from ncmad.medium.combining import with_payloads
from ncmad.medium.interface import Medium, Room, Transmission


class OwnMedium(Medium):
    channel: OwnChannel
    reacts = is_slow = True

    def __init__(self, channel: OwnChannel, seed: int) -> None:
        self.channel, self._run = channel, Realisation(channel, seed)
        self._latest: dict[tuple[int, int], Matrix] = {}
        """By slot and senders. The simulator's calls overlap, and going back starts from slot 0."""
        self._unheard = np.zeros(len(channel.sources), np.int64)

    def carry(self, slot: int, sent: Transmission, room: Room = buffers.table) -> Batches:
        present = np.zeros((len(self.channel.sources), sent.slots), bool)
        present[list(sent.senders)] = True if sent.present is None else sent.present
        sets, known = np.dot(1 << np.arange(len(present)), present).tolist(), self._latest
        self._latest = {
            key: known[key] if key in known else self._run.matrix(*key)
            for key in enumerate(sets, slot)
        }
        matrices = self._latest.values()
        numbers = (sent.first + np.arange(sent.slots)).repeat(np.fromiter(map(len, matrices), int))
        columns = as_array(tuple(chain.from_iterable(matrices)), len(present)).copy()
        batches = Batches(numbers.astype(np.uint32), columns)
        self._check_outage(slot + sent.slots, present.sum(axis=1), batches)
        return with_payloads(batches.numbers, batches.columns, sent, self.channel.field, room)

    def _check_outage(self, slot: int, packets: Counts, batches: Batches) -> None:
        self._unheard = np.where(batches.columns.any(axis=0), 0, self._unheard + packets)
        if self._unheard.max() >= (most := self.channel.longest_outage):
            name = self.channel.sources[self._unheard.argmax()]
            raise RunError(
                f"by slot {slot}, the channel had lost {most:,} packets of {name} in a row, so the "
                "run might never end"
            )
