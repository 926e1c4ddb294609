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
            payloads = None if self.payloads is None else self.payloads[rows]
            return Batches(self.numbers[rows], self.columns[rows], payloads)
        except (TypeError, ValueError, IndexError, OverflowError):
            rule = "a slice; or, if the batches hold arrays, flags or indices of their rows"
            raise refusal("rows", rule, rows) from None
