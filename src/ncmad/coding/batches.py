"""Batches: what the physical layer makes of the coded packets of a run of slots."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ncmad.arrays import Bytes, Counts, Flags, Numbers
from ncmad.channel.matrix import Matrix, as_array, silence
from ncmad.channel.model import Channel
from ncmad.coding import buffers
from ncmad.coding.program import Program
from ncmad.errors import InputError


class Batches(NamedTuple):
    """Output packets, one per row. Adjacent rows with the same number form a batch."""

    numbers: Numbers
    """The number of the coded packets that the row combines."""
    columns: Bytes
    """The row's column of H: one coefficient per source."""
    payloads: Bytes | None = None

    def take(self, rows: slice | Flags | Counts) -> "Batches":
        payloads = None if self.payloads is None else self.payloads[rows]
        return Batches(self.numbers[rows], self.columns[rows], payloads)


@lru_cache(maxsize=1 << 14)
def _heard_columns(matrix: Matrix, heard: int, sources: int, order: int) -> Bytes:
    return as_array(silence(matrix, heard, order), sources)


def draw_batches(channel: Channel, drawn: Counts, first: int, heard: Counts | int = -1) -> Batches:
    """The batches of the outcomes `drawn`, when only the sets `heard` transmit."""
    sources = len(channel.sources)
    everyone = (1 << sources) - 1
    kinds, kind_of = np.unique(drawn << sources | heard & everyone, return_inverse=True)
    matrices = [
        _heard_columns(channel._matrices[kind >> sources], kind & everyone, sources, channel.field)
        for kind in kinds.tolist()
    ]
    sizes = np.array([len(matrix) for matrix in matrices], np.int64)
    counts = sizes[kind_of]
    slots = np.repeat(np.arange(len(drawn)), counts)
    shifts = (np.cumsum(sizes) - sizes)[kind_of] - (np.cumsum(counts) - counts)
    columns = np.concatenate([np.empty((0, sources), np.uint8), *matrices])
    return Batches(
        (first + slots).astype(np.uint32), columns[shifts[slots] + np.arange(len(slots))]
    )


def combine(order: int, batches: Batches, first: int, packets: Bytes, out: Bytes) -> None:
    """Forms [v_s] H. packets[s, i] is the coded packet of source s with number first + i."""
    sources, count, width = packets.shape
    rows = (batches.numbers.astype(np.int64) - first)[:, None] + count * np.arange(sources)
    program = Program.product(np.arange(len(out)), batches.columns, rows)
    program.run(order, packets.reshape(-1, width), out)


def transmit(channel: Channel, packets: Sequence[Bytes], first: int = 0, seed: int = 0) -> Batches:
    """Passes each source's coded packets, numbered from `first`, through the channel."""
    if len(packets) != len(channel.sources) or len({burst.shape for burst in packets}) != 1:
        raise InputError(f"packets needs {len(channel.sources)} arrays of one shape")
    count, width = packets[0].shape
    batches = draw_batches(channel, channel.draw(first, count, seed), first)
    stacked = np.concatenate(packets, out=buffers.table(len(packets) * count, width))
    out = buffers.table(len(batches.numbers), width)
    combine(channel.field, batches, first, stacked.reshape(len(packets), count, width), out)
    return batches._replace(payloads=out)
