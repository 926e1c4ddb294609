"""Runs programs of linear combinations over the rows of a table."""

import numpy as np

from libc.stdint cimport uint32_t

cdef enum:
    MAX_SOURCES = 16


def kernels():
    return [name for name in ("avx512", "avx2", "portable") if gather_named(name.encode()) != NULL]


cdef class Arithmetic:
    def __init__(self, field, str kernel):
        cdef const uint8_t[:, ::1] add = field.add, scale = field.scale
        cdef const uint8_t[::1] negate = field.negate, invert = field.invert
        cdef int factor, byte, bit, to
        self.gather = gather_named(kernel.encode())
        if self.gather == NULL:
            raise ValueError(f"kernel {kernel!r} is not one of {kernels()}")
        self.field.order = field.order
        self.field.adds_by_xor = field.characteristic == 2
        for factor in range(256):
            self.field.negate[factor] = negate[factor]
            self.field.invert[factor] = invert[factor]
            for byte in range(256):
                self.field.add[factor][byte] = add[factor, byte]
                self.field.scale[factor][byte] = scale[factor, byte]
            for byte in range(16):
                self.field.nibbles[factor][byte] = scale[factor, byte]
                self.field.nibbles[factor][16 + byte] = scale[factor, byte << 4]
            for bit in range(8):
                for to in range(8):
                    if scale[factor, 1 << bit] >> to & 1:
                        self.field.bit_matrix[factor] |= <uint64_t>1 << (8 * (7 - to) + bit)

    def run(self, program, const uint8_t[:, :] table, uint8_t[:, :] into, ptrdiff_t strip):
        cdef const int32_t[::1] targets = program.targets, begins = program.begins
        cdef const int32_t[::1] ends = program.ends, terms = program.terms
        cdef const uint8_t[::1] factors = program.factors
        cdef ptrdiff_t step, at = 0, width = table.shape[1]
        if not targets.shape[0] or not width:
            return
        check(targets, begins, ends, terms, into.shape[0], table.shape[0])
        if (into.shape[1] != width or factors.shape[0] != terms.shape[0] or strip < 1
                or width > 1 and (table.strides[1] != 1 or into.strides[1] != 1)):
            raise ValueError("the program and its tables do not fit together")
        with nogil:
            while at < width:
                for step in range(targets.shape[0]):
                    self.gather(&self.field, &into[targets[step], at], &table[0, at],
                                table.strides[0], &terms[begins[step]], &factors[begins[step]],
                                ends[step] - begins[step], min(strip, width - at))
                at += strip

    def combine(self, const uint32_t[::1] numbers, const uint8_t[:, :] columns, uint32_t first,
                const uint8_t[:, :, ::1] packets, uint8_t[:, :] into):
        cdef int32_t[MAX_SOURCES] terms
        cdef uint8_t[MAX_SOURCES] factors
        cdef ptrdiff_t row, source, count, sources = packets.shape[0], slots = packets.shape[1]
        if (not numbers.shape[0] == columns.shape[0] == into.shape[0]
                or not columns.shape[1] == sources <= MAX_SOURCES
                or into.shape[1] != packets.shape[2] or into.shape[1] > 1 and into.strides[1] != 1):
            raise ValueError("the batches and their packets do not fit together")
        for row in range(numbers.shape[0]):
            if <uint32_t>(numbers[row] - first) >= slots:
                raise IndexError(f"there are no packets with number {numbers[row]}")
        with nogil:
            for row in range(numbers.shape[0]):
                count = 0
                for source in range(sources):
                    terms[count] = source * slots + <uint32_t>(numbers[row] - first)
                    factors[count] = columns[row, source]
                    count += factors[count] != 0
                self.gather(&self.field, &into[row, 0], &packets[0, 0, 0], packets.shape[2], terms,
                            factors, count, packets.shape[2])


cdef int check(const int32_t[::1] targets, const int32_t[::1] begins, const int32_t[::1] ends,
               const int32_t[::1] terms, size_t target_rows, size_t term_rows) except -1:
    cdef ptrdiff_t index
    cdef unsigned int highest = 0
    if not targets.shape[0] == begins.shape[0] == ends.shape[0]:
        raise ValueError("a program needs one begin and one end for each target")
    for index in range(targets.shape[0]):
        if (<size_t>targets[index] >= target_rows
                or not 0 <= begins[index] <= ends[index] <= terms.shape[0]):
            raise IndexError(f"step {index} is outside its table")
    for index in range(terms.shape[0]):
        highest = max(highest, <unsigned int>terms[index])
    if terms.shape[0] and highest >= term_rows:
        raise IndexError(f"row {highest} is outside its table")
    return 0


def needed_steps(program, uint8_t[::1] wanted):
    cdef const int32_t[::1] targets = program.targets, begins = program.begins
    cdef const int32_t[::1] ends = program.ends, terms = program.terms
    cdef ptrdiff_t step, term
    check(targets, begins, ends, terms, wanted.shape[0], wanted.shape[0])
    result = np.zeros(targets.shape[0], np.uint8)
    cdef uint8_t[::1] needed = result
    with nogil:
        for step in range(targets.shape[0] - 1, -1, -1):
            if wanted[targets[step]]:
                needed[step] = 1
                wanted[targets[step]] = 0
                for term in range(begins[step], ends[step]):
                    wanted[terms[term]] = 1
    return result.view(bool)
