"""The instruction sets by name."""

cdef extern from "sets.h":
    bint processor_has(set_t set)

cdef dict SETS = {"avx512": SET_AVX512, "avx2": SET_AVX2, "sse4": SET_SSE4, "neon": SET_NEON,
                  "portable": SET_PORTABLE}
cdef dict PRESENT = {name: each for name, each in SETS.items() if processor_has(each)}
KERNELS = tuple(SETS)


def kernels():
    return list(PRESENT)


cdef set_t set_named(str kernel) except *:
    if kernel not in PRESENT:
        raise ValueError(f"kernel {kernel!r} is not one of {kernels()}")
    return PRESENT[kernel]
