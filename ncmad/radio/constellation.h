/* BPSK from several senders at once: what the receiver hears, and max-log soft bits from it.
 *
 * A point of the joint constellation, and a combination of senders, are masks with a bit for each
 * sender. The loops are plain C, which is compiled once for each instruction set.
 */
#ifndef NCMAD_CONSTELLATION_H
#define NCMAD_CONSTELLATION_H
#include "viterbi.h"

/* A fused multiply-add rounds differently, and only some processors have one. */
#if defined(__clang__)
#pragma STDC FP_CONTRACT OFF
#else
#pragma GCC push_options
#pragma GCC optimize("fp-contract=off")
#endif

enum { MAX_SENDERS = 4, MAX_POINTS = 1 << MAX_SENDERS };
/* Rows of samples are padded to whole chunks, whose distances to all points fit the first cache. */
enum { CHUNK = 128 };
/* A soft bit is a log-likelihood ratio in sixteenths. MAX_SOFT then stands for odds of e^32, so
 * one scale serves every SNR. */
enum { SOFT_SCALE = 16 };

typedef struct {
    int senders;
    ptrdiff_t samples, subcarriers;
    /* Real and imaginary parts. Sample i has gain i % subcarriers, and a row of gains repeats
     * itself for one more chunk. */
    float *heard[2], *gains[MAX_SENDERS][2];
    /* Each sender's coded bits: those sent, for `superpose`; those of point 0, for `soften`. */
    uint8_t *bits[MAX_SENDERS];
} signal_t;

typedef struct {
    int point_count, combination_count;
    uint8_t points[MAX_POINTS], combinations[MAX_POINTS];
    int16_t *soft[MAX_POINTS];
} question_t;

#define INLINED static inline __attribute__((always_inline))
#define EACH_SAMPLE for (int i = 0; i < CHUNK; i++)

INLINED void modulate(const signal_t *signal, int sender, int part, ptrdiff_t at,
                      float *restrict wave) {
    const float *gains = signal->gains[sender][part] + at % signal->subcarriers;
    const uint8_t *bits = signal->bits[sender] + at;
    EACH_SAMPLE wave[i] = gains[i] * (float)(1 - 2 * bits[i]);
}

/* Adds the senders to the noise that `heard` holds. */
INLINED void superpose(const signal_t *signal) {
    float wave[CHUNK];
    for (ptrdiff_t at = 0; at < signal->samples; at += CHUNK)
        for (int sender = 0; sender < signal->senders; sender++)
            for (int part = 0; part < 2; part++) {
                float *heard = signal->heard[part] + at;
                modulate(signal, sender, part, at, wave);
                EACH_SAMPLE heard[i] += wave[i];
            }
}

INLINED void measure(const signal_t *signal, const question_t *question, ptrdiff_t at,
                     float distances[restrict][CHUNK]) {
    float waves[MAX_SENDERS][2][CHUNK], rest[2][CHUNK];
    for (int sender = 0; sender < signal->senders; sender++)
        for (int part = 0; part < 2; part++) modulate(signal, sender, part, at, waves[sender][part]);
    for (int point = 0; point < question->point_count; point++) {
        for (int part = 0; part < 2; part++) {
            const float *heard = signal->heard[part] + at;
            EACH_SAMPLE rest[part][i] = heard[i];
            for (int sender = 0; sender < signal->senders; sender++) {
                float sign = question->points[point] >> sender & 1 ? -1 : 1;
                EACH_SAMPLE rest[part][i] -= sign * waves[sender][part][i];
            }
        }
        EACH_SAMPLE distances[point][i] = rest[0][i] * rest[0][i] + rest[1][i] * rest[1][i];
    }
}

/* For each combination, how much nearer the nearest point is that makes it 0 than one that makes
 * it 1. The noise has unit power, so that is the max-log likelihood ratio. */
INLINED void soften(const signal_t *signal, const question_t *question) {
    float distances[MAX_POINTS][CHUNK], nearest[2][CHUNK];
    for (ptrdiff_t at = 0; at < signal->samples; at += CHUNK) {
        measure(signal, question, at, distances);
        for (int asked = 0; asked < question->combination_count; asked++) {
            EACH_SAMPLE nearest[0][i] = nearest[1][i] = __builtin_inff();
            for (int point = 0; point < question->point_count; point++) {
                int bit = __builtin_parity(question->points[point] & question->combinations[asked]);
                float *best = nearest[bit], *distance = distances[point];
                EACH_SAMPLE best[i] = distance[i] < best[i] ? distance[i] : best[i];
            }
            /* Shifted to be positive, so that the cast rounds to the nearest. */
            float *level = nearest[0];
            EACH_SAMPLE {
                float shifted = (nearest[1][i] - nearest[0][i]) * SOFT_SCALE + (MAX_SOFT + 0.5f);
                level[i] = shifted > 0 ? shifted : 0;
            }
            EACH_SAMPLE level[i] = level[i] < 2 * MAX_SOFT ? level[i] : 2 * MAX_SOFT;
            int16_t *soft = question->soft[asked] + at;
            EACH_SAMPLE soft[i] = (int16_t)((int32_t)level[i] - MAX_SOFT);
        }
    }
}

#define CONSTELLATION_KERNELS(SET, TARGET)                                                         \
    TARGET static inline void superpose_##SET(const signal_t *signal) { superpose(signal); }       \
    TARGET static inline void soften_##SET(const signal_t *signal, const question_t *question) {   \
        soften(signal, question);                                                                  \
    }

CONSTELLATION_KERNELS(portable, )
#if defined(__x86_64__)
CONSTELLATION_KERNELS(avx2, AVX2)
CONSTELLATION_KERNELS(avx512, AVX512)
#endif

#if !defined(__clang__)
#pragma GCC pop_options
#endif
#endif
