from collections.abc import Sequence

from ncmad.arrays import Bytes, Flags, Indices, Numbers
from ncmad.coding._graph import Graph
from ncmad.coding._local import LocalSolver
from ncmad.coding.precode import Precode

class Peeler:
    """Rows are numbered through all sources' input packets, then the output packets."""

    edge_count: int
    step_count: int
    output_count: int

    def __init__(
        self,
        local: LocalSolver,
        graphs: list[Graph],
        precodes: Sequence[Precode],
        keeps_spares: bool,
    ) -> None: ...
    def add(self, numbers: Numbers, columns: Bytes) -> int:
        """Takes output packets until plain BP has finished, and says how many it took."""

    def inactivate(self, sources: int, limit: int) -> Indices:
        """Inactivates up to `limit` inputs, until that set of sources is resolved."""

    def finished(self) -> int:
        """The set of sources whose message packets are all resolved."""

    def resolved(self) -> Flags: ...
    def take_steps(self) -> tuple[Indices, Indices, Indices, Indices, Indices, Bytes]:
        """The steps since the last call: targets, begins, splits, ends, terms and factors.

        A spare equation has target -1. Terms before the split are input packets.
        """
