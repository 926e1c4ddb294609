"""The method of four Russians: tabulate all sums of a few rows, and then add them in one step."""

from libc.stdint cimport int32_t, uint8_t, uint64_t

from ncmad.coding._rows cimport Steps, add_term, end_step

cdef extern from *:
    int lowest_bit "__builtin_ctzll"(uint64_t) nogil

cdef enum:
    WORD = 64  # the columns that are tabulated at a time
    MOST_ENTRIES = 2048  # for those, in groups of eight


cdef inline uint64_t word_of(const uint8_t *row, ptrdiff_t index) noexcept nogil:
    cdef uint64_t word = 0
    cdef int byte
    for byte in range(8):
        word |= <uint64_t>row[8 * index + byte] << 8 * byte
    return word


cdef inline int group_bits(ptrdiff_t uses) noexcept nogil:
    """The rows in a table that is read so often. An entry costs as much as about four readings."""
    return (1 if uses < 48 else 4 if uses < 300 else 5 if uses < 700 else 6 if uses < 2500 else
            7 if uses < 6000 else 8)


cdef inline ptrdiff_t table_rows(int bits) noexcept nogil:
    return (WORD + bits - 1) // bits << bits


cdef inline void tabulate(Steps steps, int32_t *entries, int32_t rows, uint64_t present,
                          int bits, int32_t spare) noexcept nogil:
    """Adds steps that sum in groups those of the rows from `rows` on that are `present`.

    The sums take `table_rows` rows from `spare` on, and `entries` says where each is.
    """
    cdef int first, index, rest, members, at = 0
    for first from 0 <= first < WORD by bits:
        members, index = present >> first & ((1 << bits) - 1), 0
        while index != members:
            index = (index - members) & members  # the next subset
            rest = index & (index - 1)
            if rest:
                add_term(steps, entries[at + rest], 1)
                add_term(steps, entries[at + index - rest], 1)
                end_step(steps, spare + at + index)
            entries[at + index] = spare + at + index if rest else rows + first + lowest_bit(index)
        entries[at] = 0
        at += 1 << bits


cdef inline void add_sums(Steps steps, const int32_t *entries, uint64_t word,
                          int bits) noexcept nogil:
    """Adds terms for the rows that `word` picks."""
    cdef int32_t *terms = steps.terms
    cdef uint8_t *factors = steps.factors
    cdef ptrdiff_t index, at = steps.size
    while word:
        index = word & ((1 << bits) - 1)
        terms[at], factors[at] = entries[index], 1
        at += index != 0
        entries += 1 << bits
        word >>= bits
    steps.size = at


cdef inline int add_product(Steps steps, const uint8_t *matrix, ptrdiff_t stride,
                            const int32_t *targets, ptrdiff_t height, int32_t rows,
                            ptrdiff_t width, int32_t spare) except -1 nogil:
    """Adds steps that give each target the sum that its bits pick, of the rows from `rows` on."""
    cdef int32_t[MOST_ENTRIES] entries
    cdef int bits = group_bits(height)
    cdef ptrdiff_t word, index, left, words = (width + WORD - 1) // WORD
    steps.make_room(words * (table_rows(bits) + height),
                    words * (2 * table_rows(bits) + height * (WORD // bits + 2)))
    for word in range(words):
        left = min(WORD, width - word * WORD)
        tabulate(steps, entries, rows + word * WORD, ~<uint64_t>0 >> (WORD - left), bits, spare)
        for index in range(height):
            add_term(steps, targets[index], word > 0)
            add_sums(steps, entries, word_of(matrix + index * stride, word), bits)
            end_step(steps, targets[index])
    return 0
