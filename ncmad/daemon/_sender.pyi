from ncmad.arrays import Bytes
from ncmad.protocol.machine import Pace, Transmit

class Sender:
    offloads: bool
    def __init__(self, socket: int, offloads: bool) -> None: ...
    def send(
        self, datagrams: Bytes, route: tuple[bytes, bytes], pace: Pace, tail: Transmit | None = None
    ) -> int:
        """Sends what is due and keeps the rest for `run`. Returns how many found no room.

        `tail` is a transmit that joins these."""

    def run(self) -> None:
        """The thread. After `close` it sends all that is left at once, and returns."""

    def close(self) -> None: ...
    def take_outcome(self) -> tuple[int, int, int, int, bytes]:
        """Since the last call: the widest datagram sent after the last refusal;
        the number refused; and that refusal's width, errno and address."""
