"""Correlated Rayleigh fading: Clarke's model, whose autocorrelation is J0(2 pi doppler lag).

`doppler` is the largest Doppler shift times the slot time, and a period is 1 / doppler slots.

A segment of the process is the inverse DFT of Gaussian noise with the model's spectrum. Independent
segments overlap by half under a sine window, which keeps the power constant. So any slot can be
looked up, and unlike a sum of sinusoids, one realisation is Gaussian and never repeats.
"""

import math
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from ncmad.arrays import Floats
from ncmad.channel.gains import Gains

_PERIODS = 256  # in a segment; its window then takes at most 0.03 from the autocorrelation
_POINTS_IN_A_PERIOD = 32  # interpolating between them errs by about -50 dB
_POINTS = _PERIODS * _POINTS_IN_A_PERIOD
_HOP = _POINTS // 2
_NEIGHBOURS_GAP = (math.pi / _POINTS_IN_A_PERIOD) ** 2  # 1 - J0, for two successive points
_STREAM = 5  # keeps these draws apart from a seed's others
_COHERENCE_PERIODS = 0.423  # the usual rule for this model


def coherence_slots(doppler: float) -> float:
    return _COHERENCE_PERIODS / doppler


def mean_fade_slots(doppler: float, outage: float) -> float:
    """Rice's average duration of a fade below the level that is missed in this share of slots."""
    level = math.sqrt(-math.log1p(-outage))
    return outage / (1 - outage) / (level * doppler * math.sqrt(2 * math.pi))


@cache
def _shape() -> tuple[Floats, Floats]:
    """The deviation of either part in each bin, and the window.

    The spectrum is infinite at its edges, so each bin gets its integral, which is an arcsine.
    """
    edges = np.clip((np.arange(-_PERIODS, _PERIODS + 2) - 0.5) / _PERIODS, -1, 1)
    powers = np.diff(np.arcsin(edges)) / np.pi
    return np.sqrt(powers / 2), np.sin(np.pi * np.arange(_POINTS) / _POINTS)


def _segment(seed: int, source: int, number: int) -> NDArray[np.complex128]:
    deviations, window = _shape()
    entropy = np.random.SeedSequence(seed, spawn_key=(_STREAM, source, number))
    noise = np.random.default_rng(entropy).standard_normal(2 * len(deviations)).view(complex)
    spectrum = np.zeros(_POINTS, complex)
    spectrum[np.arange(-_PERIODS, _PERIODS + 1)] = noise * deviations
    return np.fft.ifft(spectrum, norm="forward") * window


@lru_cache(maxsize=16)
def _points(seed: int, source: int, hop: int) -> NDArray[np.complex128]:
    """The points of one hop, and the first point of the next."""
    fading_out, fading_in = _segment(seed, source, hop), _segment(seed, source, hop + 1)
    points: NDArray[np.complex128] = np.append(fading_out[_HOP:], 0) + fading_in[: _HOP + 1]
    return points


def lasting_gains(sources: int, doppler: float, seed: int, first: int, count: int) -> Gains:
    """Gains of mean power 1. A slot's gains depend only on its number and the seed."""
    places, shares = np.divmod((first + np.arange(count)) * (doppler * _POINTS_IN_A_PERIOD), 1)
    hops, places = np.divmod(places.astype(np.int64), _HOP)
    # Interpolation alone would lose a little power between the points.
    scale = 1 / np.sqrt(1 - 2 * shares * (1 - shares) * _NEIGHBOURS_GAP)
    before, after = (1 - shares) * scale, shares * scale
    gains = np.empty((count, sources, 1), np.complex64)
    for hop in np.unique(hops).tolist():
        span = slice(*hops.searchsorted([hop, hop + 1]))
        for source in range(sources):
            points, at = _points(seed, source, hop), places[span]
            gains[span, source, 0] = points[at] * before[span] + points[at + 1] * after[span]
    return gains
