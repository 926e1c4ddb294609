from collections.abc import Callable, Container

from ncmad.protocol.sink._rates import Rates

def forecast(
    lacks: dict[int, list[tuple[float, float, float]]],
    rates_of: Callable[[int], list[Rates]],
    rank_variance: float,
    backlogged: Container[int],
    horizon: float,
) -> list[list[tuple[int, int, float, float]]]:
    """The blocks that start within `horizon` slots, in groups that end together.

    `lacks` has the equations that each source's blocks lack, by three counts: with older blocks
    known and newer ones as interference, which add up over blocks; with all other blocks as
    interference; and with all others known. `rates_of` takes the number of senders, and
    `rank_variance` is over the mean rank. The forecast ends where a `backlogged` source has yet to
    announce its next block.

    A block is given as its source, its place in `lacks`, its mean slots and their deviation.
    """
