from ncmad.arrays import Bytes
from ncmad.coding._rows import Arithmetic
from ncmad.coding.block import BlockCode

class Precode:
    def __init__(
        self, arithmetic: Arithmetic, k: int, sparse: int, dense: int, weighted: bool
    ) -> None: ...
    def fill(self, inputs: Bytes, data: bytes | Bytes) -> None:
        """Writes the input packets: the message's symbols, padded with zeros, and the parities."""

def precode_of(code: BlockCode) -> Precode: ...

class Inputs:
    """A block's input packets, from which its coded packets are made."""

    table: Bytes
    def __init__(self, code: BlockCode, width: int) -> None: ...
    def fill(self, data: bytes | Bytes) -> None: ...
    def encode(self, first: int, count: int, into: Bytes | None) -> Bytes: ...
