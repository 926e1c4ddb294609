"""Finishes batched BP by inactivation.

When BP stalls, an input packet is declared inactive, an unknown, and BP goes on. Running the logged
steps on coefficient vectors instead of payloads then gives every input packet as a linear form in
the unknowns, and turns every spare equation into a row of a small dense system. Forms and rows are
kept, so a batch that arrives after a failed attempt costs only its own rows.

Weighted checks stay out of all that. They fix the few unknowns that the dense system leaves free.
"""

cimport cython
from libc.stdint cimport int32_t, uint8_t, uint32_t
from libc.stdlib cimport free
from libc.string cimport memset

from ncmad.coding._checks cimport CheckSystem
from ncmad.coding._dense cimport Eliminator, row_of, symbol
from ncmad.coding._growth cimport reserve, zeroed
from ncmad.coding._local cimport MAX_SOURCES
from ncmad.coding._peeling cimport NONE, Peeler
from ncmad.coding._precode cimport Precode
from ncmad.coding._rows cimport (
    Arithmetic, Steps, Table, add_term, end_step, program_of, strips_pay, table_of)

# A step of the schedule, whose terms lie in some other program.
cdef struct Planned:
    const int32_t *terms
    const uint8_t *factors
    int32_t count, target


@cython.final
cdef class Solver:
    cdef Peeler peeler
    cdef Arithmetic arithmetic
    cdef Eliminator plain
    cdef CheckSystem weighted
    cdef Steps checks
    cdef bint packed
    cdef void *form_memory
    cdef void *flag_memory
    cdef uint8_t *forms  # one for each input packet, then a row of scratch
    cdef int32_t *accepted  # the logged step behind each row of `plain`
    cdef Planned *plan
    cdef int32_t[MAX_SOURCES] determined_to
    cdef uint32_t checked
    cdef ptrdiff_t sources, inputs, followed, accepted_room, planned, plan_room

    def __init__(self, Peeler peeler not None, bint packed):
        self.peeler, self.arithmetic, self.packed = peeler, peeler.local.arithmetic, packed
        self.sources, self.inputs = peeler.local.sources, peeler.base[peeler.local.sources]

    def __dealloc__(self):
        free(self.form_memory)
        free(self.flag_memory)
        free(self.accepted)
        free(self.plan)

    cdef restart(self):
        cdef ptrdiff_t index, most = 0, unknowns = self.peeler.inactive_count
        cdef Precode precode
        cdef uint8_t *form
        for precode in self.peeler.precodes:
            most += precode.steps.count - precode.plain
        self.forms = NULL
        self.plain = Eliminator(self.arithmetic, unknowns, self.packed)
        self.weighted, self.checks = CheckSystem(self.plain, most), Steps()
        self.followed = self.checked = 0
        memset(self.determined_to, 0, sizeof(self.determined_to))
        reserve(&self.accepted, &self.accepted_room, unknowns + 1, sizeof(int32_t))
        self.forms = <uint8_t *>zeroed(&self.form_memory, (self.inputs + 1) * self.plain.width)
        for index in range(unknowns):
            form = self.forms + self.peeler.inactive[index] * self.plain.width
            if self.packed:
                form[index >> 3] = 1 << (index & 7)
            else:
                form[index] = 1

    cdef void follow(self, Steps log) noexcept nogil:
        """Runs the new steps on the forms, without their output packets."""
        cdef ptrdiff_t step, begin, end, target, width = self.plain.width
        for step in range(self.followed, log.count):
            target, begin, end = log.targets[step], log.offsets[step], log.offsets[step + 1]
            if target == NONE and self.plain.rank == self.plain.unknowns:
                continue
            while end > begin and log.terms[end - 1] >= self.inputs:
                end -= 1
            self.arithmetic.gather(
                &self.arithmetic.field,
                self.forms + (self.inputs if target == NONE else target) * width, self.forms,
                width, log.terms + begin, log.factors + begin, end - begin, width)
            if target == NONE and self.plain.accept(self.forms + self.inputs * width):
                self.accepted[self.plain.rank - 1] = step
        self.followed = log.count

    cdef add_checks(self, int source):
        cdef Precode precode = self.peeler.precodes[source]
        cdef Steps steps = precode.steps
        cdef int step, at, base = self.peeler.base[source], count = steps.count - precode.plain
        self.checks.make_room(count, count + steps.size - steps.offsets[precode.plain])
        for step in range(precode.plain, steps.count):
            add_term(self.checks, base + steps.targets[step], self.arithmetic.field.negate[1])
            for at in range(steps.offsets[step], steps.offsets[step + 1]):
                add_term(self.checks, base + steps.terms[at], steps.factors[at])
            end_step(self.checks, NONE)
        self.checked |= 1 << source

    cpdef ptrdiff_t update(self) except -1:
        cdef uint32_t fresh
        cdef int source
        if not self.peeler.keeps_spares:
            return 0
        if self.forms == NULL or self.plain.unknowns < self.peeler.inactive_count:
            self.restart()
        fresh = self.peeler.finished() & ~self.checked
        for source in range(self.sources):
            if fresh >> source & 1:
                self.add_checks(source)
        if self.followed < self.peeler.step_count or self.weighted.count < self.checks.count:
            with nogil:
                self.peeler.update_log()
                self.follow(self.peeler.log)
                self.weighted.catch_up(self.checks, self.forms)
        if self.checks.count:
            self.weighted.settle()
        return self.plain.rank + self.checks.count

    @property
    def is_behind(self):
        return self.peeler.step_count > self.peeler.log.count

    cdef bint determines(self, int source, Precode precode) noexcept nogil:
        cdef ptrdiff_t first = self.peeler.base[source] + precode.sparse
        cdef const uint8_t *form
        while self.determined_to[source] < precode.k:
            form = self.forms + (first + self.determined_to[source]) * self.plain.width
            if not (self.weighted.determines(form) if self.checks.count
                    else self.plain.determines(form)):
                return False
            self.determined_to[source] += 1
        return True

    def determined(self, uint32_t sources):
        cdef Precode precode
        cdef int source
        sources &= self.peeler.finished()
        self.update()
        for source in range(self.sources if self.peeler.keeps_spares else 0):
            if sources >> source & 1:
                precode = self.peeler.precodes[source]
                with nogil:
                    sources ^= (not self.determines(source, precode)) << source
        return sources

    cdef inline void add(self, Steps steps, ptrdiff_t step, int32_t target) noexcept nogil:
        cdef int32_t begin = steps.offsets[step]
        self.plan[self.planned] = Planned(steps.terms + begin, steps.factors + begin,
                                          steps.offsets[step + 1] - begin, target)
        self.planned += target != NONE

    cdef void add_all(self, Steps steps) noexcept nogil:
        cdef ptrdiff_t step
        for step in range(steps.count):
            self.add(steps, step, steps.targets[step])

    cdef int plan_unknowns(self, Steps solving, int32_t sides) except -1 nogil:
        """A first pass with the unknowns at zero leaves the right-hand sides of the dense system.

        Its solution gives the unknowns, which the weighted checks correct.
        """
        cdef ptrdiff_t index, other, rank = self.plain.rank
        cdef const uint8_t *row
        solving.make_room(rank, rank * rank // 2)
        for index in range(rank):
            solving.make_room(1, rank)
            row = row_of(self.plain, index) + self.plain.width
            for other in range(rank):
                add_term(solving, sides + other,
                         self.arithmetic.field.negate[symbol(row, other, self.packed)])
            end_step(solving, self.peeler.inactive[self.plain.pivots[index]])
        if self.checks.count:
            self.weighted.correct(solving, self.peeler.inactive, sides + rank)
        reserve(&self.plan, &self.plan_room, self.plain.unknowns + 2 * self.peeler.log.count + rank
                + self.checks.count + solving.count + 1, sizeof(Planned))
        for index in range(self.plain.unknowns):
            self.plan[index] = Planned(NULL, NULL, 0, self.peeler.inactive[index])
        self.planned = self.plain.unknowns
        self.add_all(self.peeler.log)
        for index in range(rank):
            self.add(self.peeler.log, self.accepted[index], sides + index)
        for index in range(self.checks.count):
            self.add(self.checks, index, sides + rank + index)
        self.add_all(solving)
        return 0

    cdef int trim(self, Steps kept, uint8_t *flags, ptrdiff_t rows) except -1 nogil:
        """Keeps only the steps that the flagged rows need, without terms that are zero."""
        cdef ptrdiff_t index, term, at = 0, size = 0
        cdef Planned step
        for index in range(self.planned - 1, -1, -1):
            step = self.plan[index]
            if flags[step.target]:
                flags[step.target] = 0
                size += step.count
                for term in range(step.count):
                    flags[step.terms[term]] = 1
            else:
                self.plan[index].target = NONE
        kept.make_room(self.planned, size)
        cdef int32_t *terms = kept.terms
        cdef uint8_t *factors = kept.factors
        cdef int32_t row
        memset(flags, 1, rows)  # from here on, whether a row may be nonzero
        for index in range(self.planned):
            step = self.plan[index]
            if step.target != NONE:
                for term in range(step.count):
                    row = step.terms[term]
                    terms[at], factors[at] = row, step.factors[term]
                    at += flags[row]
                flags[step.target] = at > kept.size
                kept.size = at
                end_step(kept, step.target)
        return 0

    def recover(self, uint32_t sources, payloads, bint is_last):
        cdef Table table = table_of(payloads, True)
        cdef ptrdiff_t source, sides = self.inputs + self.peeler.output_count
        cdef Steps solving = Steps(), kept = Steps()
        cdef Precode precode
        cdef ptrdiff_t rows = sides + self.update()
        if table.rows < rows:
            raise ValueError(f"the table needs {rows} rows, not {table.rows}")
        if is_last:  # makes room for the schedule
            free(self.form_memory)
            self.form_memory = self.forms = NULL
        cdef uint8_t *wanted = <uint8_t *>zeroed(&self.flag_memory, rows)
        for source in range(self.sources):
            precode = self.peeler.precodes[source]
            memset(wanted + self.peeler.base[source] + precode.sparse, sources >> source & 1,
                   precode.k)
        table.rows, self.planned = rows, 0
        with nogil:
            self.peeler.update_log()
            reserve(&self.plan, &self.plan_room, self.peeler.log.count + 1, sizeof(Planned))
            if self.peeler.keeps_spares:
                self.plan_unknowns(solving, sides)
            self.add_all(self.peeler.log)
            self.trim(kept, wanted, rows)
            free(self.plan)
            self.plan, self.plan_room = NULL, 0
            self.arithmetic.execute(program_of(kept), table, table, strips_pay(kept.size, table))
