"""Which sources share their slots.

A slot waits for the packets of all who send in it, so they move at the pace of the slowest link. A
source whose link would hold the others back gets slots, and a window, of its own.
"""

import math
from collections.abc import Iterable

from ncmad.protocol.sink.stream import COMMON, Stream

# Sharing slots with an equal costs a source about a third of its goodput on the paper's channels.
# Below this share of the fastest link, it would cost over half.
_APART_BELOW, _TOGETHER_ABOVE = 0.72, 0.85
# Estimates are noisy on lossy links, so a smaller difference must last.
_CLEARLY_BELOW, _LASTING, _REJOIN_AFTER = 0.35, 1.5, 2.0


def regroup(streams: Iterable[Stream], clock_rate: float, now: float) -> None:
    """Sets each stream's cohort. `clock_rate` is the bytes a second that a slot clock can use."""
    busy = [stream for stream in streams if stream.is_responsive(now) and stream.has_work]
    fastest = min(max((stream.limit.rate or math.inf for stream in busy), default=0), clock_rate)
    for stream in busy:
        rate, saturated = stream.limit
        if saturated:
            stream.saturated_at = now
        if not 0 < rate < _APART_BELOW * fastest:
            stream.kept_up_at = now
        behind = 0 < rate < _CLEARLY_BELOW * fastest or now > stream.kept_up_at + _LASTING
        if saturated and behind:
            stream.cohort = stream.index
        elif (
            not rate
            or now > stream.saturated_at + _REJOIN_AFTER
            or (rate > _TOGETHER_ABOVE * fastest and len(busy) > 1)
        ):
            stream.cohort = COMMON
