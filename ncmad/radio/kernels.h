/* Chooses the radio's kernels at run time. Nothing here needs Python or a compiler flag. */
#ifndef NCMAD_RADIO_KERNELS_H
#define NCMAD_RADIO_KERNELS_H
#include "constellation.h"
#include "viterbi.h"

typedef struct {
    viterbi_t viterbi;
    void (*superpose)(const signal_t *);
    void (*soften)(const signal_t *, const question_t *);
} radio_kernel_t;

/* The kernel of that name, or NULLs if this processor cannot run it. */
static inline radio_kernel_t radio_kernel_named(const char *name) {
#if defined(__x86_64__)
    int shifts = __builtin_cpu_supports("bmi2");
    if (!strcmp(name, "avx512") && shifts && __builtin_cpu_supports("avx512bw"))
        return (radio_kernel_t){viterbi_avx512, superpose_avx512, soften_avx512};
    if (!strcmp(name, "avx2") && shifts && __builtin_cpu_supports("avx2"))
        return (radio_kernel_t){viterbi_avx2, superpose_avx2, soften_avx2};
#elif defined(HAS_NEON)
    /* Every such processor has NEON, so the compiler uses it for the plain loops too. */
    if (!strcmp(name, "neon"))
        return (radio_kernel_t){viterbi_neon, superpose_portable, soften_portable};
#endif
    if (strcmp(name, "portable")) return (radio_kernel_t){0};
    return (radio_kernel_t){viterbi_portable, superpose_portable, soften_portable};
}
#endif
