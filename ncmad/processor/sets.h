/* The instruction sets that kernels are written for. Each is chosen at run time, so nothing needs
 * a compiler flag. A kernel with no version for a set uses that for the next smaller one.
 */
#ifndef NCMAD_SETS_H
#define NCMAD_SETS_H

typedef enum { SET_PORTABLE, SET_NEON, SET_SSE4, SET_AVX2, SET_AVX512 } set_t;

#if defined(__x86_64__)
#include <immintrin.h>
#define SSE4 __attribute__((target("sse4.2")))
#define AVX2 __attribute__((target("avx2,bmi2")))
#define AVX512 __attribute__((target("avx512f,avx512bw,bmi2,gfni,vpclmulqdq")))
#define HAS __builtin_cpu_supports

static inline int processor_has(set_t set) {
    int sse4 = HAS("ssse3") && HAS("sse4.2"), avx2 = sse4 && HAS("avx2") && HAS("bmi2");
    int avx512 = avx2 && HAS("avx512bw") && HAS("gfni") && HAS("vpclmulqdq");
    return set == SET_AVX512 ? avx512 : set == SET_AVX2 ? avx2 : set == SET_SSE4 ? sse4 : !set;
}
#elif defined(__AARCH64EL__)
#include <arm_neon.h>
#define HAS_NEON
static inline int processor_has(set_t set) { return set <= SET_NEON; }
#else
static inline int processor_has(set_t set) { return set == SET_PORTABLE; }
#endif
#endif
