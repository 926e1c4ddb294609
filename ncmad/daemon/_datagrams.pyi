from ncmad.arrays import Bytes

def peer_of(socket: int) -> bytes:
    """A connected socket's peer, in the form that `send` takes and `receive` gives."""

def send(socket: int, rows: Bytes, per_call: int, address: bytes, origin: bytes) -> tuple[int, int]:
    """Returns how many rows left, and the errno that stopped the rest."""

def receive(socket: int, storage: Bytes) -> list[tuple[int, int, int, bytes, bytes]]:
    """Fills `storage`. Gives each run's start, stop, datagram size, peer's address and origin."""
