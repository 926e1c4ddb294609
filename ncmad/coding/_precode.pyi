from ncmad.arrays import Bytes
from ncmad.coding._rows import Arithmetic

class Precode:
    def __init__(
        self, arithmetic: Arithmetic, k: int, sparse: int, dense: int, weighted: bool
    ) -> None: ...
    def fill(self, inputs: Bytes, message: Bytes) -> None:
        """Writes the input packets: the message's symbols, padded with zeros, and the parities."""
