from collections.abc import Sequence

from ncmad.arrays import Bytes, Indices, Numbers
from ncmad.channel.field import Field
from ncmad.coding.program import Program

class Arithmetic:
    def __init__(self, field: Field, kernel: str) -> None: ...
    def run(
        self, program: Program, table: Bytes, into: Bytes, in_strips: bool | None = None
    ) -> None:
        """Runs the whole program on whole rows, or on one strip of every row at a time.

        By default it does what is quicker.
        """

    def combine(
        self, numbers: Numbers, columns: Bytes, first: int, packets: Bytes, into: Bytes,
        senders: Sequence[int] | None = None,
    ) -> None:  # fmt: skip
        """into[i] = sum over s of columns[i, senders[s]] * packets[s, numbers[i] - first]."""

def nonzero_terms(matrix: Bytes, rows: Indices) -> tuple[Indices, Indices, Bytes]:
    """For `Program.of`: the offsets, terms and factors of a matrix's nonzero entries."""
