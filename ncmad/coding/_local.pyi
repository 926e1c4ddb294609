from ncmad.channel.matrix import Matrix
from ncmad.coding._rows import Arithmetic

class LocalSolver:
    computed: int
    """How many local solutions were worked out, rather than found in the cache."""

    def __init__(self, arithmetic: Arithmetic, sources: int, decoder: str) -> None: ...
    def take_uses(self) -> list[tuple[Matrix, int]]:
        """The transfer matrices seen since the last call, and how often."""
