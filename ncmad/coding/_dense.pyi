from ncmad.arrays import Bytes, Counts, Flags, Indices
from ncmad.coding._rows import Arithmetic
from ncmad.coding.program import Program

class Eliminator:
    unknowns: int
    rank: int
    width: int
    """Bytes in a row of coefficients."""

    def __init__(self, arithmetic: Arithmetic, unknowns: int, packed: bool) -> None: ...
    def add(self, equations: Bytes) -> Flags:
        """Says which of the equations raised the rank; those are the accepted ones."""

    def follow(self, program: Program, splits: Indices, forms: Bytes) -> Counts:
        """Runs each step's terms up to its split on `forms`, whose last row is scratch.

        A step with a negative target is added as an equation. Returns those that were accepted.
        """

    def count_determined(self, forms: Bytes) -> int:
        """How many of the leading linear forms have a value that the equations fix."""

    def solution(self) -> tuple[Indices, Bytes]:
        """Pivot unknowns, each as a combination of the accepted equations. Others are zero."""
