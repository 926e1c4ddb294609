"""A live run's slots against the fewest that any code needs."""

from collections.abc import Mapping, Sequence
from typing import Any

from ncmad.channel.field import field_of
from ncmad.channel.model import Channel


def packets_in(sizes: Sequence[int], channel: Channel, packet_size: int) -> list[int]:
    per_packet = field_of(channel.field).message_bytes(packet_size)
    return [-(-size // per_packet) for size in sizes]


def estimated_bound(packets: int, phy: Mapping[str, Any], reacts: bool = False) -> int:
    """For slots that cannot be drawn again: they are needed in the share that their output was.

    `phy` has the phy's totals. A packet that missed its slot is not held against the channel,
    unless that `reacts`, and so made other use of the slot.
    """
    ran = phy["slots"] - phy["idle_slots"] - phy["paused_slots"]
    heard = 1 - phy["packets_missing"] * (not reacts) / max(1, phy["packets_asked"])
    needed: float = ran * heard * min(1, packets / max(1, phy["outputs"]))
    return round(needed)


def efficiency(bound: int, slots: int, paused: int) -> float | None:
    """Slots in which nobody had anything to send are not a cost."""
    return bound / (slots - paused) if slots > paused else None
