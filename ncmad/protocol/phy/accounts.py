"""What each of the channel's sources has had from the phy, across its connections."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ncmad.protocol.phy.registry import RegisteredSource
from ncmad.protocol.phy.source_queue import SourceQueue
from ncmad.protocol.timers import NEVER


@dataclass
class _Account:
    queue: SourceQueue | None = None
    slots: int = 0
    blocks: int = 0
    bytes: int = 0
    delay: float = 0
    lost: int = 0
    decoded_at: float = -NEVER

    def totals(self, source: RegisteredSource | None) -> dict[str, Any]:
        totals = {"address": str(source.connection.peer) if source else "", "slots": self.slots}
        queue = self.queue if self.queue and self.queue.source is source else None
        if source and not queue:  # behind a released sink, the phy knows nothing of blocks
            return totals
        blocks = list(queue.blocks.values()) if queue else []
        return totals | {
            "blocks": self.blocks,
            "bytes": self.bytes,
            "delay": self.delay,
            "packets_lost": self.lost,
            "queued_bytes": (queue.backlog if queue else 0) + sum(each.length for each in blocks),
            "waiting_since": max(blocks[0].opened_at, self.decoded_at) if blocks else None,
        }


class Accounts:
    """Counts by the run of slots and by the block, never by the packet."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._accounts = names, [_Account() for _ in names]

    def note_slots(self, senders: Sequence[int], counts: Sequence[int]) -> None:
        for index, count in zip(senders, counts, strict=True):
            self._accounts[index].slots += count

    def note_blocks(self, queues: Iterable[SourceQueue], now: float) -> None:
        """Takes the blocks that the sink has just finished with."""
        for queue in queues:
            account = self._accounts[queue.source.index]
            account.queue = queue
            while queue.closed:
                block = queue.closed.pop()
                account.blocks += 1
                account.bytes += block.length
                account.delay += now - block.opened_at
                account.lost += block.lost
                account.decoded_at = now

    def totals(self, registered: Mapping[str, RegisteredSource]) -> dict[str, dict[str, Any]]:
        """By name. The thread that serves metrics may call this."""
        pairs = zip(self._names, self._accounts, strict=True)
        return {name: account.totals(registered.get(name)) for name, account in pairs}
