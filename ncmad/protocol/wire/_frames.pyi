from ncmad.arrays import Bytes, Numbers

def stamp(rows: Bytes, prefix: bytes, first: int) -> None:
    """Starts each row with `prefix` and a 64-bit counter that begins at `first`."""

class Crc32c:
    size: int
    def __init__(self, kernel: str) -> None: ...
    def close(self, datagrams: Bytes) -> None: ...
    def open(self, datagrams: Bytes) -> list[int]: ...

class ReplayWindow:
    def repeats(self, rows: Bytes, offset: int) -> list[int]:
        """The rows whose sequence number, at `offset`, was seen before or is too old to tell."""

def scatter(rows: Bytes, first: int, into: Bytes, arrived: Bytes) -> tuple[int, int]: ...
def label_outputs(bodies: Bytes, first_slot: int, numbers: Numbers, columns: Bytes) -> None:
    """Fills in all of the output packets but their payloads. Batch 0 is of `first_slot`."""
