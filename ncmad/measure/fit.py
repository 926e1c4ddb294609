"""Tests whether a user's code suits a block length. The theorem holds only for endless blocks."""

import math
from collections.abc import Sequence
from contextlib import suppress
from statistics import fmean

from ncmad.channel.model import Channel
from ncmad.channel.reacting import Reacting
from ncmad.coding.choice import block_codes
from ncmad.coding.codefile import Code
from ncmad.coding.joint import JointDecoder
from ncmad.errors import InputError
from ncmad.limits import NEWEST_EDITION
from ncmad.medium.drawn import medium_of
from ncmad.medium.interface import Transmission

_TOLERATED = 1.2  # times the slots of the automatic codes
_TIMEOUT_FACTOR, _STEPS_TO_THE_BOUND = 2, 25
# These keep the trials to about a second. Longer blocks are tried at the length that fits.
_MOST_PACKETS, _MOST_PACKETS_INACTIVATING, _MOST_RANKS = 1 << 16, 1 << 13, 1 << 16
_PACKETS_IN_ALL, _LEAST_TRIALS, _MOST_TRIALS = 20_000, 3, 40
_SINGLES_TO_START = 3  # with this mean, one block in twenty has none


def late_start(code: Code, k: int, decoder: str) -> str | None:
    """A warning if plain BP often has no packet of degree 1 to start from. It needs no channel."""
    if decoder == "inactivation":
        return None
    for name, degrees in code.degrees.items():
        slots = k / (code.rates.get(name) or 1 / len(code.degrees))
        if degrees.get(1, 0) * slots < _SINGLES_TO_START:
            return (
                f"the code gives {name} too few packets of degree 1 for {decoder} to start on "
                f"blocks of {k} packets; design it for your block length, with `ncmad design -k`"
            )
    return None


def _slots(channel: Channel, code: Code | None, ks: list[int], decoder: str, trials: int) -> float:
    """The mean number of slots that decoding takes, with slow trials cut short."""
    needed = []
    if isinstance(channel, Reacting):  # its g(H) while all send is near enough, and quick
        channel = channel.fixed()
    for trial in range(trials):
        codes = block_codes(channel, ks, decoder, code, trial, NEWEST_EDITION)
        joint, medium = JointDecoder(codes, decoder), medium_of(channel, trial, (trial, trials))
        bound = medium.bound_slots(ks)
        slots, step = 0, bound
        while not joint.done and slots < _TIMEOUT_FACTOR * bound:
            joint.receive(medium.carry(slots, Transmission(slots, step, range(len(ks)))))
            joint.solve()
            slots, step = slots + step, math.ceil(bound / _STEPS_TO_THE_BOUND)
        needed.append(slots)
    return fmean(needed)


def _trial_warning(channel: Channel, code: Code, ks: Sequence[int], decoder: str) -> str | None:
    most = _MOST_PACKETS_INACTIVATING if decoder == "inactivation" else _MOST_PACKETS
    tried = [math.ceil(k * min(1, most / sum(ks))) for k in ks]
    trials = max(_LEAST_TRIALS, min(_PACKETS_IN_ALL // sum(tried), _MOST_TRIALS))
    given, automatic = (_slots(channel, each, tried, decoder, trials) for each in (code, None))
    if given <= _TOLERATED * automatic:
        return None
    ratio = f" --ratio {':'.join(str(k // math.gcd(*ks)) for k in ks)}" * (len(ks) > 1)
    return (
        f"the code suits this block length badly: in {trials} trials at K = {max(tried)}, "
        f"{decoder} took at least {given / automatic - 1:.0%} more slots than without --code; "
        f"design it with `ncmad design -k {min(ks)}{ratio}`"
    )


def poor_fit(channel: Channel | None, code: Code, ks: Sequence[int], decoder: str) -> str | None:
    """A warning if the code serves blocks of `ks` packets much worse than the automatic ones do."""
    if channel is not None and len(channel.weighted()) << len(channel.sources) <= _MOST_RANKS:
        with suppress(InputError):  # a sink's channel is a guess, and may not fit the code
            return _trial_warning(channel, code, ks, decoder)
    return late_start(code, min(ks), decoder)
