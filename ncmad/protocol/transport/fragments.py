"""Splits a control message that is too long for the smallest bundle, and joins it again."""

from collections import Counter
from collections.abc import Iterable, Iterator

from ncmad.errors import PeerError
from ncmad.protocol.wire import messages
from ncmad.protocol.wire.datagrams import MAX_DATAGRAM
from ncmad.protocol.wire.messages import BASE_ROOM, Fragment, Message

_FRAGMENT_BYTES = 350  # with their keys, one fits BASE_ROOM, and three a default packet's bundle


def split(data: bytes) -> list[bytes]:
    """Takes an encoded message, and gives those to send for it."""
    if len(data) <= BASE_ROOM:
        return [data]
    size = _FRAGMENT_BYTES
    return [
        messages.encode(Fragment(data[start : start + size], start + size < len(data)))
        for start in range(0, len(data), size)
    ]


class Joiner:
    def __init__(self) -> None:
        self._data = b""

    def join(self, arrived: Iterable[Message], drops: Counter[str]) -> Iterator[Message]:
        """Takes a connection's messages, in order, and gives the whole ones."""
        for message in arrived:
            if not isinstance(message, Fragment):
                yield message
                continue
            # One byte too many is enough for the decoder to refuse it.
            self._data = (self._data + message.data)[: MAX_DATAGRAM + 1]
            if not message.more:
                data, self._data = self._data, b""
                try:
                    yield messages.decode(data)
                except PeerError:
                    drops["malformed"] += 1
