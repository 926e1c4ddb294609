"""What the joint decoder does for each burst, and so must not cost a short block a Python call."""

import numpy as np

from libc.stdint cimport int32_t, uint8_t, uint32_t

from ncmad.coding._graph cimport graph_of
from ncmad.coding._inactivation cimport Solver
from ncmad.coding._ledger cimport Ledger
from ncmad.coding._local cimport MAX_SOURCES, LocalSolver, batch_size
from ncmad.coding._outputs cimport Outputs
from ncmad.coding._peeling cimport Peeler
from ncmad.coding._precode cimport Precode, precode_of
from ncmad.coding._rows cimport VECTOR_BYTES, Table, items_of, table_of
from ncmad.coding._short cimport ShortSolver, are_short

from ncmad.channel.field import field_of
from ncmad.coding.arguments import one_of
from ncmad.coding.batches import Batches
from ncmad.coding.memory import inactivation_limit
from ncmad.coding.packets import checked_batches
from ncmad.coding.program import arithmetic
from ncmad.errors import InputError
from ncmad.limits import DECODERS, DEFAULT_DECODER, MAX_PACKET_SIZE, MIN_PACKET_SIZE

cdef enum:
    NO_PAYLOADS = -1

# Up to this many message packets, inactivating everything is cheaper than deciding what to.
_SMALL_SYSTEM = 256
cdef object contiguous = np.ascontiguousarray, ndarray = np.ndarray
cdef object NUMBER = np.dtype("u4"), BYTE = np.dtype("u1")
cdef str CODES_RULE = f"codes must be 1 to {<int>MAX_SOURCES} block codes over one field"


cdef inline bint is_array(value, dtype, int dimensions) except -1:
    return type(value) is ndarray and value.dtype is dtype and value.ndim == dimensions


cdef class Joint:
    """Short blocks have a `short` solver, and all others a `peeler` and its `solver`."""

    cdef readonly LocalSolver local
    cdef ShortSolver short
    cdef Peeler peeler
    cdef Solver solver
    cdef Ledger ledger
    cdef Outputs outputs
    cdef list blocks
    cdef readonly bint inactivates
    cdef readonly uint32_t decoded_set
    cdef uint32_t everyone, attempted, written
    cdef bint is_small, packs_bytes
    cdef readonly int sources
    cdef int order
    cdef ptrdiff_t limit, width, output_count, solved_count

    def __init__(self, codes, decoder=DEFAULT_DECODER):
        if type(decoder) is not str or decoder not in DECODERS:
            decoder = one_of("decoder", decoder, DECODERS)
        if not 1 <= len(codes) <= MAX_SOURCES:
            raise InputError(CODES_RULE)
        order = codes[0].field
        self.sources, self.order, self.width = len(codes), order, NO_PAYLOADS
        self.inactivates, self.everyone = decoder == "inactivation", (1 << self.sources) - 1
        self.limit = inactivation_limit(order)
        self.packs_bytes = self.order in (2, 4, 16, 256)
        self.check_codes(codes, decoder)
        graphs, precodes = [graph_of(code) for code in codes], [precode_of(code) for code in codes]
        kernels = arithmetic(order)
        self.local = LocalSolver.__new__(LocalSolver, kernels, self.sources, decoder)
        self.ledger = Ledger.__new__(Ledger, self.local, self.order, precodes)
        self.blocks = [None] * self.sources
        if are_short(graphs, self.limit):
            self.short = ShortSolver.__new__(ShortSolver, kernels, graphs, precodes)
            self.outputs = Outputs.__new__(Outputs, self.short.system.unknowns)
            return
        self.peeler = Peeler.__new__(Peeler, self.local, graphs, precodes, self.inactivates)
        self.solver = Solver.__new__(Solver, self.peeler, self.order == 2)
        self.outputs = Outputs.__new__(Outputs, self.peeler.input_count)
        self.is_small = self.ledger.packets(self.everyone) <= _SMALL_SYSTEM
        if self.inactivates and not self.is_small:
            self.ledger.track_sets()

    cdef check_codes(self, codes, decoder):
        cdef ptrdiff_t inactive, of_both_editions = 0, of_edition_2 = 0
        for code in codes:
            if code.field != self.order:
                raise InputError(CODES_RULE)
            inactive = code.inactive
            of_both_editions += inactive
            of_edition_2 += inactive if code.edition > 1 else 0
        if of_both_editions and not self.inactivates:
            raise InputError(f"{decoder} cannot decode a code with always-inactive packets")
        if of_edition_2 > self.limit:
            raise InputError(
                f"codes may have {self.limit} always-inactive packets in all, not {of_edition_2}")

    def ledger_arrays(self):
        self.ledger.track_sets()
        return (np.frombuffer(self.ledger.rank_memory, np.int64),
                np.frombuffer(self.ledger.demand_memory))

    @property
    def done(self):
        return self.decoded_set == self.everyone

    @property
    def inactivations(self):
        return self.peeler.inactive_count if self.short is None else self.short.inputs

    def recovered(self, ptrdiff_t source):
        if not 0 <= source < self.sources:
            raise IndexError(f"there is no source {source}")
        if self.inactivates:
            return np.full(self.ledger.ks[source], self.decoded_set >> source & 1, bool)
        cdef Precode precode = self.peeler.precodes[source]
        cdef ptrdiff_t index, first = self.peeler.blocks[source].base + precode.sparse
        cdef bytearray flags = bytearray(precode.k)
        for index in range(precode.k):
            flags[index] = self.peeler.inputs[first + index].resolved
        return np.frombuffer(flags, bool)

    cdef object checked_payloads(self, payloads, ptrdiff_t rows):
        cdef ptrdiff_t width = NO_PAYLOADS
        if payloads is not None:
            shape = payloads.shape
            if len(shape) != 2 or shape[0] != rows or rows and not shape[1]:
                raise InputError(f"payloads must have {rows} rows, not the shape {shape}")
            width = shape[1]
            if payloads.dtype is not BYTE or payloads.strides[1] != 1:
                payloads = contiguous(payloads, BYTE)
        if rows:
            if width != self.width and self.output_count:
                old, new = [None if each == NO_PAYLOADS else each for each in (self.width, width)]
                raise InputError(f"payloads: the packet size changed from {old} to {new}")
            self.width = width
        return payloads

    cdef bint needs_no_conversion(self, batches) except -1:
        """Whether `checked_batches` would return them as they are. It says no if in doubt."""
        if type(batches) is not Batches or not self.packs_bytes:
            return False
        numbers, columns, payloads = <tuple>batches
        return (is_array(numbers, NUMBER, 1) and len(numbers) and is_array(columns, BYTE, 2)
                and (payloads is None or is_array(payloads, BYTE, 2)
                     and MIN_PACKET_SIZE <= payloads.shape[1] <= MAX_PACKET_SIZE))

    cdef void add_short(self, const uint32_t *numbers, const uint8_t *columns,
                        ptrdiff_t rows) except *:
        cdef int32_t[MAX_SOURCES] blocks
        cdef uint32_t[MAX_SOURCES] same
        cdef ptrdiff_t source, count, row = 0
        while row < rows:
            count = batch_size(numbers + row, rows - row)
            self.local.intern(columns + row * self.sources, count)
            row += count
        for row in range(rows):
            for source in range(self.sources):
                blocks[source], same[source] = source, numbers[row]
            self.short.add_output(blocks, same, columns + row * self.sources, self.sources)

    cdef tuple read(self, batches):
        """The graph work. Returns the rows used, and the payloads if wanted."""
        numbers, columns = contiguous(batches.numbers, NUMBER), contiguous(batches.columns, BYTE)
        cdef const uint32_t *first_number
        cdef const uint8_t *entries
        cdef ptrdiff_t index, rows = items_of(numbers, 4, <const void **>&first_number)
        cdef uint8_t highest = 0
        for index in range(items_of(columns, 1, <const void **>&entries)):
            highest = max(highest, entries[index])
        if columns.shape != (rows, self.sources) or highest >= self.order:
            raise InputError(f"columns must be {rows} rows of {self.sources} elements "
                             f"of GF({self.order}), a row for each of numbers")
        payloads = self.checked_payloads(batches.payloads, rows)
        if self.short is None:
            rows = self.peeler.add(first_number, entries, rows)
        else:
            self.add_short(first_number, entries, rows)
        self.output_count += rows
        self.ledger.update()
        return rows, payloads if rows and self.written != self.everyone else None

    cdef store(self, payloads, ptrdiff_t rows, bint is_lent):
        cdef Table table = table_of(payloads, False)
        table.rows = rows
        if is_lent and not table.width % VECTOR_BYTES:
            self.outputs.point_to(table)
        else:
            self.outputs.copy(table)

    def take(self, batches):
        self.ledger.track_sets()
        used, payloads = self.read(batches)
        if payloads is not None:
            self.store(payloads, used, False)
        return used, self.local.take_uses()

    def check_and_add(self, batches):
        if not self.needs_no_conversion(batches):
            batches = checked_batches(batches, self.sources, self.order)
        return self.add(batches)

    cpdef add(self, batches):
        used, payloads = self.read(batches)
        if payloads is None:
            self.find_blocks(False)
            return used
        cdef ptrdiff_t before = self.outputs.count
        try:
            self.find_blocks(False)
            if self.decoded_set == self.everyone and used > before:
                self.store(payloads, used, True)
                self.write_blocks()
        finally:
            if self.written != self.everyone:
                self.outputs.count = before
                self.store(payloads, used, False)
        return used

    cdef uint32_t finished(self) noexcept:
        """The set of sources whose message packets are all resolved."""
        cdef uint32_t sources = 0
        cdef int source
        for source in range(self.sources):
            sources |= (self.peeler.blocks[source].missing == 0) << source
        return sources

    cdef void choose(self, uint32_t sources) noexcept:
        cdef int source
        for source in range(self.sources):
            self.peeler.blocks[source].is_chosen = sources >> source & 1

    cdef uint32_t ripe(self) noexcept:
        """The sources for which enough equations have come, so that inactivation may pay.

        A set S can be decoded, with the others as noise, when every part of it gets as much rank
        beyond the others' as it has packets. The largest such S is the complement of the smallest
        set that minimises rank - packets.
        """
        if not self.inactivates or self.attempted == self.everyone:
            return 0
        if self.is_small:
            return self.everyone if self.ledger.supplied() else 0
        cdef uint32_t needy = self.ledger.neediest(self.decoded_set)
        return self.everyone & ~needy & ~self.attempted & ~self.decoded_set

    cdef uint32_t candidates(self) noexcept:
        """The sources that may be determined by now. A short block is resolved from the start."""
        return self.finished() & ~self.decoded_set & self.ledger.supplied()

    @property
    def saturated(self):
        return not self.inactivates and self.finished() == self.everyone

    @property
    def worth_solving(self):
        if self.short is not None:
            return (self.short.system.rank > self.solved_count
                    and self.ledger.supplied() & ~self.decoded_set != 0)
        cdef bint fresh = not self.inactivates or self.peeler.step_count > self.peeler.log.count
        return fresh and self.candidates() != 0 or self.ripe() != 0

    def solve(self, bint exhaustively=False):
        self.find_blocks(exhaustively)

    cdef find_blocks(self, bint exhaustively):
        cdef int source
        if self.short is not None:
            self.solved_count = self.short.system.rank
            for source in range(self.sources):
                self.decoded_set |= self.short.determines(source) << source
            return
        if not self.inactivates:
            self.decoded_set = self.finished()
            return
        cdef uint32_t sources = (self.everyone if exhaustively else self.ripe()) & ~self.attempted
        self.attempted |= sources
        if sources & ~self.finished():
            self.choose(sources)
            self.peeler.inactivate(self.limit)
        sources = self.candidates()
        if sources:
            self.choose(sources)
            self.solver.keep_determined()
            for source in range(self.sources):
                self.decoded_set |= self.peeler.blocks[source].is_chosen << source

    cdef object packets_of(self, ptrdiff_t source):
        if not (0 <= source < self.sources and self.decoded_set >> source & 1):
            raise InputError(f"source {source} is not decoded yet")
        if self.blocks[source] is None:
            self.write_blocks()
        return self.blocks[source]

    def block(self, ptrdiff_t source):
        return self.packets_of(source).ravel()

    def message(self, ptrdiff_t source):
        return memoryview(self.packets_of(source).ravel()).toreadonly()

    cdef write_blocks(self):
        """The last of them may take the place of the output packets, if those are copies."""
        cdef uint32_t fresh = self.decoded_set & ~self.written
        cdef bint is_last = self.decoded_set == self.everyone
        cdef uint8_t[MAX_SOURCES] is_chosen
        cdef ptrdiff_t source, at = 0
        cdef list found
        if self.width == NO_PAYLOADS:
            raise InputError("the batches came without payloads")
        if self.short is None:
            self.choose(fresh)
            table = self.outputs.table if is_last else None
            found = self.solver.recover(self.outputs, self.width, table, is_last)
        else:
            for source in range(self.sources):
                is_chosen[source] = fresh >> source & 1
            found = self.short.recover(self.outputs, self.width, is_chosen)
        if not self.packs_bytes:
            found = [field_of(self.order).from_symbols(packets) for packets in found]
        for source in range(self.sources):
            if fresh >> source & 1:
                self.blocks[source], at = found[at], at + 1
        self.written = self.decoded_set
        if is_last:
            self.outputs = Outputs.__new__(Outputs, 0)
