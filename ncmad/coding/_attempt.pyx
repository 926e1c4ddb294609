"""One run of the decoder, on a set of blocks that may be determined."""

cimport cython

from ncmad.coding._inactivation cimport Solver
from ncmad.coding._rows cimport Table
from ncmad.coding._short cimport MOST_INPUTS


@cython.final
cdef class Attempt:
    """Its system has given the batches to a solver, and lends it their payloads."""

    cdef int take_payload(self, const uint8_t *payload, bint may_change) except -1:
        cdef Table row = Table(<uint8_t *>payload, 1, self.width, self.width)
        return self.outputs.copy(row) if may_change else self.outputs.point_to(row)

    @property
    def inactivations(self):
        return self.peeler.inactive_count if self.short is None else self.short.inputs

    def solve(self):
        return self.solve_long() if self.short is None else self.solve_short()

    cdef list solve_short(self):
        cdef uint8_t[MOST_INPUTS] is_chosen
        cdef ptrdiff_t index, count = 0
        self.deficiency = self.short.system.unknowns - self.short.system.rank
        for index in range(len(self.blocks)):
            is_chosen[index] = self.short.determines(index)
            count += is_chosen[index]
        found = self.short.recover(self.outputs, self.width, is_chosen) if count else []
        return self.spread(found, is_chosen)

    cdef list solve_long(self):
        cdef Peeler peeler = self.peeler
        cdef Solver solver = Solver(peeler, self.packed)
        cdef ptrdiff_t index, count = 0
        cdef bytearray is_chosen = bytearray(peeler.block_count)
        # The sources choose how many are always inactive, and memory grows as the square.
        if peeler.inactive_count > self.limit:
            return [None] * peeler.block_count
        with nogil:
            peeler.propagate()
        for index in range(peeler.block_count):
            peeler.blocks[index].is_chosen = 1
        if peeler.keeps_spares and peeler.all_missing:
            peeler.inactivate(self.limit)
        solver.keep_determined()
        if peeler.keeps_spares:
            self.deficiency = solver.plain.unknowns - solver.plain.rank
            self.deficiency -= solver.weighted.small.rank if solver.checks.count else 0
        for index in range(peeler.block_count):
            is_chosen[index] = peeler.blocks[index].is_chosen
            count += peeler.blocks[index].is_chosen
        found = solver.recover(self.outputs, self.width, None, True) if count else []
        return self.spread(found, is_chosen)

    cdef list spread(self, list found, const uint8_t *is_chosen):
        """Each block's message, or None."""
        cdef ptrdiff_t index
        found.reverse()
        return [found.pop() if is_chosen[index] else None for index in range(len(self.blocks))]
