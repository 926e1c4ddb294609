"""Chooses block codes: for blocks that start together, or for one block of a stream."""

import math
from collections.abc import Sequence

import numpy as np

from ncmad.arrays import Counts, Floats
from ncmad.channel.model import Channel
from ncmad.coding.arguments import Whole, is_series, one_of, refusal, series, whole
from ncmad.coding.block import (
    BlockCode,
    Degrees,
    Weights,
    block_seed,
    check_edition,
    degree_weights,
)
from ncmad.coding.catalogue import Position, automatic_weights, weights_at
from ncmad.coding.channel_argument import ChannelLike, channel_of
from ncmad.coding.codefile import Code, code_for
from ncmad.coding.memory import check_memory
from ncmad.errors import InputError
from ncmad.limits import DECODERS, DEFAULT_DECODER, MAX_K

_MOST_INACTIVE = 4000  # of all sources, which leaves room within the limit on inactivations
# Edition 2 makes a block up to this length inactive throughout: it then needs no degrees, and its
# first K coded packets are the message. Its cost grows as K squared.
_LONGEST_SHORT_BLOCK = 16
_NO_WEIGHTS = ((1, 1),)
# Each halves the chance that LT packets are dependent. With ten, the field's 1/255 prevails.
_WEIGHTED_CHECKS = 10


def sparse_checks(k: int) -> int:
    return math.ceil(0.015 * k + math.sqrt(2 * k))


def dense_checks(k: int, edition: int) -> int:
    if edition == 1:
        # Each costs K / 2 additions. Only short blocks showed a longer tail with fewer than twelve.
        return 12 if k < 1000 else 4
    return _WEIGHTED_CHECKS


def always_inactive(k: int, sources: int, edition: int) -> int:
    """Low degrees repeat up to 2% of the equations, and each inactive packet saves one of those."""
    most = _MOST_INACTIVE // sources
    wanted = max(math.isqrt(k), min(k // 45, most))
    return wanted if edition == 1 else min(wanted, most)


def generation_codes(
    ranks: Floats,
    order: int,
    ks: Sequence[int],
    decoder: str,
    seeds: Sequence[int],
    degrees: Sequence[Degrees] | None = None,
    edition: int = 1,
) -> list[BlockCode]:
    """Codes for blocks of `ks` packets, on a channel with these mean ranks."""
    check_edition(edition)
    inactivates = decoder == "inactivation"
    kind = inactivates, edition
    longest_short = _LONGEST_SHORT_BLOCK if edition > 1 and inactivates and not degrees else 0
    if degrees:
        chosen = list(map(degree_weights, degrees))
    elif max(ks) <= longest_short:
        chosen = [_NO_WEIGHTS] * len(ks)
    else:
        chosen = automatic_weights(ranks, ks, order, inactivates, edition)
    return [
        _short_code(k, seed, order, edition)
        if k <= longest_short
        else _with_precode(k, weights, seed, order, len(ks), *kind)
        for k, seed, weights in zip(ks, seeds, chosen, strict=True)
    ]


def stream_code(
    k: int,
    seed: int,
    order: int,
    decoder: str,
    edition: int,
    position: Position,
    sources: int,
    weights: Weights = (),
) -> BlockCode:
    """The code for one block of a source that shares the channel with `sources` - 1 others."""
    inactivates = decoder == "inactivation"
    if not weights and k <= _LONGEST_SHORT_BLOCK and inactivates and edition > 1:
        return _short_code(k, seed, order, edition)
    kind = inactivates, edition
    weights = weights or weights_at(k, position, sources, sources * k, order, *kind)
    return _with_precode(k, weights, seed, order, sources, *kind)


def _short_code(k: int, seed: int, order: int, edition: int) -> BlockCode:
    """It is inactive throughout."""
    dense = _WEIGHTED_CHECKS
    return BlockCode(k, _NO_WEIGHTS, seed, order, 0, dense, k + dense, edition)


def _with_precode(
    k: int,
    weights: Weights,
    seed: int,
    order: int,
    sources: int,
    inactivates: bool,
    edition: int,
) -> BlockCode:
    dense = dense_checks(k, edition) if inactivates else 0
    inactive = dense + always_inactive(k, sources, edition) if inactivates else 0
    return BlockCode(k, weights, seed, order, sparse_checks(k), dense, inactive, edition)


def block_sizes(channel: Channel, k: object) -> list[int]:
    if type(k) is int or not is_series(k):
        return [whole("k", k, 1, MAX_K)] * len(channel.sources)
    rule = f"one number, or one for each of {len(channel.sources)} sources"
    ks = [whole("k", size, 1, MAX_K) for size in series("k", k, rule)]
    if len(ks) != len(channel.sources):
        raise refusal("k", rule, ks)
    return ks


def block_codes(
    channel: ChannelLike,
    k: Whole | Sequence[Whole] | Counts,
    decoder: str = DEFAULT_DECODER,
    code: Code | None = None,
    block: Whole = 0,
    edition: Whole = 1,
) -> list[BlockCode]:
    """A code for each source's block of `k` packets, suited to the channel and the decoder.

    `code` overrides the degree distributions. Each value of `block` gives other graphs.
    `edition` 2 needs fewer slots with the inactivation decoder; both ends must use the same.
    """
    channel, edition = channel_of(channel), check_edition(edition)
    ks, decoder = block_sizes(channel, k), one_of("decoder", decoder, DECODERS)
    # Its text is hashed, so 1.0 and True would be other blocks than 1.
    if isinstance(block, bool) or not isinstance(block, int | np.integer | str):
        raise refusal("block", "an integer", block)
    check_decodable(channel, decoder)
    if decoder == "inactivation":
        check_memory(ks, channel.field)
    degrees = None if code is None else list(code_for(channel.sources, code).degrees.values())
    seeds = [block_seed(source, block) for source in range(len(ks))]
    return generation_codes(channel.mean_ranks, channel.field, ks, decoder, seeds, degrees, edition)


def check_decodable(channel: Channel, decoder: str) -> None:
    """Refuses a channel on which the decoder can never recover some source."""
    columns = {column for matrix, _ in channel.weighted() for column in matrix}
    for source, name in enumerate(channel.sources):
        if not any(column[source] for column in columns):
            raise InputError(f"source {name} can never be decoded: no outcome involves it")
    if decoder == "inactivation":
        return
    known, grown = 0, True
    while grown:
        before, known = known, known | _yielded(channel, known, decoder)
        grown = known != before
    if stuck := [name for s, name in enumerate(channel.sources) if not known >> s & 1]:
        raise InputError(
            f"{decoder} can never decode source {', '.join(stuck)}: no outcome ever yields a clean "
            "packet of it to start from; the inactivation decoder needs none"
        )


def _yielded(channel: Channel, known: int, decoder: str) -> int:
    """The sources of which some outcome gives a clean packet, once `known` are decoded."""
    rest = (len(channel.mean_ranks) - 1) & ~known
    found = 0
    for source in range(len(channel.sources)):
        if decoder == "bp-ge":
            gain = channel.mean_ranks[rest] - channel.mean_ranks[rest & ~(1 << source)]
            found |= bool(gain > 1e-13) << source
    for matrix, _ in channel.weighted():
        for column in matrix:
            unknown = rest & sum(1 << s for s, coefficient in enumerate(column) if coefficient)
            found |= unknown if unknown.bit_count() == 1 else 0
    return found
