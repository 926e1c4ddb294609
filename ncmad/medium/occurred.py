"""The transfer matrices that occurred on a medium that depends on the set of senders."""

import base64
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ncmad.arrays import Counts
from ncmad.channel.matrix import Matrix, format_matrix, parse_matrix, subset_ranks, subset_sums
from ncmad.channel.model import Channel
from ncmad.coding import buffers
from ncmad.coding.batches import Batches
from ncmad.medium.interface import Medium, Room, Transmission

_RANKS_AT_ONCE = 1 << 20  # with 16 sources, each slot has 65,536


class Occurred(NamedTuple):
    """Slot i had matrices[kinds[i]]."""

    matrices: list[Matrix]
    kinds: Counts

    @classmethod
    def of(cls, batches: Batches, first: int, slots: int) -> "Occurred":
        """From the batches of `slots` slots, numbered from `first`."""
        columns = np.ascontiguousarray(batches.columns)
        distinct, labels = np.unique(columns.view(f"V{columns.shape[1]}"), return_inverse=True)
        starts = batches.numbers.searchsorted(np.arange(first, first + slots + 1))
        sizes, kinds = np.diff(starts), np.zeros(slots, np.int64)
        for place in range(sizes.max(initial=0)):
            kinds *= len(distinct) + 1
            kinds[sizes > place] += labels.ravel()[starts[:-1][sizes > place] + place] + 1
            kinds = np.unique(kinds, return_inverse=True)[1]
        examples = np.unique(kinds, return_index=True)[1].tolist()
        return cls([tuple(map(bytes, columns[starts[s] : starts[s + 1]])) for s in examples], kinds)

    @classmethod
    def joined(cls, runs: Iterable["Occurred"]) -> "Occurred":
        places: dict[Matrix, int] = {}
        kinds = [np.empty(0, np.int64)]
        for run in runs:
            moved = [places.setdefault(matrix, len(places)) for matrix in run.matrices]
            kinds.append(np.array(moved, np.int64)[run.kinds])
        return cls(list(places), np.concatenate(kinds))

    def bound_slots(self, packets: Sequence[int], field: int) -> int | None:
        """The first slot count at which any code could deliver `packets`, if there is one."""
        missing = subset_sums(packets).astype(np.int64)
        if not missing.any():
            return 0
        step = max(1, _RANKS_AT_ONCE // len(missing))
        for first in range(0, len(self.kinds), step):
            kinds, places = np.unique(self.kinds[first : first + step], return_inverse=True)
            ranks = [subset_ranks(self.matrices[k], len(packets), field) for k in kinds.tolist()]
            left = missing - np.array(ranks)[places].cumsum(axis=0, dtype=np.int64)
            if (is_enough := (left <= 0).all(axis=1)).any():
                return first + int(is_enough.argmax()) + 1
            missing = left[-1]
        return None


def _index_type(outcomes: int) -> np.dtype[Any]:
    return np.dtype("u1" if outcomes <= 256 else "<u4")


class Witness(Medium):
    """Passes everything on, and keeps the matrices for the phy's record: they cannot be redrawn.

    A slot without a sender is left out, or a late packet would raise the bound. But with
    `keeps_empty`, an access policy has chosen it so, and it counts.
    """

    def __init__(self, medium: Medium, keeps_empty: bool = True) -> None:
        self._medium, self.channel, self._keeps_empty = medium, medium.channel, keeps_empty
        self.reacts, self.is_slow = medium.reacts, medium.is_slow
        self._runs: deque[Occurred] = deque()  # `carry` may fill it on another thread
        self._taken = 0

    def carry(self, slot: int, sent: Transmission, room: Room = buffers.table) -> Batches:
        batches = self._medium.carry(slot, sent, room)
        matrices, kinds = Occurred.of(batches, sent.first, sent.slots)
        if sent.present is not None and not self._keeps_empty:
            kinds = kinds[sent.present.any(axis=0)]
        self._runs.append(Occurred(matrices, kinds))
        return batches

    def take(self) -> dict[str, Any]:
        """The record's key for the slots that were carried since the last call."""
        matrices, kinds = Occurred.joined(self._runs.popleft() for _ in range(len(self._runs)))
        first, self._taken = self._taken, self._taken + len(kinds)
        part = {
            "first": first,
            "outcomes": [format_matrix(matrix, self.channel.sources) for matrix in matrices],
            "slots": base64.b64encode(kinds.astype(_index_type(len(matrices))).tobytes()).decode(),
        }
        return {"occurred": part} if len(kinds) else {}


def recorded(parts: Iterable[Mapping[str, Any]], channel: Channel) -> Occurred:
    """What `Witness.take` gave, as far as no part is missing."""
    runs, slots = [], 0
    for part in parts:
        if part["first"] != slots:
            break
        matrices = [parse_matrix(text, channel.sources, channel.field) for text in part["outcomes"]]
        kinds = np.frombuffer(base64.b64decode(part["slots"]), _index_type(len(matrices)))
        runs.append(Occurred(matrices, kinds.astype(np.int64)))
        slots += len(kinds)
    return Occurred.joined(runs)
