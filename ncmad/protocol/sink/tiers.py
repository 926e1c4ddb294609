"""Orders backlogged sources by their max-min fair rates, for the sake of the weaker ones.

A weak source reaches its fair rate only if the stronger ones are cancelled from its batches. Were
it to go on sending a block until that is decoded, it would pay for theirs. So equations count for
the weaker sources first, and each tier is planned by itself: a block that has its own equations
waits for the stronger sources' blocks, while its source goes on to the next.
"""

from ncmad.protocol.sink._rates import Rates
from ncmad.protocol.sink.estimate import UNEQUAL_BELOW, ChannelEstimate

_REVIEW_SLOTS = 512  # the estimate moves little within these


class Tiers:
    def __init__(self, estimate: ChannelEstimate) -> None:
        self._estimate = estimate
        self._sending: list[int] = []
        self._reviewed_at = 0
        self.sources: list[list[int]] = []
        """The strongest tier first."""
        self.rates: list[Rates] = []
        """With each source's fair rate as its share."""

    def review(self, sending: list[int], slot: int) -> bool:
        """Says whether they have been worked out anew."""
        if sending == self._sending and slot < self._reviewed_at + _REVIEW_SLOTS:
            return False
        self._sending, self._reviewed_at, self.sources = sending, slot, []
        if len(sending) < 2:
            return True
        fair = self._estimate.fair_rates(sending)
        for source in sorted(fair, key=fair.__getitem__, reverse=True):
            if not self.sources or fair[source] < UNEQUAL_BELOW * fair[self.sources[-1][-1]]:
                self.sources.append([])
            self.sources[-1].append(source)
        rates = enumerate(self._estimate.rates(len(sending)))
        self.rates = [each.with_share(fair.get(source, each.share)) for source, each in rates]
        return True
