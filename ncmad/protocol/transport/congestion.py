"""What a pacer and its congestion controller know of each other. `bbr.py` has the controller.

Sizes are bytes on the wire. Rates are bytes a second that leave the sender, lost or not.
"""

from typing import NamedTuple, Protocol

from ncmad.protocol.transport._samples import TransportAck as TransportAck


class LinkLimit(NamedTuple):
    rate: int = 0
    """Bytes a second that a link carries from this side, or 0 if no limit has been met."""
    saturated: bool = False
    """Whether packets are nearly always waiting for it."""


class Controller(Protocol):
    @property
    def bandwidth(self) -> float:
        """The estimate of what the path gives this sender."""

    @property
    def congested(self) -> bool:
        """Whether that estimate has met the path's limit."""

    @property
    def pacing_rate(self) -> float: ...

    def window(self, packet: int, ahead: float) -> float:
        """The bytes that may be in flight, with those planned for the next `ahead` seconds."""

    def on_ack(self, ack: TransportAck, sent: int, covers_packets: bool, now: float) -> None:
        """`sent` counts all bytes so far. The peer may delay an ACK that covers only control."""

    def forget_loss(self) -> None:
        """The recent loss had a cause that has ended, and that was not the rate."""
