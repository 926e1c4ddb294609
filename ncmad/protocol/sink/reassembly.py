"""Puts a stream's decoded blocks back in order, and unpacks them."""

from collections.abc import Callable

from ncmad.errors import PeerError
from ncmad.protocol.sink.unpacker import Outcome, Unpacker

_QUICK_BYTES = 100_000  # unpacking these takes less time than the way to a thread and back


class Reassembly:
    def __init__(self, unpacker: Unpacker) -> None:
        self._unpacker = unpacker
        self._decoded: dict[int, memoryview] = {}
        self._broken: PeerError | None = None
        self.in_order = 0
        """Every byte before this is decoded."""

    @property
    def carries_pipe(self) -> bool:
        return not self._unpacker.live_kinds.isdisjoint(("pipe", "end"))

    @property
    def carries_packets(self) -> bool:
        return "packets" in self._unpacker.live_kinds

    def add(self, offset: int, data: memoryview) -> list[tuple[memoryview, int]]:
        """Takes a verified block, and gives those that can now be written, and where they end."""
        self._decoded[offset], ready = data, []
        while self.in_order in self._decoded:
            data = self._decoded.pop(self.in_order)
            self.in_order += len(data)
            ready.append((data, self.in_order))
        return ready

    def write_quickly(self, data: memoryview) -> memoryview:
        """Does the part that cannot block, and returns the rest. `write` must follow."""
        if self._broken is None and len(data) <= _QUICK_BYTES:
            try:
                return self._unpacker.feed_quickly(data)
            except PeerError as error:
                self._broken = error
        return data

    def write(
        self, data: memoryview, is_over: Callable[[], bool] | None = None
    ) -> list[Outcome] | PeerError:
        """After a malformed entry, nothing more of the stream counts."""
        if self._broken is None:
            try:
                return self._unpacker.feed(data, is_over)
            except PeerError as error:
                self._broken = error
        return self._broken
