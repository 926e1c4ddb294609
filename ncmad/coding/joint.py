"""The joint decoder: graph work as batches arrive, payload work once a block is determined.

The library, the sink and the simulator all decode in the same three steps: `receive` is quick,
`solve` may take long and is needed only when `worth_solving`, and `block` does the payload work.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ncmad.arrays import Bytes, Flags
from ncmad.channel.field import field_of
from ncmad.channel.matrix import Matrix, subset_ranks
from ncmad.coding import buffers
from ncmad.coding._inactivation import Solver
from ncmad.coding._ledger import Ledger
from ncmad.coding._local import LocalSolver
from ncmad.coding._peeling import Peeler
from ncmad.coding.arguments import one_of
from ncmad.coding.batches import Batches
from ncmad.coding.block import BlockCode, graph_of, precode_of
from ncmad.coding.program import arithmetic
from ncmad.errors import InputError
from ncmad.limits import (
    DECODERS,
    DEFAULT_DECODER,
    MAX_INACTIVATIONS,
    MAX_INACTIVATIONS_NONBINARY,
    MAX_SOURCES,
)

# Up to this many message packets, inactivating everything is cheaper than deciding what to.
_SMALL_SYSTEM = 256
_CODES_RULE = f"codes must be 1 to {MAX_SOURCES} block codes over one field"
_ELEMENTS = bytes(range(256))


@lru_cache(maxsize=1024)
def _flags(members: int, sources: int) -> tuple[bool, ...]:
    return tuple(bool(members >> source & 1) for source in range(sources))


class Received(NamedTuple):
    used: int
    """How many of the output packets were read: all, unless plain BP finished on the way."""
    matrices: list[tuple[Matrix, int]]
    """The transfer matrices among them, and how often each came."""


class JointDecoder:
    """`ranks` and `demand` give, for every set of sources, its equations and message packets."""

    def __init__(self, codes: Sequence[BlockCode], decoder: str = DEFAULT_DECODER) -> None:
        decoder = one_of("decoder", decoder, DECODERS)
        self.inactivates = decoder == "inactivation"
        if not 1 <= len(codes) <= MAX_SOURCES:
            raise InputError(_CODES_RULE)
        self._order = codes[0].field
        self._messages: list[slice] = []
        ks, graphs, precodes, self._inputs, inactive = [], [], [], 0, 0
        for code in codes:
            if code.field != self._order:
                raise InputError(_CODES_RULE)
            first = self._inputs + code.sparse
            self._messages.append(slice(first, first + code.k))
            self._inputs = first + code.k + code.dense
            inactive += code.inactive if code.edition > 1 else 0
            ks.append(code.k)
            graphs.append(graph_of(code))
            precodes.append(precode_of(code))
        if not self.inactivates and any(code.inactive for code in codes):
            raise InputError(f"{decoder} cannot decode a code with always-inactive packets")
        self._limit = MAX_INACTIVATIONS if self._order == 2 else MAX_INACTIVATIONS_NONBINARY
        if inactive > self._limit:
            raise InputError(
                f"codes may have {self._limit} always-inactive packets in all, not {inactive}"
            )
        self._sources, self._everyone = len(codes), (1 << len(codes)) - 1
        self._local = LocalSolver(arithmetic(self._order), len(codes), decoder)
        self._peeler = Peeler(self._local, graphs, precodes, self.inactivates)
        self._solver = Solver(self._peeler, self._order == 2)
        self._ledger, self._is_small = Ledger(ks), sum(ks) <= _SMALL_SYSTEM
        self.ranks, self.demand = self._ledger.ranks, self._ledger.demand
        self._attempted = self._decoded = self._recovered = 0
        self._table: Bytes | None = None
        self._solved: dict[int, Bytes] = {}

    @property
    def decoded(self) -> tuple[bool, ...]:
        return _flags(self._decoded, self._sources)

    @property
    def done(self) -> bool:
        return self._decoded == self._everyone

    @property
    def inactivations(self) -> int:
        """The unknowns of the dense system so far, always-inactive packets included."""
        return self._peeler.inactive_count

    def recovered(self, source: int) -> Flags:
        """Which of the source's message packets are recovered."""
        packets = self._messages[source]
        if self.inactivates:
            return np.full(packets.stop - packets.start, self.decoded[source])
        return self._peeler.resolved()[packets]

    def receive(self, batches: Batches) -> Received:
        numbers = np.ascontiguousarray(batches.numbers, np.uint32)
        columns = np.ascontiguousarray(batches.columns, np.uint8)
        self._check(columns, len(numbers), batches.payloads)
        row = self._inputs + self._peeler.output_count
        used = self._peeler.add(numbers, columns)
        if batches.payloads is not None and used:
            table = self._reserve(row + used, batches.payloads.shape[1])
            table[row : row + used] = batches.payloads[:used]
        uses = self._local.take_uses()
        for matrix, count in uses:
            self._ledger.add(subset_ranks(matrix, self._sources, self._order), count)
        return Received(used, uses)

    def _check(self, columns: Bytes, rows: int, payloads: Bytes | None) -> None:
        outside_field = columns.tobytes().translate(None, _ELEMENTS[: self._order])
        if columns.shape != (rows, self._sources) or outside_field:
            raise InputError(
                f"columns must be {rows} rows of {self._sources} elements "
                f"of GF({self._order}), a row for each of numbers"
            )
        if payloads is not None and (payloads.ndim != 2 or len(payloads) != rows):
            raise InputError(f"payloads must have {rows} rows, not the shape {payloads.shape}")
        if rows and self._peeler.output_count:
            old = None if self._table is None else self._table.shape[1]
            if old != (new := None if payloads is None else payloads.shape[1]):
                raise InputError(f"payloads: the packet size changed from {old} to {new}")

    def _reserve(self, rows: int, width: int) -> Bytes:
        """The payload table: input packets, output packets, then scratch rows."""
        if self._table is None or len(self._table) < rows:
            table = buffers.table(max(rows * 3 // 2, self._inputs * 9 // 4 + 16), width)
            if self._table is not None:
                table[self._inputs : len(self._table)] = self._table[self._inputs :]
            self._table = table
        return self._table

    def _ripe(self) -> int:
        """The sources for which enough equations have come, so that inactivation may pay.

        A set S can be decoded, with the others as noise, when every part of it gets as much rank
        beyond the others' as it has packets. The largest such S is the complement of the smallest
        set that minimises rank - packets.
        """
        if not self.inactivates or self._attempted == self._everyone:
            return 0
        if self._is_small:
            return self._everyone if self._ledger.supplied() else 0
        needy = self._ledger.neediest(self._decoded)
        return self._everyone & ~needy & ~self._attempted & ~self._decoded

    @property
    def saturated(self) -> bool:
        """Whether plain BP has finished, and so reads no more."""
        return not self.inactivates and self._peeler.finished() == self._everyone

    @property
    def worth_solving(self) -> bool:
        fresh = not self.inactivates or self._solver.is_behind
        return bool((fresh and self._candidates()) or self._ripe())

    def _candidates(self) -> int:
        """The sources that may be determined by now. A short block is resolved from the start."""
        return self._peeler.finished() & ~self._decoded & self._ledger.supplied()

    def solve(self, exhaustively: bool = False) -> None:
        """Finds the blocks that are determined; `exhaustively`, however costly that is."""
        if not self.inactivates:
            self._decoded = self._peeler.finished()
            return
        if ripe := (self._everyone if exhaustively else self._ripe()) & ~self._attempted:
            self._attempted |= ripe
            if ripe & ~self._peeler.finished():
                self._peeler.inactivate(ripe, self._limit)
        if candidates := self._candidates():
            self._decoded |= self._solver.determined(candidates)

    def block(self, source: int) -> Bytes:
        """The source's message packets, end to end."""
        if not self._decoded >> source & 1:
            raise InputError(f"source {source} is not decoded yet")
        if source not in self._solved:
            self._solve_payloads()
        return field_of(self._order).from_symbols(self._solved[source]).reshape(-1)

    def _solve_payloads(self) -> None:
        if self._table is None:
            raise InputError("the batches came without payloads")
        scratch = self._inputs + self._peeler.output_count
        table = self._reserve(scratch + self._solver.update(), self._table.shape[1])
        fresh, done = self._decoded & ~self._recovered, self.done
        self._solver.recover(fresh, table, done)
        for source, rows in enumerate(self._messages):
            if fresh >> source & 1:
                packets = table[rows]
                if not done:  # a later run overwrites these rows
                    packets = np.positive(packets, out=buffers.table(*packets.shape))
                self._solved[source] = packets
        self._recovered = self._decoded
