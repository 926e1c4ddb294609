"""The degree distributions that transfers use when the user names none."""

from collections.abc import Sequence

from ncmad.arrays import Floats
from ncmad.coding.block import Degrees

_LONE = {1: 0.03, 2: 0.46, 3: 0.19, 4: 0.11, 5: 0.03, 10: 0.11, 11: 0.05, 40: 0.02}
_COUPLED = {1: 0.1, 2: 0.72, 3: 0.08, 13: 0.07, 26: 0.03}


def automatic_degrees(ranks: Floats, ks: Sequence[int], decoder: str) -> list[Degrees]:
    everyone = len(ranks) - 1
    clean = [ranks[-1] - ranks[everyone & ~(1 << source)] for source in range(len(ks))]
    return [_LONE if rate > 0.7 * ranks[1 << s] else _COUPLED for s, rate in enumerate(clean)]
