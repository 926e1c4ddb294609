from ncmad.arrays import Bytes, Flags, Numbers
from ncmad.coding._graph import Graph
from ncmad.coding._local import LocalSolver
from ncmad.coding._precode import Precode

class Peeler:
    """Rows are numbered through all sources' input packets, then the output packets."""

    edge_count: int
    step_count: int
    output_count: int
    inactive_count: int

    def __init__(
        self,
        local: LocalSolver,
        graphs: list[Graph],
        precodes: list[Precode],
        keeps_spares: bool,
    ) -> None: ...
    def add(self, numbers: Numbers, columns: Bytes) -> int:
        """Takes output packets until plain BP has finished, and says how many it took."""

    def inactivate(self, sources: int, limit: int) -> None:
        """Inactivates inputs until that set of sources is resolved, or `limit` are inactive."""

    def finished(self) -> int:
        """The set of sources whose message packets are all resolved."""

    def resolved(self) -> Flags: ...
