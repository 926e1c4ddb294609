"""A user's own channel: its public interface, the checks at the boundary, and its fitted g(H).

Its memory is in `states`, which cannot see who sends, and `decode` has none. So a slot can be run
again with other senders, as the simulator does, and the object needs no copying between trials.
"""

import copy
import math
import pickle
import reprlib
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import count, islice, zip_longest
from typing import Any, Protocol

import numpy as np

from ncmad.channel.matrix import Matrix, parse_columns, without_redundant
from ncmad.channel.model import check_field, check_source_names
from ncmad.channel.reacting import Fitted
from ncmad.channel.trace import Trace
from ncmad.errors import InputError, call_users_code
from ncmad.parsing import blaming

_RUN_STREAM, _FIT_STREAM = 8, 9  # keep their draws apart from each other's and a seed's others
_FIT_SLOTS = 10_000  # about 20 ms, for a simple channel
_MOST_FIT_SLOTS = 100_000  # while some sender has not got through
_MOST_OUTCOMES = 1000  # a fit ends there, since its table goes into records
_MOST_RANKS = 1 << 23  # and sooner with many sources, since each outcome has a rank for every set
_REPEATED_SLOTS = 500  # are run twice, to see that they follow from the seed
_ENDED = object()
_OUTCOME_RULE = 'it must be a text such as "A+B" or "none", a list of such packets, or a matrix'


class ChannelModel(Protocol):
    """Any object with these will do. It may also have a `field`, which is otherwise 2."""

    @property
    def sources(self) -> Sequence[str]: ...

    def states(self, random: np.random.Generator, /) -> Iterable[Any]:
        """The channel's state in each slot, from slot 0 on. Every call starts afresh."""

    def decode(self, state: Any, senders: tuple[str, ...], /) -> object:
        """The outcome of a slot in this state, if just these sources send."""


@lru_cache(maxsize=1 << 12)
def _names(senders: int, sources: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for source, name in enumerate(sources) if senders >> source & 1)


def _involved(matrix: Iterable[bytes]) -> int:
    return sum({1 << source for column in matrix for source, c in enumerate(column) if c})


def _matrix(outcome: object, senders: int, sources: tuple[str, ...], field: int) -> Matrix:
    columns = parse_columns(outcome, sources, field)
    if silent := _involved(columns) & ~senders:
        raise InputError(f"it involves {_names(silent, sources)[0]}, which is silent")
    return without_redundant(columns, field)


_matrix_of_text = lru_cache(maxsize=1 << 14)(_matrix)


def _checked(outcome: object, senders: int, sources: tuple[str, ...], field: int) -> Matrix:
    if isinstance(outcome, np.ndarray) and outcome.dtype.kind == "U":
        outcome = outcome.tolist()
    if isinstance(outcome, list | tuple | set) and all(isinstance(p, str) for p in outcome):
        outcome = ",".join(sorted(outcome) if isinstance(outcome, set) else outcome)
    if isinstance(outcome, str):
        return _matrix_of_text(outcome or "none", senders, sources, field)
    if not isinstance(outcome, list | tuple | np.ndarray):
        raise InputError(_OUTCOME_RULE)
    # A flat list might be one coupled packet, or say which clean ones got through.
    if not (np.iterable(outcome) and all(map(np.iterable, outcome))):
        raise InputError(f"{_OUTCOME_RULE} with a row for each source and a column for each packet")
    return _matrix(outcome, senders, sources, field)


class Realisation:
    """One run of the channel. Going back to an earlier slot starts it again."""

    def __init__(self, channel: "OwnChannel", seed: int, stream: int = _RUN_STREAM) -> None:
        self._channel, self._entropy = channel, np.random.SeedSequence(seed, spawn_key=(stream,))
        self._states: Iterator[Any] | None = None
        self._slot, self._state = -1, _ENDED

    def _start(self) -> Iterator[Any]:
        # A SeedSequence counts the generators that were spawned from it, so each start has a copy.
        random = np.random.default_rng(copy.copy(self._entropy))
        states = call_users_code("the channel's states", 0, self._channel.model.states, random)
        if not isinstance(states, Iterable):
            shown = reprlib.repr(states)
            raise InputError(f"the channel's states must yield each slot's, but returned {shown}")
        started: Iterator[Any] = call_users_code("the channel's states", 0, iter, states)
        return started

    def reaches(self, slot: int) -> bool:
        """Moves on to this slot, unless the states end before it."""
        if self._states is None or slot < self._slot:
            self._states, self._slot = self._start(), -1
        while self._slot < slot:
            self._state = call_users_code(
                "the channel's states", self._slot + 1, next, self._states, _ENDED
            )
            if self._state is _ENDED:
                return False
            self._slot += 1
        return True

    def matrix(self, slot: int, senders: int) -> Matrix:
        if not senders:
            return ()
        if not self.reaches(slot):
            raise InputError(
                f"the channel's states ended before slot {self._slot + 1}; they must go on for as "
                "long as the run does"
            )
        channel = self._channel
        names = _names(senders, channel.sources)
        outcome = call_users_code(
            "the channel's decode", slot, channel.model.decode, self._state, names
        )
        try:
            return _checked(outcome, senders, channel.sources, channel.field)
        except InputError as error:
            shown = reprlib.repr(outcome.tolist() if isinstance(outcome, np.ndarray) else outcome)
            raise InputError(
                f"the channel's decode returned {shown} in slot {slot}, for the senders "
                f"{', '.join(names)}: {error}"
            ) from None


class OwnChannel(Fitted):
    def __init__(self, model: ChannelModel, longest_outage: float = math.inf) -> None:
        """A run fails once a source has lost `longest_outage` packets in a row."""
        with blaming("channel"):
            _check_methods(model)
            self.sources = check_source_names(getattr(model, "sources", None))
            self.field = check_field(getattr(model, "field", 2))
        self.model, self.longest_outage = model, longest_outage
        self._fits: dict[int, Trace] = {}
        self._check_repeatable()

    def __repr__(self) -> str:
        return f"<channel: {type(self.model).__name__}>"

    def __getstate__(self) -> dict[str, Any]:
        """A worker unpickles the model at first use, since a failure before that would kill it."""
        state = vars(self).copy()
        if "model" in state:
            try:
                state["_pickled"] = pickle.dumps(state.pop("model"))
            except Exception as error:
                raise _stays_here(error) from error
        return state

    @cached_property
    def model(self) -> ChannelModel:
        try:
            model: ChannelModel = pickle.loads(vars(self)["_pickled"])
        except Exception as error:
            raise _stays_here(error) from error
        return model

    def _fit_slots(self, senders: int) -> Iterator[Matrix]:
        run = Realisation(self, 0, _FIT_STREAM)
        for slot in count():
            if slot and not run.reaches(slot):
                return
            yield run.matrix(slot, senders)

    def _check_repeatable(self) -> None:
        everyone = (1 << len(self.sources)) - 1
        # Alone too, since nothing at all may get through while all send.
        for senders in dict.fromkeys([everyone, 1]):
            first, again = (list(islice(self._fit_slots(senders), _REPEATED_SLOTS)) for _ in "12")
            if first != again:
                slot = next(s for s, (a, b) in enumerate(zip_longest(first, again)) if a != b)
                raise InputError(
                    f"the channel gave two outcomes for slot {slot} with one seed; draw only from "
                    "the generator that states gets, and keep what changes in its local "
                    "variables, not in the object"
                )

    def _fit(self, senders: int) -> Trace:
        places: dict[Matrix, int] = {}
        kinds, unheard = list[int](), senders
        most = min(_MOST_OUTCOMES, _MOST_RANKS >> len(self.sources))
        for matrix in islice(self._fit_slots(senders), _MOST_FIT_SLOTS):
            if matrix not in places:
                places[matrix], unheard = len(places), unheard & ~_involved(matrix)
            kinds.append(places[matrix])
            if not unheard and (len(kinds) >= _FIT_SLOTS or len(places) >= most):
                break
        return Trace.indexed(self.sources, list(places), np.array(kinds), self.field)

    def when(self, senders: int) -> Trace:
        if senders not in self._fits:
            self._fits[senders] = self._fit(senders)
        return self._fits[senders]


def _check_methods(model: object) -> None:
    if isinstance(model, type):
        raise InputError(f"needs an object, not its class; write {model.__name__}()")
    for name, arguments in ("states", "random"), ("decode", "state, senders"):
        if not callable(getattr(model, name, None)):
            raise InputError(f"{type(model).__name__} lacks the method {name}({arguments})")


def _stays_here(error: Exception) -> InputError:
    return InputError(
        f"the channel cannot be sent to worker processes ({error}); define its class at the top "
        "level of a module or script, or use jobs=1"
    )
