"""The paper's convergence theorem.

With fractions y of the others' input packets decoded, source s gets clean packets at the rate
Sigma_s(y), and BP passes the fraction x while  Sigma_s(y) Psi_s'(x) + C_s ln(1 - x) >= 0.
f_s(y) is how far that holds, and z[i] = f(z[i - 1]) rises from zero to the limit z*.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from ncmad.arrays import Floats
from ncmad.channel.model import Channel
from ncmad.coding.arguments import Whole, one_of, series
from ncmad.coding.block import Degrees
from ncmad.coding.channel_argument import ChannelLike, channel_of
from ncmad.coding.codefile import Code, code_for
from ncmad.errors import InputError
from ncmad.limits import DECODERS, DEFAULT_ETA
from ncmad.theory.lif import ChannelYields, Yields, point_of

# Steps of 0.0002 in -ln(1 - x), finer near zero, and coarser beyond any eta.
_DEPTHS = np.r_[
    0, np.geomspace(1e-9, 1e-3, 200), np.arange(1.2e-3, 7, 2e-4), np.arange(7, 21, 0.01)
]
_GRID = -np.expm1(-_DEPTHS)
_MAX_ROUNDS = 100_000
_STALLED = 1e-10


def demand(x: Floats, margin: Floats | float) -> Floats:
    """-ln(1 - x), or with a margin what keeps margin * sqrt(1 - x) of the block in the ripple.

    The margin fades in, so that a source may wait at zero until the others yield its packets.
    """
    ripple = margin * np.sqrt(1 - x) * -np.expm1(-4 * x / margin) if np.any(margin) else 0
    return -np.log1p(-np.minimum(x + ripple, 1 - 1e-15))


class Convergence:
    def __init__(
        self,
        yields: Yields,
        degrees: Sequence[Degrees],
        capacities: Floats,
        margin: Floats | float = 0,
    ) -> None:
        self._yields = yields
        self._degrees = np.array(sorted({degree for each in degrees for degree in each}))
        self._shares = np.array([[each.get(d, 0) for d in self._degrees] for each in degrees])
        slopes = np.zeros((len(degrees), len(_GRID)))
        for degree, shares in zip(self._degrees, self._shares.T, strict=True):
            slopes += np.outer(shares, degree * _GRID ** (degree - 1))
        demands = demand(_GRID, np.reshape(margin, (-1, 1)))
        needs = capacities[:, None] * demands / np.maximum(slopes, 1e-300)
        self._needs = np.maximum.accumulate(needs, axis=1)

    def step(self, point: Floats) -> Floats:
        """f_s(point) for each s."""
        known = (self._shares * point[:, None] ** self._degrees).sum(axis=1)
        reached = np.ones(len(point))
        for source, rate in enumerate(self._yields.values(known[None])[0].tolist()):
            needs = self._needs[source]
            if (cell := int(needs.searchsorted(max(rate, 0), "right"))) < len(needs):
                part = (rate - needs[cell - 1]) / (needs[cell] - needs[cell - 1])
                reached[source] = _GRID[cell - 1] + max(part, 0) * (_GRID[cell] - _GRID[cell - 1])
        return np.where(reached > _GRID[1], reached, 0)

    def rounds(self, enough: Floats | float = 2) -> Floats:
        """z[0], z[1], ... until they stall, or every source has reached `enough`."""
        points = [np.zeros(len(self._needs))]
        while len(points) < _MAX_ROUNDS and (points[-1] < enough).any():
            points.append(self.step(points[-1]))
            if (points[-1] - points[-2]).max() < _STALLED:
                break
        return np.array(points)


class Analysis:
    """What batched BP recovers with a code, as the block length grows. The code needs `rates`."""

    def __init__(
        self,
        channel: ChannelLike,
        code: Code,
        decoder: str = "bp-ge",
        iterations: Whole | None = None,
    ) -> None:
        self.channel = channel = channel_of(channel)
        self.code = code_for(channel.sources, code)
        self._decoder = one_of("decoder", decoder, DECODERS)
        if missing := [name for name in channel.sources if name not in self.code.rates]:
            raise InputError(f"the code has no rate for source {', '.join(missing)}")
        capacities = [
            rate / self.code.eta.get(name, DEFAULT_ETA) for name, rate in self.code.rates.items()
        ]
        self._yields = ChannelYields(channel, decoder, iterations)
        degrees = list(self.code.degrees.values())
        self._convergence = Convergence(self._yields, degrees, np.array(capacities))

    def _named(self, point: Floats) -> dict[str, float]:
        return dict(zip(self.channel.sources, point.tolist(), strict=True))

    @cached_property
    def rounds(self) -> Floats:
        """The theorem's z_s[i], with a row for each round i and a column for each source s."""
        return self._convergence.rounds()

    @property
    def recovered(self) -> dict[str, float]:
        """z*: the fraction of each source's input packets at which BP stops."""
        return self._named(self.rounds[-1])

    @property
    def is_lower_bound(self) -> bool:
        """Whether the decoder can recover more than z*.

        When the second stage stops before BP within the batch would, a packet that it yields may
        count as decoded and yield another. The theorem leaves that out, as it does inactivation.
        """
        complete = ChannelYields(self.channel, "bp-bp")
        return self._decoder == "inactivation" or self._yields.falls_short_of(complete)

    def f(self, point: Mapping[str, float]) -> dict[str, float]:
        """f_s for each s: how far it gets when the others stand at `point`."""
        return self._named(self._convergence.step(point_of(self.channel, "point", point)))

    def is_feasible(self, point: Mapping[str, float]) -> bool:
        return self._holds_at(point_of(self.channel, "point", point))

    def is_feasible_curve(self, corners: Sequence[Mapping[str, float]]) -> bool:
        """Whether every point is feasible on the straight lines through `corners`."""
        corners = series("corners", corners, "a list of points")
        points = [point_of(self.channel, "corners", corner) for corner in corners]
        for start, end in pairwise(list(points)):
            points.extend(np.linspace(start, end, 2 + int(1000 * np.abs(end - start).max())))
        return all(map(self._holds_at, points))

    def _holds_at(self, point: Floats) -> bool:
        return bool((point <= self._convergence.step(point) + 1e-9).all())


def largest_rates(
    channel: Channel, code: Code, ratio: Sequence[float], decoder: str, iterations: int | None
) -> dict[str, float]:
    """The largest rates in this ratio at which the code still recovers eta of every source."""
    code = code.for_sources(channel.sources)
    yields, degrees = ChannelYields(channel, decoder, iterations), list(code.degrees.values())
    etas = np.array([code.eta.get(name, DEFAULT_ETA) for name in channel.sources])
    shares = np.array(ratio) / sum(ratio)
    low, high = 0.0, channel.beta
    for _ in range(14):
        middle = (low + high) / 2
        limit = Convergence(yields, degrees, middle * shares / etas).rounds(etas)[-1]
        low, high = (middle, high) if (limit >= etas).all() else (low, middle)
    return dict(zip(channel.sources, (low * shares).tolist(), strict=True))
