/* BPSK from several senders at once: what the receiver hears, and max-log soft bits from it.
 *
 * A point of the joint constellation, and a combination of senders, are masks with a bit for each
 * sender. The loops are plain C, which is compiled once for each instruction set.
 */
#ifndef NCMAD_CONSTELLATION_H
#define NCMAD_CONSTELLATION_H
#include "viterbi.h"

/* A fused multiply-add rounds differently, and only some processors have one. GCC
 * turns a clamp into vector instructions only if it need not trap. */
#if defined(__clang__)
#pragma STDC FP_CONTRACT OFF
#else
#pragma GCC push_options
#pragma GCC optimize("fp-contract=off", "no-trapping-math")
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

/* Each combination must be 0 at half of the points. */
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
                     float distances[restrict][CHUNK], int senders) {
    float waves[MAX_SENDERS][2][CHUNK], signs[MAX_SENDERS];
    const float *heard[2] = {signal->heard[0] + at, signal->heard[1] + at};
    for (int sender = 0; sender < senders; sender++)
        for (int part = 0; part < 2; part++) modulate(signal, sender, part, at, waves[sender][part]);
    for (int point = 0; point < question->point_count; point++) {
        UNROLLED(sender, senders) signs[sender] = 1 - 2 * (question->points[point] >> sender & 1);
        EACH_SAMPLE {
            float rest[2] = {heard[0][i], heard[1][i]};
            UNROLLED(sender, senders) UNROLLED(part, 2)
                rest[part] -= signs[sender] * waves[sender][part][i];
            distances[point][i] = rest[0] * rest[0] + rest[1] * rest[1];
        }
    }
}

INLINED float lesser(float one, float other) { return one < other ? one : other; }

/* `sides` has the distances to the points that make a combination 0, and to those that make it 1. */
INLINED void compare(const float *sides[2][MAX_POINTS / 2], int16_t *restrict soft, int each) {
    EACH_SAMPLE {
        float nearest[2] = {sides[0][0][i], sides[1][0][i]};
        UNROLLED(other, each - 1) UNROLLED(bit, 2)
            nearest[bit] = lesser(nearest[bit], sides[bit][other + 1][i]);
        /* Shifted to be positive, so that the cast rounds to the nearest. */
        float level = (nearest[1] - nearest[0]) * SOFT_SCALE + (MAX_SOFT + 0.5f);
        level = lesser(level, 2 * MAX_SOFT);
        soft[i] = (int16_t)((int32_t)(level > 0 ? level : 0) - MAX_SOFT);
    }
}

/* The noise has unit power, so a difference of squared distances is a max-log likelihood ratio.
 * Each count is spelt out, since only a loop of known length keeps its sums in registers. */
INLINED void soften(const signal_t *signal, const question_t *question) {
    float distances[MAX_POINTS][CHUNK];
    const float *sides[MAX_POINTS][2][MAX_POINTS / 2];
    for (int asked = 0; asked < question->combination_count; asked++)
        for (int point = 0, found[2] = {0}; point < question->point_count; point++) {
            int bit = __builtin_parity(question->points[point] & question->combinations[asked]);
            sides[asked][bit][found[bit]++] = distances[point];
        }
    for (ptrdiff_t at = 0; at < signal->samples; at += CHUNK) {
        switch (signal->senders) {
        case 1: measure(signal, question, at, distances, 1); break;
        case 2: measure(signal, question, at, distances, 2); break;
        case 3: measure(signal, question, at, distances, 3); break;
        default: measure(signal, question, at, distances, 4);
        }
        for (int asked = 0; asked < question->combination_count; asked++) {
            int16_t *soft = question->soft[asked] + at;
            switch (question->point_count / 2) {
            case 1: compare(sides[asked], soft, 1); break;
            case 2: compare(sides[asked], soft, 2); break;
            case 4: compare(sides[asked], soft, 4); break;
            default: compare(sides[asked], soft, 8);
            }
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
