"""The second stage of batched BP: which coded packets a batch yields once others are known.

The answer depends only on the transfer matrix and the known set, so it is computed once.
"""

cimport cython
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from ncmad.coding._growth cimport reserve

cdef enum:
    SUBSTITUTION, PEELING, ELIMINATION

cdef uint64_t MIXER = 0x9E3779B97F4A7C15ULL, MATRIX_KEY = 1ULL << 63, SOLUTION_KEY = 1ULL << 62


cdef inline Entry *probe(Entry *entries, ptrdiff_t room, uint64_t key) noexcept nogil:
    cdef ptrdiff_t at = (key * MIXER >> 32) & (room - 1)
    while entries[at].key and entries[at].key != key:
        at = (at + 1) & (room - 1)
    return &entries[at]


cdef inline int lone_source(const Formula *column, int sources, uint32_t known) noexcept nogil:
    cdef int source, found = -1
    for source in range(sources):
        if column.coded[source] and not known >> source & 1:
            if found >= 0:
                return -1
            found = source
    return found


@cython.final
cdef class LocalSolver:
    def __cinit__(self, Arithmetic arithmetic not None, int sources, str decoder):
        if not 1 <= sources <= MAX_SOURCES:
            raise ValueError(f"sources must be from 1 to {MAX_SOURCES}, not {sources}")
        self.arithmetic, self.sources = arithmetic, sources
        self.method = (SUBSTITUTION if decoder == "bp-sub" else PEELING if decoder == "bp-bp"
                       else ELIMINATION)

    def __dealloc__(self):
        free(self.matrices)
        free(self.coefficients)
        free(self.formulas)
        free(self.entries)

    cdef inline Entry *find(self, uint64_t key) except NULL nogil:
        """The entry for `key`. A new one has formula -1."""
        cdef Entry *entry
        cdef ptrdiff_t at, room = max(64, 4 * self.entry_room)
        if 2 * self.entry_count >= self.entry_room:
            entry = <Entry *>calloc(room, sizeof(Entry))
            if entry == NULL:
                with gil:
                    raise MemoryError("the cache of local solutions is too large")
            for at in range(self.entry_room):
                if self.entries[at].key:
                    probe(entry, room, self.entries[at].key)[0] = self.entries[at]
            free(self.entries)
            self.entries, self.entry_room = entry, room
        entry = probe(self.entries, self.entry_room, key)
        if not entry.key:
            entry.key, entry.formula = key, -1
            self.entry_count += 1
        return entry

    cdef int intern(self, const uint8_t *columns, int count) except -1 nogil:
        """The number of the matrix with these columns, counted as one use."""
        cdef int at, size = count * self.sources
        cdef uint64_t key = count
        cdef bint differs
        cdef Entry *entry
        cdef Matrix *matrix
        for at in range(size):
            key = (key + columns[at]) * MIXER
        while True:
            entry = self.find(key | MATRIX_KEY)
            if entry.formula < 0:
                break
            matrix = &self.matrices[entry.formula]
            differs = matrix.columns != count
            for at in range(0 if differs else size):
                differs |= self.coefficients[matrix.offset + at] != columns[at]
            if not differs:
                matrix.uses += 1
                return entry.formula
            key += 1
        reserve(&self.matrices, &self.matrix_room, self.matrix_count + 1, sizeof(Matrix))
        reserve(&self.coefficients, &self.coefficient_room, self.coefficient_count + size, 1)
        memcpy(self.coefficients + self.coefficient_count, columns, size)
        matrix = &self.matrices[self.matrix_count]
        matrix.columns, matrix.offset = count, self.coefficient_count
        matrix.uses, matrix.counted, matrix.support = 1, 0, 0
        matrix.is_sums = True
        for at in range(size):
            if columns[at]:
                matrix.is_sums &= columns[at] == 1 and not matrix.support >> at % self.sources & 1
                matrix.support |= 1 << at % self.sources
        entry.formula = self.matrix_count
        self.coefficient_count += size
        self.matrix_count += 1
        return entry.formula

    cdef void pivot(self, Formula *work, int count, int column, int source) noexcept nogil:
        """Removes `source` from every other column."""
        cdef int32_t[2] rows
        cdef uint8_t[2] factors
        cdef int other
        cdef uint8_t inverse = self.arithmetic.field.invert[work[column].coded[source]]
        for other in range(count):
            if other != column and work[other].coded[source]:
                rows[0], rows[1], factors[0] = other, column, 1
                factors[1] = self.arithmetic.field.negate[
                    self.arithmetic.field.scale[inverse][work[other].coded[source]]]
                self.arithmetic.gather(&self.arithmetic.field, <uint8_t *>&work[other],
                                       <uint8_t *>work, sizeof(Formula), rows, factors, 2,
                                       sizeof(Formula))

    cdef Entry *solve(self, int matrix, uint32_t known) except NULL nogil:
        cdef Entry *entry = self.find(SOLUTION_KEY | <uint64_t>matrix << MAX_SOURCES | known)
        if entry.formula >= 0:
            return entry
        # Column j says: the sum of coded[s] * v_s equals the sum of outputs[i] * u_i.
        cdef Formula[MAX_SOURCES] work
        cdef Formula *formula
        cdef int column, source, at, count = self.matrices[matrix].columns
        cdef uint32_t pivoted = 0
        cdef uint8_t inverse
        memset(work, 0, sizeof(work))
        for column in range(count):
            memcpy(work[column].coded,
                   self.coefficients + self.matrices[matrix].offset + column * self.sources,
                   self.sources)
            work[column].outputs[column] = 1
        column = 0
        while self.method != SUBSTITUTION and column < count:
            source = lone_source(&work[column], self.sources, known)
            if self.method == ELIMINATION:
                for at in range(self.sources):
                    if work[column].coded[at] and not known >> at & 1:
                        source = at
            if source < 0 or pivoted >> column & 1:
                column += 1
            else:
                self.pivot(work, count, column, source)
                pivoted |= 1 << column
                column = 0
        reserve(&self.formulas, &self.formula_room, self.formula_count + count, sizeof(Formula))
        entry.formula, entry.solvable = self.formula_count, 0
        self.computed += 1
        for source in range(self.sources):
            for column in range(count):
                if lone_source(&work[column], self.sources, known) == source:
                    formula = &self.formulas[self.formula_count]
                    inverse = self.arithmetic.field.invert[work[column].coded[source]]
                    for at in range(MAX_SOURCES):
                        formula.outputs[at] = self.arithmetic.field.scale[inverse][
                            work[column].outputs[at]]
                        formula.coded[at] = self.arithmetic.field.negate[
                            self.arithmetic.field.scale[inverse][work[column].coded[at]]]
                    formula.coded[source] = 0
                    entry.solvable |= 1 << source
                    self.formula_count += 1
                    break
        return entry

    cdef tuple columns_of(self, const Matrix *matrix):
        cdef const uint8_t *first = self.coefficients + matrix.offset
        cdef int column
        return tuple([<bytes>first[column * self.sources:(column + 1) * self.sources]
                      for column in range(matrix.columns)])

    cdef list take_uses(self):
        """The transfer matrices seen since the last call, and how often."""
        cdef Matrix *matrix
        cdef ptrdiff_t index
        uses = []
        for index in range(self.matrix_count):
            matrix = &self.matrices[index]
            if matrix.uses:
                uses.append((self.columns_of(matrix), matrix.uses))
                matrix.uses = matrix.counted = 0
        return uses
