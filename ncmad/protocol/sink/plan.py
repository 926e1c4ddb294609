"""The sink's settings."""

from dataclasses import dataclass

from ncmad import limits
from ncmad.channel.model import Channel
from ncmad.coding.codefile import Code
from ncmad.coding.encoder import check_packet_size
from ncmad.errors import InputError


@dataclass(frozen=True)
class Plan:
    """What the operator chose."""

    k: int = limits.DEFAULT_K
    packet_size: int = limits.DEFAULT_PACKET_SIZE
    decoder: str = limits.DEFAULT_DECODER
    code: Code | None = None
    channel: Channel | None = None
    expect: int = 0
    seed: int = 0

    def __post_init__(self) -> None:
        if self.k * check_packet_size(self.packet_size) > limits.MAX_BLOCK_BYTES:
            raise InputError(f"K times the packet size is over {limits.MAX_BLOCK_BYTES >> 20} MiB")
