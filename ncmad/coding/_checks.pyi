from ncmad.arrays import Bytes, Indices
from ncmad.coding._dense import Eliminator
from ncmad.coding.program import Program

class CheckSystem:
    count: int

    def __init__(self, plain: Eliminator) -> None:
        """`plain` may go on taking equations."""

    def add(self, checks: Program, forms: Bytes) -> None:
        """Takes each step, run on `forms`, as an equation."""

    def count_determined(self, forms: Bytes) -> int:
        """How many of the leading linear forms have a value that both systems together fix."""

    def corrections(self, rows: Indices, sides: int) -> tuple[Indices, Indices, Indices, Bytes]:
        """For `Program.of`: steps that turn the plain system's solution into that of both.

        Unknown i is in rows[i], and check j's value with all unknowns at zero in row `sides` + j.
        """
