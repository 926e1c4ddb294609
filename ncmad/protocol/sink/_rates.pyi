from typing import Self, final

from ncmad.arrays import Floats

@final
class Rates:
    """For each slot in which a source has an open block. All are positive."""

    sent: float
    heard: float
    clean: float
    """Its packets that their batch gives outright, with all others as interference."""
    share: float
    """Its part of the batches' ranks. The sources' parts add up to the sum rate."""
    observed: float
    """The slots that these rest on."""
    def with_share(self, share: float) -> Rates: ...

class RateSums:
    """A source that is not there, or more senders than sources, raises IndexError."""

    rank: float
    """The sum of the ranks in the tallies that were taken last."""
    def __new__(cls, tallies: Floats, guesses: list[list[float]], weight: float) -> Self:
        """`tallies` are the system's. Each source's guess is its heard, clean and share rates,
        and is worth `weight` observed slots."""

    def take_tallies(self) -> list[tuple[int, int, int]]:
        """Clears them. Gives each source that was in them, with its packets sent and heard."""

    def leave_out(self, source: int) -> None:
        """Drops a source from the tallies that were taken."""

    def observe(self, sending: list[int], slots: int) -> None:
        """Adds the tallies that were taken, over slots in which these sources had open blocks."""

    def rates(self, senders: int) -> list[Rates]: ...
    def sum_rate(self, sending: list[int]) -> float:
        """When only these sources send."""

    def fair_rates(self, sending: list[int]) -> dict[int, float]:
        """As equal as they can be, between each source's clean packets and all that are heard."""

    def cost(self, source: int) -> float:
        """The slots that one of its packets usually takes."""

    def heard(self, source: int) -> float:
        """The share of its packets that is usually heard."""
