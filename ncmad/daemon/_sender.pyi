from array import array

from ncmad.arrays import Bytes

class Sender:
    offloads: bool
    def __init__(self, socket: int, offloads: bool) -> None: ...
    def send(
        self,
        rows: Bytes,
        address: bytes,
        origin: bytes,
        at: float,
        gap: float,
        together: int,
        late: array[float] | None,
    ) -> int:
        """Sends what is due and keeps the rest for `run`. Returns how many rows found no room."""

    def held_bytes(self) -> int: ...
    def run(self) -> None:
        """The thread. After `close` it sends all that is left at once, and returns."""

    def close(self) -> None: ...
    def take_outcome(self) -> tuple[int, int, int, int, bytes]:
        """Since the last call: the widest datagram sent after the last refusal;
        the number refused; and that refusal's width, errno and address."""
