"""The library's boundary: what a program passes becomes what the inside expects, or an InputError.

Each function takes the argument's name for its message, and is quick when nothing needs converting.
"""

import math
import operator
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from contextlib import suppress
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from ncmad.errors import InputError
from ncmad.parsing import blaming, match_keys, match_name

Whole: TypeAlias = int | np.integer[Any]


def refusal(name: str, rule: str, value: object) -> InputError:
    if isinstance(value, np.ndarray):
        shown = f"an array of {value.dtype} with the shape {value.shape}"
    else:
        shown = reprlib.repr(value)
    return InputError(f"{name} must be {rule}, not {shown}")


def whole(name: str, value: Any, low: float = 0, high: float = math.inf) -> int:
    """A Python integer, since NumPy's wrap around."""
    if type(value) is int and low <= value <= high:
        return value
    number = None
    if isinstance(value, float | np.floating):
        number = int(value) if float(value).is_integer() else None
    elif not isinstance(value, bool | np.bool_):
        with suppress(TypeError):
            number = operator.index(value)
    if number is None:
        raise refusal(name, "a whole number", value)
    if not low <= number <= high:
        raise refusal(
            name, f"from {low} to {high}" if high < math.inf else f"{low} or more", number
        )
    return number


def real(name: str, value: Any, low: float, high: float) -> float:
    number = value[()] if isinstance(value, np.ndarray) else value
    if not isinstance(number, Real) or not low <= number <= high:  # type: ignore[operator]
        raise refusal(name, f"a number from {low:g} to {high:g}", value)
    return float(number)


def truth(name: str, value: object) -> bool:
    if not isinstance(value, int | np.integer | np.bool_ | None):
        raise refusal(name, "True or False", value)
    return bool(value)


def text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise refusal(name, "a string", value)
    return value


def one_of(name: str, value: object, names: Sequence[str]) -> str:
    if type(value) is str and value in names:
        return value
    return match_name(text(name, value), names, name)


def callback(name: str, value: object) -> Callable[[float], None]:
    if not callable(value):
        raise refusal(name, "a function", value)
    return value


def is_series(value: object) -> bool:
    """Whether it holds several values in an order."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    unfit = str, bytes, bytearray, memoryview, Mapping, Set
    return isinstance(value, Iterable) and not isinstance(value, unfit)


def series(name: str, value: Any, rule: str) -> list[Any]:
    if not isinstance(value, list | tuple) and not is_series(value):
        raise refusal(name, rule, value)
    return list(value)


def by_source(
    name: str, table: Any, sources: Sequence[str], low: float, high: float
) -> dict[str, float]:
    """Numbers for some of the sources, under the channel's spelling of their names."""
    try:
        pairs = dict(table)
    except (TypeError, ValueError):
        pairs = None
    if pairs is None or not all(isinstance(key, str) for key in pairs):
        raise refusal(name, "a mapping from source names to numbers", table)
    with blaming(name):
        named = match_keys(pairs, sources, "source")
    return {key: real(f"{name}[{key!r}]", value, low, high) for key, value in named.items()}
