"""How much a trace, measured gains or a sampled table can tell about the channel behind it."""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ncmad.arrays import Floats
from ncmad.channel.doppler import mean_fade_slots
from ncmad.channel.model import Channel
from ncmad.channel.own import OwnChannel
from ncmad.channel.radio import Radio
from ncmad.channel.trace import Trace

# Averaging into so few bins lets a slow drift show through the noise of single slots.
_BINS = 512
_BURSTY = 3  # slots of correlation time; independent slots stay well below it
_COUNTABLE_BURSTS = 50  # more would share bins
_COMMON_OUTCOMES = 8  # rarer ones are watched only through the sources that they involve
# A fit is too short to show a rarer outage, and a more common one may be interference, not a fade.
_OUTAGES = 0.01, 0.9
_PERIODS_IN_A_LONG_FADE = 10  # of the Doppler frequency; four mean fades at the deepest outage
_FADES_IN_A_LONG_FADE = 20  # a Markov chain stays so long once in 500 million times


class Recording(NamedTuple):
    """A trace or measured gains: one finite stretch of a channel, which trials replay."""

    name: str
    slots: int
    memory: float
    """Slots after which it has forgotten its state, as far as it shows."""
    independent_slots: float
    """The effective sample size: independent slots that would give its means as precisely."""
    bursts: float
    """About how many fades or other bursts it holds. Infinite if it has none, or very many."""


def _correlation_time(series: Floats) -> float:
    """The sum of the autocorrelation over all lags, by Geyer's initial positive sequence."""
    power = np.abs(np.fft.rfft(series - series.mean(), 2 * len(series))) ** 2
    covariances = np.fft.irfft(power)[: len(series) // 2 * 2]
    if not len(covariances) or covariances[0] < 1e-12:
        return 1.0
    pairs = covariances.reshape(-1, 2).sum(axis=1) / covariances[0]
    return max(1.0, 2 * float(pairs[np.logical_and.accumulate(pairs > 0)].sum()) - 1)


def _recording(name: str, slots: int, means: Floats, variances: Floats) -> Recording:
    """From some series: the `means` of each in each bin, and its variance from slot to slot."""
    width, times = slots / len(means), np.array([_correlation_time(each) for each in means.T])
    inflation = width * times * means.var(axis=0) / np.maximum(variances, 1e-12)
    # The effective number of bins that make up the variance, over the bins in a burst.
    squares = (means - means.mean(axis=0))[:, (bursty := inflation > _BURSTY)] ** 2
    bursts = squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0) / times[bursty]
    independent = slots / max(1.0, inflation.max())
    fewest = bursts[bursts < _COUNTABLE_BURSTS].min(initial=math.inf)
    return Recording(name, slots, width * times.max(), independent, fewest)


def _edges(slots: int) -> list[int]:
    bins = min(slots, _BINS)
    return [slots * place // bins for place in range(bins + 1)]


def _of_trace(trace: Trace) -> Recording:
    matrices, shares = zip(*trace.weighted(), strict=True)
    common = np.argsort(shares)[-_COMMON_OUTCOMES:]
    heard = [[any(c[s] for c in matrix) for s in range(len(trace.sources))] for matrix in matrices]
    features = np.c_[heard, list(map(len, matrices)), np.arange(len(shares))[:, None] == common]
    means = [
        features[trace.draw(first, end - first, 0)].mean(axis=0)
        for first, end in pairwise(_edges(len(trace)))
    ]
    variances = np.dot(shares, (features - np.dot(shares, features)) ** 2)
    return _recording("trace", len(trace), np.array(means), variances)


@lru_cache(maxsize=8)
def recording_of(channel: Channel) -> Recording | None:
    if isinstance(channel, Trace):
        return _of_trace(channel)
    if not (isinstance(channel, Radio) and channel.link.capture):
        return None
    powers = (np.abs(channel.link.capture.gains) ** 2).mean(axis=2, dtype=float)
    means = [powers[first:end].mean(axis=0) for first, end in pairwise(_edges(len(powers)))]
    return _recording("file of gains", len(powers), np.array(means), powers.var(axis=0))


def _telling_fits(channel: OwnChannel) -> list[Channel]:
    """The fit of all senders, and the lone fit of each source that is never heard among them."""
    alone = (1 << source for source in range(len(channel.sources)))
    return [channel.fixed(), *(channel.when(s) for s in alone if not channel.mean_ranks[s])]


@lru_cache(maxsize=32)
def fade_slots(channel: Channel) -> float:
    """About how many slots a fade adds to a trial that meets one. 0 if slots are independent."""
    if recording := recording_of(channel):
        return recording.slots / recording.independent_slots - 1
    if isinstance(channel, Radio) and channel.link.doppler:
        weakest = min(channel.mean_ranks[1 << source] for source in range(len(channel.sources)))
        return mean_fade_slots(channel.link.doppler, float(np.clip(1 - weakest, *_OUTAGES)))
    if isinstance(channel, OwnChannel):
        return max(map(fade_slots, _telling_fits(channel)))
    return 0.0


def long_fade_slots(channel: Channel) -> int:
    """How much longer than on independent slots a trial waits before it counts as failed."""
    if isinstance(channel, Radio) and channel.link.doppler:
        return math.ceil(_PERIODS_IN_A_LONG_FADE / channel.link.doppler)
    if isinstance(channel, OwnChannel):
        return math.ceil(_FADES_IN_A_LONG_FADE * fade_slots(channel))
    return 0


def table_samples(channel: Channel) -> int | None:
    """The effective number of independent slots behind its g(H). None if g(H) is exact."""
    recording = recording_of(channel)
    if isinstance(channel, Radio):  # both the noise and the gains were sampled
        gains = 1 / recording.independent_slots if recording else 0
        return max(1, round(1 / (1 / channel.fitted_slots + gains)))
    return math.ceil(recording.independent_slots) if recording else channel.origin.samples


def from_part(channel: Channel, part: int, parts: int) -> Channel:
    """A trace or measured gains, from `part` / `parts` of the way in. Others as they are."""
    if isinstance(channel, Trace):
        return channel.starting_at(part * len(channel) // parts)
    if isinstance(channel, Radio) and (capture := channel.link.capture):
        gains = np.roll(capture.gains, -(part * len(capture.gains) // parts), axis=0)
        link = replace(channel.link, capture=replace(capture, gains=gains))
        return Radio(channel.sources, link, channel.fit)
    return channel
