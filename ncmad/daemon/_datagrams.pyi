from typing import Generic, TypeVar

from ncmad.arrays import Bytes

SO_TIMESTAMP: int
_Route = TypeVar("_Route", bound=tuple[bytes, bytes])

def open_timer() -> int:
    """A descriptor that becomes readable on time, or -1 where the system has none."""

def set_timer(timer: int, seconds: float) -> None:
    """Also makes it unreadable until then. 0 stops it."""

def peer_of(socket: int) -> bytes:
    """A connected socket's peer, in the form that `Sender` takes and `receive` gives."""

class StampGuard:
    """Whether the kernel's timestamps can be believed. They are by the wall clock, which can be
    set. An offset is what turns that clock into the monotonic one."""

    def __init__(self, offset: float) -> None: ...
    def trusts(self, offset: float, drained: bool) -> bool:
        """For the datagrams just read. `drained` says that they were all that the socket held."""

class Receiver(Generic[_Route]):
    drained: bool
    """Whether the last call read all that the socket held."""
    size: int
    """The bytes received, for their reader to clear."""
    bundles: int
    """The same, for runs of control datagrams."""

    def __init__(self, socket: int, route_type: type[_Route]) -> None: ...
    def receive(self) -> list[tuple[Bytes, _Route, float]]:
        """Runs of one size from one peer, valid until the next call, each with the monotonic time
        at which its last datagram came. Each peer's keep their order, but may pass another's."""
