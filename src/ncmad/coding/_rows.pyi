from ncmad.arrays import Bytes, Flags, Numbers
from ncmad.channel.field import Field
from ncmad.coding.program import Program

def kernels() -> list[str]:
    """The kernels that this processor can run, fastest first."""

class Arithmetic:
    def __init__(self, field: Field, kernel: str) -> None: ...
    def run(self, program: Program, table: Bytes, into: Bytes, strip: int) -> None:
        """Runs the whole program on `strip` bytes of every row at a time."""

    def combine(
        self, numbers: Numbers, columns: Bytes, first: int, packets: Bytes, into: Bytes
    ) -> None:
        """into[i] = sum over s of columns[i, s] * packets[s, numbers[i] - first]."""

def needed_steps(program: Program, wanted: Bytes) -> Flags:
    """The steps that the final values of the `wanted` rows depend on. Overwrites `wanted`."""
