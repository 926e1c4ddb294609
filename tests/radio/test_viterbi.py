from functools import cache

import numpy as np
import pytest

from ncmad.radio._receiver import SOFT_LIMIT, viterbi
from support.kernels import EVERY_KERNEL
from support.trellis import plain_viterbi, signs_of


@cache
def hard_cases(size):
    """An odd number of rows of soft bits, and the oracle's frames."""
    rng = np.random.default_rng(size)
    length = 16 * size + 12
    signs = signs_of(rng.integers(0, 256, size, np.uint8))
    # It fits perfectly, but for starting from a state that is not 0.
    false_start = signs_of(rng.integers(252, 256, size + 1, np.uint8))[16:]
    rows = [np.full(length, level) for level in (0, SOFT_LIMIT, -SOFT_LIMIT)]
    rows += [rng.integers(-1, 2, length), rng.choice([-SOFT_LIMIT, SOFT_LIMIT], length)]
    rows += [SOFT_LIMIT * false_start, -SOFT_LIMIT * signs, signs * (rng.random(length) < 0.5)]
    for snr in 10 ** (np.array([-20, -3, 0, 6, 60]) / 10):
        rows.append(64 * snr * (signs + rng.normal(0, (2 * snr) ** -0.5, length)))
    soft = np.clip(np.round(rows), -SOFT_LIMIT, SOFT_LIMIT).astype(np.int16)
    return soft, plain_viterbi(soft)


@pytest.mark.parametrize("kernel", EVERY_KERNEL)
def test_every_kernel_finds_the_paths_of_plain_numpy(kernel):
    for size in 1, 2, 3, 5, 7, 8, 9, 31, 64, 257, 1284:
        soft, frames = hard_cases(size)
        assert np.array_equal(viterbi(soft, kernel), frames)
        assert np.array_equal([viterbi(row[None], kernel)[0] for row in soft], frames)


@pytest.mark.parametrize("kernel", EVERY_KERNEL)
def test_the_longest_frame_survives_four_wrong_bits_in_a_row(kernel):
    frame = np.random.default_rng(1).integers(0, 256, 16388, np.uint8)
    soft = (SOFT_LIMIT * signs_of(frame)).astype(np.int16)
    soft[np.arange(len(soft)) % 101 < 4] *= -1
    assert np.array_equal(viterbi(soft[None], kernel)[0], frame)


def test_the_oracle_finds_the_likeliest_of_all_frames():
    codewords = np.array([signs_of(np.uint8([byte])) for byte in range(256)])
    soft = np.random.default_rng(2).normal(size=(200, 28))
    assert np.array_equal(plain_viterbi(soft)[:, 0], (soft @ codewords.T).argmax(axis=1))


@pytest.mark.parametrize(
    ("length", "level", "kernel", "cause"),
    [
        (12, 0, "portable", "12 soft bits"),
        (29, 0, "portable", "29 soft bits"),
        (28, SOFT_LIMIT + 1, "portable", "within 511"),
        (28, -32768, "portable", "within 511"),
        (28, 0, "mmx", "'mmx' is not one of"),
    ],
)
def test_what_does_not_fit_is_refused(length, level, kernel, cause):
    with pytest.raises(ValueError, match=cause):
        viterbi(np.full((1, length), level, np.int16), kernel)
