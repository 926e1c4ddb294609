"""A connection as the roles see it. `_connection.pyi` describes the compiled class."""

from typing import Literal

from ncmad.protocol.transport._connection import Connection
from ncmad.protocol.transport.congestion import LinkLimit
from ncmad.protocol.wire.constants import DEAD_AFTER

__all__ = ["Connection", "LinkLimit", "contest"]


def contest(
    holder: Connection, claimant: Connection, same_process: bool, now: float
) -> Literal["take", "wait", "refuse"]:
    """Settles a claim to another connection's place: is it a restart, or a second process?"""
    if same_process:
        return "take" if claimant.created > holder.created else "wait"
    if holder.closed or now - holder.heard > DEAD_AFTER / 2:
        return "take"
    return "refuse" if holder.heard > claimant.created + DEAD_AFTER / 2 else "wait"
