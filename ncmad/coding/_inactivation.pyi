from ncmad.arrays import Bytes
from ncmad.coding._peeling import Peeler

class Solver:
    """What follows from the peeler's steps. Plain BP needs no dense system, and gets none."""

    def __init__(self, peeler: Peeler, packed: bool) -> None: ...
    @property
    def is_behind(self) -> bool: ...
    def update(self) -> int:
        """Takes the peeler's new steps, and returns how many scratch rows `recover` needs."""

    def determined(self, sources: int) -> int:
        """Those of the set whose message packets the equations fix."""

    def recover(self, sources: int, payloads: Bytes, is_last: bool) -> None:
        """Writes that set's message packets. The rows are inputs, outputs, then scratch."""
