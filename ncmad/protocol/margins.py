"""How many slots to plan for a block, when it takes a while to hear whether they were enough.

Too few cost a round trip, and too many cost the channel. A message is given a little more than it
should need. A block of a long backlog is given less, since the next one fills the round trip.
"""

import math

_LONGEST_MESSAGE_BLOCK = 64  # packets; beyond it, a few spare slots buy little of a block's delay
_MESSAGE_DEVIATIONS = 1.0  # leave about one message in six to wait for a round trip
_LAG_SHARE = 1 / 8  # spare slots are worth at most this share of the wait that they may save
_BULK_DEVIATIONS = 2.0  # leave a spare slot in about one plan of forty
_BOLDER_PER_BLOCK = 0.5  # deviations for each later block in its slots, lest the window fill up
_LEAST_CAUTION = 3  # slots; holding back fewer is not worth another round trip
_LEAST_RESERVE = 2  # packets
_RESERVE_DEVIATIONS = 1.5


def is_bulk(k: int, largest_k: int) -> bool:
    return k > _LONGEST_MESSAGE_BLOCK or k >= largest_k


def planned_slots(mean: float, deviation: float, lag: float, bulk: bool, later: int = 0) -> int:
    """`lag` is in slots, and `later` counts the source's blocks that have started since."""
    if bulk:
        margin = max((later * _BOLDER_PER_BLOCK - _BULK_DEVIATIONS) * deviation, -mean / 2)
        margin = 0 if -_LEAST_CAUTION < margin < 0 else min(margin, deviation)
    else:
        margin = min(_MESSAGE_DEVIATIONS * deviation, _LAG_SHARE * lag)
    return max(1, round(mean + margin))


def reserve(planned: int) -> int:
    """The packets that the phy should hold beyond a plan, so that it can follow a longer one."""
    return _LEAST_RESERVE + int(_RESERVE_DEVIATIONS * math.sqrt(planned))
