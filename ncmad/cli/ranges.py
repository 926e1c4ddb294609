"""Lists of numbers on the command line, in which START:STEP:STOP stands for a range."""

import math
import re
from collections.abc import Callable

from ncmad.cli.options import Parser
from ncmad.errors import InputError
from ncmad.parsing import blaming, parse_number

_MOST_VALUES = 1000  # more than a plot can show, so probably a mistyped step
_DECIMALS = 12  # enough to undo binary rounding, so that 0:0.1:1 has 0.3 itself
_SLACK = 1e-9  # of a step; rounding may leave the last value this far short of STOP
_FORM = "a range is START:STEP:STOP, such as 0:2:20"


def _count(start: float, step: float, stop: float) -> int:
    """The number of values: 0 if the step has the wrong sign, and at most one over the limit."""
    if not step or (steps := (stop - start) / step) < 0:
        return 0
    return math.floor(min(steps + _SLACK, _MOST_VALUES)) + 1


def _expanded(text: str, number: Callable[[str], float]) -> list[str]:
    if len(parts := [part.strip() for part in text.split(":")]) != 3:
        raise InputError(_FORM)
    start, step, stop = numbers = list(map(number, parts))
    pairs = zip(parts, numbers, strict=True)
    if len({bool(re.search(r"[^\d.]$", part)) for part, value in pairs if value}) > 1:
        raise InputError("give a unit with each of its numbers, or with none")
    count = _count(start, step, stop)
    # Python and NumPy put the step last. That is the likelier meaning if it gives more values.
    if _count(start, stop, step) > count:
        swapped = ":".join((parts[0], parts[2], parts[1]))
        raise InputError(f"{_FORM}; for steps of {parts[2]} write {swapped}, or list the values")
    if not count:
        raise InputError(f"steps of {parts[1]} never lead from {parts[0]} to {parts[2]}; {_FORM}")
    if count > _MOST_VALUES:
        raise InputError(f"a range has at most {_MOST_VALUES} values")
    return [f"{round(start + n * step, _DECIMALS) + 0.0:.12g}" for n in range(count)]


def ranged(parse: Parser, number: Callable[[str], float] = parse_number) -> Parser:
    """`parse` checks each value. `number` reads the parts of a range, whose step may be any."""

    def values(text: str) -> list[object]:
        found = []
        for part in map(str.strip, text.split(",")):
            if ":" not in part:
                found.append(parse(part))
                continue
            with blaming(part):
                found += map(parse, _expanded(part, number))
        return found

    return values


def ranged_by_source(parse: Parser) -> Parser:
    """NAME=VALUES, as pairs of a name and a value. A name holds until the next: B=1,2,C=3."""

    def pairs(text: str) -> list[tuple[str, object]]:
        name, found = "", []
        for part in text.split(","):
            if "=" in part:
                name, part = map(str.strip, part.split("=", 1))
            if not name:
                raise InputError(f"{text!r} does not begin with a source's name, as in B=-6")
            found += [(name, value) for value in ranged(parse)(part)]
        return found

    return pairs
