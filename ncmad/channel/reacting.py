"""Channels that depend on the set of senders: one source's silence helps the others.

As a `Channel`, each is its g(H) while all sources send.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ncmad.arrays import Floats
from ncmad.channel.matrix import Matrix, all_sets, format_set, parse_columns
from ncmad.channel.model import Channel, Origin
from ncmad.errors import InputError
from ncmad.limits import MAX_FADING_SOURCES
from ncmad.parsing import blaming


class Reacting(Channel, ABC):
    @abstractmethod
    def when(self, senders: int) -> Channel:
        """g(H) while only this set of sources sends."""

    def fixed(self) -> Channel:
        """Its g(H) as a bare table, on which silence changes nothing for the others."""
        return self.when((1 << len(self.sources)) - 1)


class Fitted(Reacting, ABC):
    """It has to be run, so its g(H) is fitted at first use, and its slots cannot be looked up."""

    @cached_property
    def _matrices(self) -> tuple[Matrix, ...]:  # type: ignore[override]
        return tuple(matrix for matrix, _ in self.fixed().weighted())

    @cached_property
    def _probabilities(self) -> Floats:
        return np.array(list(self.fixed().outcomes.values()))


class SenderTables(Reacting):
    """A g(H) for each set of senders. `only` has the outcomes of each but the set of all."""

    def __init__(
        self,
        sources: Sequence[str],
        outcomes: Mapping[str, float | str],
        only: Mapping[str, Mapping[str, float | str]],
        field: int = 2,
    ) -> None:
        super().__init__(sources, outcomes, field)
        if len(self.sources) > MAX_FADING_SOURCES:
            raise InputError(
                f"[only] takes up to {MAX_FADING_SOURCES} sources, not {len(self.sources)}"
            )
        everyone = (1 << len(self.sources)) - 1
        self._tables: dict[int, Channel] = {0: Channel(self.sources, {"none": 1}, self.field)}
        for name, table in only.items():
            with blaming(f'[only."{name}"]'):
                if (senders := self._set_of(name)) == everyone:
                    raise InputError("that is all sources, whose table is [outcomes]")
                if senders in self._tables:
                    raise InputError("is given twice")
                self._tables[senders] = self._checked(senders, table)
        self._tables[everyone] = Channel(self.sources, outcomes, self.field)
        if missing := set(range(everyone)) - set(self._tables):
            name = format_set(min(missing), self.sources)
            raise InputError(f'[only."{name}"] is missing; each set of senders needs a table')

    def _set_of(self, name: str) -> int:
        columns = parse_columns(name, self.sources, 2)
        if not (senders := sum({1 << s for column in columns for s, c in enumerate(column) if c})):
            raise InputError('must name sources, as in "A" or "A+B"')
        return senders

    def _checked(self, senders: int, table: Mapping[str, float | str]) -> Channel:
        channel = Channel(self.sources, table, self.field)
        for source, name in enumerate(self.sources):
            if channel.mean_ranks[1 << source & ~senders]:
                raise InputError(f"an outcome involves {name}, which is silent")
        return channel

    def when(self, senders: int) -> Channel:
        return self._tables[senders]

    def fixed(self) -> Channel:
        table, (samples, uncoupled) = copy.copy(super().fixed()), self.origin
        uncoupled = uncoupled.fixed() if isinstance(uncoupled, Reacting) else uncoupled
        table.origin = Origin(samples, uncoupled)
        return table

    @property
    def only(self) -> dict[str, dict[str, float]]:
        sets = sorted(range(1, len(self._tables) - 1), key=int.bit_count)
        return {format_set(each, self.sources): self.when(each).outcomes for each in sets}

    def equal_share(self) -> float:
        """The largest rate that all sources can have at once, if the sets of senders take turns."""
        from scipy.optimize import linprog

        sets = all_sets(len(self.sources))[1:]
        ranks: Floats = np.array([self.when(senders).mean_ranks[1:] for senders in sets.tolist()])
        # The fewest slots, among the sets of senders, that carry one packet of each source.
        least = linprog(np.ones(len(sets)), -ranks.T, -np.bitwise_count(sets).astype(float))
        return 1 / least.fun if least.success and least.fun else 0.0
