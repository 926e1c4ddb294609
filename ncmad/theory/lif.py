"""Local information functions: which coded packets must be known for a batch to yield another.

The paper's gamma_s(H) is a family of sets S of other sources. Here it is a row of flags over all
masks, with bit s ignored. Gamma_s(H, y) is the chance that the known set is in the family, when the
packet of each source r is known with probability y_r.
"""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from ncmad.arrays import Flags, Floats
from ncmad.channel.matrix import Matrix, all_sets, parse_matrix, subset_ranks
from ncmad.channel.model import Channel
from ncmad.coding.arguments import Whole, by_source, one_of, text, whole
from ncmad.coding.channel_argument import ChannelLike, channel_of
from ncmad.errors import InputError
from ncmad.limits import DECODERS, MAX_ANALYSED_SOURCES
from ncmad.parsing import blaming


def analysed_decoder(channel: Channel, decoder: str, iterations: Whole | None = None) -> str:
    """The BP that the decoder runs. Inactivation starts as bp-ge, and goes on where that stops."""
    if len(channel.sources) > MAX_ANALYSED_SOURCES:
        raise InputError(
            f"analysis and design take up to {MAX_ANALYSED_SOURCES} sources, "
            f"not {len(channel.sources)}"
        )
    decoder = one_of("decoder", decoder, DECODERS)
    if iterations is not None and (whole("iterations", iterations) < 1 or decoder != "bp-bp"):
        raise InputError("iterations must be 1 or more, and apply only to the decoder bp-bp")
    return "bp-ge" if decoder == "inactivation" else decoder


def _solvable(matrix: Matrix, channel: Channel, decoder: str, iterations: Whole | None) -> Flags:
    sources = len(channel.sources)
    own = 1 << np.arange(sources)[:, None]
    known = all_sets(sources) & ~own
    if decoder == "bp-ge":
        ranks, unknown = subset_ranks(matrix, sources, channel.field), (1 << sources) - 1 & ~known
        return np.asarray(ranks[unknown] > ranks[unknown & ~own])
    supports = [sum(1 << s for s, c in enumerate(column) if c) for column in matrix]
    for _ in range(1 if decoder == "bp-sub" else min(int(iterations or sources), sources)):
        before = known
        for support in supports:
            left = support & ~before
            known = known | np.where(left & (left - 1), 0, left)
    return np.asarray(known & own, bool)


def set_chances(known: Floats) -> Floats:
    """For each row of per-source probabilities, the chance of every known set."""
    chances = np.ones((len(known), 1))
    for chance in known.T[:, :, None]:
        chances = np.concatenate([chances * (1 - chance), chances * chance], axis=1)
    return chances


class Yields(Protocol):
    """The clean packets per slot that each source gets, given how much of each is known."""

    sources: int

    def values(self, known: Floats) -> Floats:
        """[point, s], from known[point, r]."""

    def slopes(self, known: Floats) -> Floats:
        """[point, s, r]: the derivative of values[point, s] by known[point, r]."""


class ChannelYields:
    """The sum over H of g(H) Gamma_s(H, y)."""

    def __init__(self, channel: Channel, decoder: str, iterations: Whole | None = None) -> None:
        decoder = analysed_decoder(channel, decoder, iterations)
        self.sources = len(channel.sources)
        self._table: Floats = np.zeros((self.sources, 1 << self.sources))
        for matrix, weight in channel.weighted():
            self._table += weight * _solvable(matrix, channel, decoder, iterations)
        sets, bits = all_sets(self.sources), 1 << np.arange(self.sources)[:, None]
        self._differences = self._table[:, sets | bits] - self._table[:, sets & ~bits]

    def falls_short_of(self, other: "ChannelYields") -> bool:
        return bool((self._table < other._table - 1e-12).any())  # noqa: SLF001

    def values(self, known: Floats) -> Floats:
        return set_chances(known) @ self._table.T

    def slopes(self, known: Floats) -> Floats:
        return np.tensordot(set_chances(known), self._differences, (1, 2))


def _outcome_flags(channel: Channel, outcome: str, decoder: str, iterations: Whole | None) -> Flags:
    outcome = text("outcome", outcome)
    with blaming(f"outcome {outcome!r}"):
        matrix = parse_matrix(outcome, channel.sources, channel.field)
    return _solvable(matrix, channel, analysed_decoder(channel, decoder, iterations), iterations)


def local_information(
    channel: ChannelLike, outcome: str, decoder: str = "bp-ge", iterations: Whole | None = None
) -> dict[str, set[frozenset[str]]]:
    """For each source, the sets of others whose packets let the decoder solve for its own."""
    channel = channel_of(channel)
    flags = _outcome_flags(channel, outcome, decoder, iterations)
    return {
        name: {
            frozenset(other for r, other in enumerate(channel.sources) if mask >> r & 1)
            for mask in np.flatnonzero(flags[s]).tolist()
            if not mask >> s & 1
        }
        for s, name in enumerate(channel.sources)
    }


def point_of(channel: Channel, argument: str, fractions: Mapping[str, float]) -> Floats:
    """A fraction for each source, in the channel's order. Those left out are zero."""
    named = by_source(argument, fractions, channel.sources, 0, 1)
    return np.array([named.get(name, 0) for name in channel.sources], float)


def gamma(
    channel: ChannelLike,
    outcome: str,
    known: Mapping[str, float],
    decoder: str = "bp-ge",
    iterations: Whole | None = None,
) -> dict[str, float]:
    """The paper's Gamma_s(H, y) for each source s, with y = `known`."""
    channel = channel_of(channel)
    chances = set_chances(point_of(channel, "known", known)[None])[0]
    values = _outcome_flags(channel, outcome, decoder, iterations) @ chances
    return dict(zip(channel.sources, values.tolist(), strict=True))
