"""Chooses the block codes of a generation."""

import math
from collections.abc import Sequence

from ncmad.arrays import Floats
from ncmad.channel.model import Channel
from ncmad.coding.block import BlockCode, Degrees, block_seed, check_edition, degree_weights
from ncmad.coding.catalogue import automatic_weights
from ncmad.coding.codefile import Code
from ncmad.errors import InputError
from ncmad.limits import DECODERS, DEFAULT_DECODER, MAX_K
from ncmad.parsing import match_name

_MOST_INACTIVE = 4000  # of all sources, which leaves room within the limit on inactivations
# Edition 2 makes a block up to this length inactive throughout: it then needs no degrees, and its
# first K coded packets are the message. Its cost grows as K squared.
_LONGEST_SHORT_BLOCK = 16
_NO_WEIGHTS = ((1, 1),)


def sparse_checks(k: int) -> int:
    return math.ceil(0.015 * k + math.sqrt(2 * k))


def dense_checks(k: int, edition: int) -> int:
    if edition == 1:
        # Each costs K / 2 additions. Only short blocks showed a longer tail with fewer than twelve.
        return 12 if k < 1000 else 4
    # Each halves the chance that LT packets are dependent. With ten, the field's 1/255 prevails.
    return 10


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
    longest_short = _LONGEST_SHORT_BLOCK if edition > 1 and inactivates and not degrees else 0
    if degrees:
        chosen = list(map(degree_weights, degrees))
    elif max(ks) <= longest_short:
        chosen = [_NO_WEIGHTS] * len(ks)
    else:
        chosen = automatic_weights(ranks, ks, inactivates, edition)
    codes = []
    for k, seed, weights in zip(ks, seeds, chosen, strict=True):
        sparse, dense, inactive = sparse_checks(k), 0, 0
        if inactivates:
            dense = dense_checks(k, edition)
            inactive = dense + always_inactive(k, len(ks), edition)
        if k <= longest_short:
            weights, sparse, inactive = _NO_WEIGHTS, 0, k + dense
        codes.append(BlockCode(k, weights, seed, order, sparse, dense, inactive, edition))
    return codes


def block_sizes(channel: Channel, k: int | Sequence[int]) -> list[int]:
    ks = list(k) if isinstance(k, Sequence) else [k] * len(channel.sources)
    if len(ks) != len(channel.sources) or not all(1 <= size <= MAX_K for size in ks):
        raise InputError(
            f"k must be from 1 to {MAX_K}, once or for each of {len(channel.sources)} sources, "
            f"not {k}"
        )
    return ks


def block_codes(
    channel: Channel,
    k: int | Sequence[int],
    decoder: str = DEFAULT_DECODER,
    code: Code | None = None,
    block: int = 0,
    edition: int = 1,
) -> list[BlockCode]:
    """A code for each source's block of `k` packets, suited to the channel and the decoder.

    `code` overrides the degree distributions. Each value of `block` gives other graphs.
    `edition` 2 needs fewer slots with the inactivation decoder; both ends must use the same.
    """
    ks, decoder = block_sizes(channel, k), match_name(decoder, DECODERS, "decoder")
    check_decodable(channel, decoder)
    degrees = None if code is None else list(code.for_sources(channel.sources).degrees.values())
    seeds = [block_seed(source, block) for source in range(len(ks))]
    return generation_codes(channel.mean_ranks, channel.field, ks, decoder, seeds, degrees, edition)


def check_decodable(channel: Channel, decoder: str) -> None:
    """Refuses a channel on which the decoder can never recover some source."""
    for source, name in enumerate(channel.sources):
        if not channel.mean_ranks[1 << source]:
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
