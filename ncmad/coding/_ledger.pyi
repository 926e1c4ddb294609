from ncmad.arrays import Bytes, Counts, Floats

class Ledger:
    ranks: Counts
    demand: Floats

    def __init__(self, ks: list[int]) -> None: ...
    def add(self, ranks: Bytes, count: int) -> None:
        """Counts batches whose matrix has these ranks."""

    def supplied(self) -> int:
        """The sources that have as much rank as packets, each by itself."""

    def neediest(self, without: int) -> int:
        """The first set that minimises rank - packets, of those that share none of `without`."""
