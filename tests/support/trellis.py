"""The code (133, 171) and its Viterbi decoder in plain NumPy, as an oracle for the kernels."""

import numpy as np

# By delay, from the new bit on.
TAPS = np.array([[1, 0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 0, 0, 1]])


def signs_of(frame):
    """A frame's BPSK symbols, tail included."""
    bits = np.unpackbits(frame, bitorder="little")
    return 1 - 2 * (np.stack([np.convolve(bits, taps) for taps in TAPS], 1).ravel() % 2)


def plain_viterbi(soft):
    """Each row's frame. Of two equal paths, the one whose oldest bit is 0 survives."""
    rows, steps = np.arange(len(soft)), soft.shape[1] // 2
    # A window is seven bits with the newest lowest; a state is its lower six.
    windows = np.arange(128)
    signs = 1 - 2 * (TAPS @ (windows >> np.arange(7)[:, None] & 1) % 2)
    metrics = np.full((len(soft), 64), -np.inf)
    metrics[:, 0] = 0
    oldest = []
    for step in range(steps):
        offers = metrics[:, windows >> 1] + soft[:, 2 * step : 2 * step + 2] @ signs
        oldest.append(offers[:, 64:] > offers[:, :64])
        metrics = np.maximum(offers[:, :64], offers[:, 64:])
    states, bits = np.zeros(len(soft), int), np.empty((len(soft), steps), np.uint8)
    for step in reversed(range(steps)):
        bits[:, step] = states & 1
        states = states >> 1 | 32 * oldest[step][rows, states]
    return np.packbits(bits[:, :-6], axis=1, bitorder="little")
