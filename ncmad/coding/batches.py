"""Batches: what the physical layer makes of the coded packets of a run of slots."""

from typing import NamedTuple

from ncmad.arrays import Bytes, Counts, Flags, Numbers
from ncmad.coding.arguments import refusal


class Batches(NamedTuple):
    """Output packets, one per row. Adjacent rows with the same number form a batch."""

    numbers: Numbers
    """The number of the coded packets that the row combines."""
    columns: Bytes
    """The row's column of H: one coefficient per source."""
    payloads: Bytes | None = None

    def take(self, rows: slice | Flags | Counts) -> "Batches":
        try:
            numbers, columns, payloads = self
            taken = numbers[rows], columns[rows], None if payloads is None else payloads[rows]
            return tuple.__new__(Batches, taken)  # half the time of a NamedTuple's own
        except (TypeError, ValueError, IndexError, OverflowError):
            rule = "a slice; or, if the batches hold arrays, flags or indices of their rows"
            raise refusal("rows", rule, rows) from None
