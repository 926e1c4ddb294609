from ncmad.arrays import Bytes

def send(socket: int, rows: Bytes, per_call: int, address: bytes, origin: bytes) -> tuple[int, int]:
    """Returns how many rows left, and the errno that stopped the rest."""

def receive(socket: int, storage: Bytes) -> list[tuple[int, int, int, bytes, bytes]]:
    """Fills `storage`. Gives each run's start, stop, datagram size, peer's address and origin."""
