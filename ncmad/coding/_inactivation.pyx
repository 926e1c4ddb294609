"""Finishes batched BP by inactivation.

When BP stalls, an input packet is declared inactive, an unknown, and BP goes on. Running the logged
steps on coefficient vectors instead of payloads then gives every input packet as a linear form in
the unknowns, and turns every spare equation into a row of a small dense system. Forms and rows are
kept, so a batch that arrives after a failed attempt costs only its own rows.

Weighted checks stay out of all that. They fix the few unknowns that the dense system leaves free.
"""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcpy

from ncmad.coding._growth cimport reserve, resized, zeroed
from ncmad.coding._rows cimport CACHE_BYTES, NONE, add_term, end_step, places_t, program_t
from ncmad.coding._russians cimport group_bits, table_rows
from ncmad.coding._schedule cimport Rows


@cython.final
cdef class Solver:
    """What follows from the peeler's steps. Plain BP needs no dense system, and gets none."""

    def __cinit__(self, Peeler peeler not None, bint packed):
        self.peeler, self.arithmetic, self.packed = peeler, peeler.local.arithmetic, packed
        self.inputs = peeler.input_count

    def __dealloc__(self):
        free(self.form_memory)
        free(self.target_memory)
        free(self.wanted_memory)
        free(self.accepted)

    cdef restart(self):
        cdef ptrdiff_t index, most = 0, unknowns = self.peeler.inactive_count
        cdef Precode precode
        cdef uint8_t *form
        for precode in self.peeler.precodes:
            most += precode.steps.count - precode.plain
        self.forms = NULL
        self.plain = Eliminator.__new__(Eliminator, self.arithmetic, unknowns, self.packed)
        self.weighted, self.checks, self.scratch = CheckSystem(self.plain, most), Steps(), Steps()
        self.followed = 0
        for index in range(self.peeler.block_count):
            self.peeler.blocks[index].determined_to = self.peeler.blocks[index].is_checked = 0
        reserve(&self.accepted, &self.accepted_room, unknowns + 1, sizeof(int32_t))
        self.forms = <uint8_t *>zeroed(&self.form_memory, (self.inputs + 1) * self.plain.width)
        self.forms -= NONE * self.plain.width
        for index in range(unknowns):
            form = self.forms + self.peeler.inactive[index] * self.plain.width
            if self.packed:
                form[index >> 3] = 1 << (index & 7)
            else:
                form[index] = 1

    cdef void run_on_forms(self, Steps log, ptrdiff_t first, ptrdiff_t last) noexcept nogil:
        """Every output packet counts as zero."""
        cdef ptrdiff_t width = self.plain.width
        cdef program_t steps = program_t(last - first, log.size, log.targets + first,
                                         log.offsets + first, log.offsets + first + 1, log.terms,
                                         log.factors)
        self.arithmetic.sweep(&self.arithmetic.field, steps, places_t(
            self.forms, self.forms, width, width, self.inputs, 0, NULL, NULL,
            self.inputs * width <= CACHE_BYTES, False), width)

    cdef int follow(self, Steps log) except -1 nogil:
        """Runs the new steps on the forms, and gives the spare ones to the dense system."""
        cdef ptrdiff_t step, staged = 0, width = self.plain.width
        cdef bint stages = self.packed and not self.plain.rank
        cdef uint8_t *equation = self.forms + NONE * width
        for step in range(self.followed, log.count):
            if log.targets[step] != NONE or self.plain.rank == self.plain.unknowns:
                continue
            self.run_on_forms(log, self.followed, step + 1)
            self.followed = step + 1
            if stages:
                self.plain.stage(staged, equation)
                self.accepted[staged] = step
                staged += 1
                if staged == self.plain.unknowns:
                    stages = False
                    self.plain.accept_staged(staged, self.accepted, self.scratch)
            elif self.plain.accept(equation):
                self.accepted[self.plain.rank - 1] = step
        self.run_on_forms(log, self.followed, log.count)
        self.followed = log.count
        if stages and staged:
            self.plain.accept_staged(staged, self.accepted, self.scratch)
        return 0

    cdef add_checks(self, Block *block, Precode precode):
        cdef Steps steps = precode.steps
        cdef int32_t base = block.base
        cdef ptrdiff_t step, at, first, count = steps.count - precode.plain
        self.checks.make_room(count, count + steps.size - steps.offsets[precode.plain])
        for step in range(precode.plain, steps.count):
            add_term(self.checks, base + steps.targets[step], self.arithmetic.field.negate[1])
            first, count = steps.offsets[step], steps.offsets[step + 1] - steps.offsets[step]
            for at in range(count):
                self.checks.terms[self.checks.size + at] = base + steps.terms[first + at]
            memcpy(self.checks.factors + self.checks.size, steps.factors + first, count)
            self.checks.size += count
            end_step(self.checks, NONE)
        block.is_checked = 1

    cdef int update(self) except -1:
        cdef int index
        if not self.peeler.keeps_spares:
            return 0
        if self.forms == NULL or self.plain.unknowns < self.peeler.inactive_count:
            self.restart()
        for index in range(self.peeler.block_count):
            if not (self.peeler.blocks[index].missing or self.peeler.blocks[index].is_checked):
                self.add_checks(&self.peeler.blocks[index], self.peeler.precodes[index])
        if self.followed < self.peeler.step_count or self.weighted.count < self.checks.count:
            with nogil:
                self.peeler.update_log()
                self.follow(self.peeler.log)
                self.weighted.catch_up(self.checks, self.forms)
        if self.checks.count:
            self.weighted.settle()
        return 0

    cdef bint determines(self, Block *block, Precode precode) noexcept nogil:
        cdef ptrdiff_t first = block.base + precode.sparse
        cdef const uint8_t *form
        while block.determined_to < precode.k:
            form = self.forms + (first + block.determined_to) * self.plain.width
            if not (self.weighted.determines(form) if self.checks.count
                    else self.plain.determines(form)):
                return False
            block.determined_to += 1
        return True

    cdef int keep_determined(self) except -1:
        """Leaves chosen only those blocks whose message packets the equations fix."""
        cdef Precode precode
        cdef Block *block
        cdef int index
        self.update()
        for index in range(self.peeler.block_count):
            block, precode = &self.peeler.blocks[index], self.peeler.precodes[index]
            block.is_chosen &= not block.missing
            if block.is_chosen and self.peeler.keeps_spares:
                with nogil:
                    block.is_chosen = self.determines(block, precode)
        return 0

    cdef int plan_unknowns(self, Schedule schedule) except -1 nogil:
        """A first pass with the unknowns at zero leaves the right-hand sides of the dense system.

        Its solution gives the unknowns, which the weighted checks correct.
        """
        cdef ptrdiff_t index, rank = self.plain.rank
        cdef int32_t sides = schedule.spare_rows(rank + self.checks.count)
        cdef int bits = group_bits(rank)
        cdef int32_t tables = schedule.spare_rows(table_rows(bits) * (self.packed and bits > 1))
        cdef int32_t *targets = <int32_t *>resized(
            &self.target_memory, max(self.peeler.log.count, self.checks.count) * sizeof(int32_t))
        for index in range(self.plain.unknowns):
            schedule.is_zero[self.peeler.inactive[index]] = 1
        memcpy(targets, self.peeler.log.targets, self.peeler.log.count * sizeof(int32_t))
        for index in range(rank):
            targets[self.accepted[index]] = sides + index
        schedule.add_without_zeros(self.peeler.log, targets)
        for index in range(self.checks.count):
            targets[index] = sides + rank + index
        schedule.add_without_zeros(self.checks, targets)
        schedule.first.make_room(self.plain.unknowns, 0)
        if rank + (self.weighted.small.rank if self.checks.count else 0) < self.plain.unknowns:
            for index in range(self.plain.unknowns):  # some stay free, and any value will do
                end_step(schedule.first, self.peeler.inactive[index])
        self.plain.add_solution(schedule.first, self.peeler.inactive, sides, tables)
        if self.checks.count:
            self.weighted.correct(schedule.first, self.peeler.inactive, sides + rank)
        return 0

    cdef list recover(self, Outputs outputs, ptrdiff_t width, table, bint is_last):
        """The message packets of each chosen block. They may be written to `table`, if any."""
        cdef Schedule schedule = Schedule.__new__(Schedule, self.inputs, outputs)
        cdef int index, count = 0, blocks = self.peeler.block_count
        cdef Rows *wanted = <Rows *>resized(&self.wanted_memory, blocks * sizeof(Rows))
        cdef Precode precode
        for index in range(blocks):
            if self.peeler.blocks[index].is_chosen:
                precode = self.peeler.precodes[index]
                wanted[count] = Rows(self.peeler.blocks[index].base + precode.sparse, precode.k)
                count += 1
        if outputs.count != self.peeler.output_count:
            raise ValueError("the output packets do not fit the blocks")
        self.update()
        if is_last:  # the forms' pages can be used again
            schedule.workspace, self.form_memory, self.forms = self.form_memory, NULL, NULL
        with nogil:
            self.peeler.update_log()
            if self.peeler.keeps_spares:
                self.plan_unknowns(schedule)
        return schedule.messages(self.arithmetic, self.peeler.log, wanted, count, count < blocks,
                                 width, table)
