from ncmad.arrays import Bytes, Flags, Indices
from ncmad.coding._rows import Arithmetic

class Eliminator:
    unknowns: int
    rank: int
    width: int
    """Bytes in a row of coefficients."""

    def __init__(self, arithmetic: Arithmetic, unknowns: int, packed: bool) -> None: ...
    def add(self, equations: Bytes) -> Flags:
        """Says which of the equations raised the rank; those are the accepted ones."""

    def solution(self) -> tuple[Indices, Bytes]:
        """Pivot unknowns, each as a combination of the accepted equations. Others are zero."""
