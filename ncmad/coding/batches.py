"""Batches: what the physical layer makes of the coded packets of a run of slots."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ncmad.arrays import Bytes, Counts, Flags, Numbers
from ncmad.channel.matrix import Matrix, as_array, silence
from ncmad.channel.model import Channel
from ncmad.coding import buffers
from ncmad.coding.program import arithmetic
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


def _lay_out(channel: Channel, kinds: Iterable[tuple[int, int]]) -> tuple[Bytes, Flags]:
    """For each outcome and set heard, the columns that are left, padded; and which are real."""
    sources = len(channel.sources)
    matrices = [_heard_columns(channel._matrices[o], s, sources, channel.field) for o, s in kinds]
    columns = np.zeros((len(matrices), max(map(len, matrices), default=0), sources), np.uint8)
    for padded, matrix in zip(columns, matrices, strict=True):
        padded[: len(matrix)] = matrix
    return columns, np.logical_or.reduce(columns, axis=2)


@lru_cache(maxsize=64)
def _all_outcomes(channel: Channel, heard: int) -> tuple[Bytes, Flags]:
    return _lay_out(channel, ((outcome, heard) for outcome in range(len(channel._matrices))))


def draw_batches(channel: Channel, drawn: Counts, first: int, heard: Counts | int = -1) -> Batches:
    """The batches of the outcomes `drawn`, when only the sets `heard` transmit."""
    sources = len(channel.sources)
    if isinstance(heard, int):
        (columns, real), kind_of = _all_outcomes(channel, heard & (1 << sources) - 1), drawn
    else:
        kinds, kind_of = np.unique(drawn << sources | heard, return_inverse=True)
        columns, real = _lay_out(channel, (divmod(kind, 1 << sources) for kind in kinds.tolist()))
    slots, places = real.take(kind_of, axis=0).nonzero()
    rows = kind_of.take(slots) * real.shape[1] + places
    return Batches((first + slots).astype(np.uint32), columns.reshape(-1, sources).take(rows, 0))


def combine(order: int, batches: Batches, first: int, packets: Bytes, out: Bytes) -> None:
    """Forms [v_s] H. packets[s, i] is the coded packet of source s with number first + i."""
    arithmetic(order).combine(batches.numbers, batches.columns, first, packets, out)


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
