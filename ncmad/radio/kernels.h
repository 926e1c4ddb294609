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

static inline radio_kernel_t radio_kernel_for(set_t set) {
#if defined(__x86_64__)
    if (set == SET_AVX512) return (radio_kernel_t){viterbi_avx512, superpose_avx512, soften_avx512};
    if (set == SET_AVX2) return (radio_kernel_t){viterbi_avx2, superpose_avx2, soften_avx2};
#elif defined(HAS_NEON)
    /* Every such processor has NEON, so the compiler uses it for the plain loops too. */
    if (set == SET_NEON) return (radio_kernel_t){viterbi_neon, superpose_portable, soften_portable};
#endif
    return (radio_kernel_t){viterbi_portable, superpose_portable, soften_portable};
}
#endif
