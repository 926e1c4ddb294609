/* A frame is a packet and its CRC-32, scrambled. Scramblers and noise are counter-based: they
 * depend on a key and the slot's number, and on nothing that was drawn before.
 */
#ifndef NCMAD_FRAME_H
#define NCMAD_FRAME_H
#include <stddef.h>
#include <stdint.h>

enum { CRC_BYTES = 4, QUANTILES = 1 << 16 };

static inline void make_crc_table(uint32_t table[256]) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t rest = byte;
        for (int bit = 0; bit < 8; bit++) rest = rest >> 1 ^ (rest & 1 ? 0xedb88320u : 0);
        table[byte] = rest;
    }
}

/* The CRC-32 that the XOR of so many packets has. CRC-32 is affine: its constant, the CRC of
 * zeros, comes from the ones before and after, and cancels in pairs. */
static inline uint32_t crc_of_sum(const uint32_t table[256], const uint8_t *sum, ptrdiff_t bytes,
                                  int packets) {
    uint32_t ones = packets % 2 ? 0xffffffffu : 0, rest = ones;
    for (ptrdiff_t at = 0; at < bytes; at++) rest = rest >> 8 ^ table[(rest ^ sum[at]) & 255];
    return rest ^ ones;
}

/* Word `index` of SplitMix64 from that seed. A word is also the seed of a further stream. */
static inline uint64_t random_word(uint64_t seed, uint64_t index) {
    uint64_t word = seed + (index + 1) * 0x9e3779b97f4a7c15u;
    word = (word ^ word >> 30) * 0xbf58476d1ce4e5b9u;
    word = (word ^ word >> 27) * 0x94d049bb133111ebu;
    return word ^ word >> 31;
}

/* Its own inverse. Without it, the zero path would pass as the XOR of any two packets, and that is
 * the path which the decoder finds in a signal that says nothing. */
static inline void scramble(uint64_t seed, uint8_t *frame, ptrdiff_t bytes) {
    for (ptrdiff_t at = 0; at < bytes; at += 8) {
        uint64_t word = random_word(seed, at / 8);
        for (int i = 0; i < 8 && at + i < bytes; i++) frame[at + i] ^= (uint8_t)(word >> 8 * i);
    }
}

/* Draws a multiple of four samples from the distribution's quantiles. */
static inline void draw_noise(uint64_t seed, const float *quantiles, float *restrict noise,
                              ptrdiff_t samples) {
    for (ptrdiff_t at = 0; at < samples / 4; at++) {
        uint64_t word = random_word(seed, at);
        for (int i = 0; i < 4; i++) noise[4 * at + i] = quantiles[word >> 16 * i & (QUANTILES - 1)];
    }
}
#endif
