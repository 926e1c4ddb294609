from ncmad.arrays import Bytes
from ncmad.channel.field import Field

class Ranks:
    def __init__(self, field: Field) -> None: ...
    def independent(self, matrix: tuple[bytes, ...], sources: int) -> tuple[bytes, ...]:
        """The columns that do not depend on earlier ones, unchanged."""

    def of_subsets(self, matrix: tuple[bytes, ...], sources: int) -> Bytes:
        """rk(H^S) for every set S."""
