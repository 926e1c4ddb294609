"""A user's own policy: its public interface, and the checks at the boundary."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

import numpy as np

from ncmad.access.policy import Policy
from ncmad.arrays import Counts
from ncmad.channel.matrix import Matrix
from ncmad.coding.arguments import refusal
from ncmad.errors import InputError, call_users_code

_RANDOM_STREAM = 7  # keeps its draws apart from the channel's and the messages'
# Without a clock, empty slots take no time, so no timeout would end a policy that never sends.
_MOST_EMPTY_SLOTS = 100_000


class AccessPolicy(Protocol):
    """Decides who sends in each slot. Any object with `choose` will do.

    It may also have a method `observe(slot, senders, received)`, which hears of each slot after it
    has run. `senders` is a tuple of names. `received` is a list of the slot's output packets, each
    a dict from the names in it to their coefficients: `[{"A": 1, "B": 1}]` is the sum A+B.
    """

    def choose(
        self, slot: int, waiting: Mapping[str, int], random: np.random.Generator, /
    ) -> Iterable[str]:
        """The names of those among `waiting` that send in this slot.

        `waiting` has each source that could, with its message packets that are not yet decoded.
        `random` follows from the seed, and differs from trial to trial.
        """


class OwnPolicy(Policy):
    horizon = 1

    def __init__(self, given: AccessPolicy, sources: Sequence[str], seed: int) -> None:
        self._given, self._names = given, sources
        self._observe = getattr(given, "observe", None)
        self.learns = self._observe is not None
        self._random = np.random.default_rng([seed, _RANDOM_STREAM])
        self._empty_slots = 0

    def choose(self, first: int, count: int, waiting: Mapping[int, int]) -> Counts:
        bits = {self._names[source]: 1 << source for source in waiting}
        named = {self._names[source]: packets for source, packets in waiting.items()}
        chosen = call_users_code(
            "the access policy's choose", first, self._given.choose, first, named, self._random
        )
        subject, senders = f"the access policy's choice for slot {first}", 0
        if isinstance(chosen, str | bytes) or not np.iterable(chosen):
            raise refusal(subject, f"a list of names, such as [{next(iter(bits))!r}] or []", chosen)
        # A generator runs the user's code only now.
        for name in call_users_code("the access policy's choose", first, list, chosen):
            if not isinstance(name, str) or name not in bits:
                raise refusal(subject, f"among the waiting sources {', '.join(bits)}", name)
            senders |= bits[name]
        self._empty_slots = 0 if senders else self._empty_slots + 1
        if self._empty_slots >= _MOST_EMPTY_SLOTS:
            raise InputError(f"the access policy let nobody send in {_MOST_EMPTY_SLOTS:,} slots")
        return np.array([senders])

    def observe(self, first: int, senders: Counts, matrices: Sequence[Matrix]) -> None:
        assert self._observe
        for slot, (mask, matrix) in enumerate(zip(senders.tolist(), matrices, strict=True), first):
            names = tuple(name for source, name in enumerate(self._names) if mask >> source & 1)
            received = [
                {name: factor for name, factor in zip(self._names, column, strict=True) if factor}
                for column in matrix
            ]
            call_users_code(
                "the access policy's observe", slot, self._observe, slot, names, received
            )
