"""From rows to slots. A slot that a log leaves out may have been empty, or only not logged."""

from collections.abc import Sequence

import numpy as np

from ncmad.arrays import Counts
from ncmad.channel.matrix import Matrix
from ncmad.channel.trace import words
from ncmad.channel.trace.layout import Layout
from ncmad.channel.trace.numbering import check_length, in_periods, unwrapped
from ncmad.channel.trace.spelling import listing
from ncmad.channel.trace.table import BLANK, Rows, Table
from ncmad.channel.trace.words import Counter
from ncmad.errors import InputError
from ncmad.parsing import blaming

_SETTLE = "--gaps none reads them as empty slots, and --gaps skip leaves them out"
_AS_THEY_STAND = "--gaps skip takes the rows as they stand"


def slots_of(
    table: Table, layout: Layout, rows: Rows, matrices: Sequence[Matrix | None], gaps: str | None,
    remarks: list[str],
) -> Counts:  # fmt: skip
    """Indices into `matrices`, and one past them for an empty slot. Adds to `remarks`."""
    empty, blank = len(matrices), rows.kinds == BLANK
    if blank.any() and (gaps is None or _is_timed(table)):
        rows = _without_blanks(table, rows, remarks)
    missing = np.array([*(matrix is None for matrix in matrices), True])[rows.kinds]
    if gaps == "skip":
        remarks += [f"left out {missing.sum():,} blank or missing"] * bool(missing.any())
        if missing.all():
            raise InputError("every value is missing")
        return rows.kinds.compress(~missing)
    if gaps is None and missing.any():
        cells = listing(rows.cells[rows.kinds[first := missing.argmax()]])
        raise InputError(
            f"line {rows.lines[first]}: {cells} has a missing value, and those are ambiguous; "
            f"{_SETTLE}"
        )
    kinds = np.where(missing, empty, rows.kinds)
    # Clocks jitter. Uneven times suggest gaps only in a log that has no other way to show a loss.
    clock = (
        layout.counter is not None and words.counter(table.names[layout.counter]) is Counter.TIME
    )
    if layout.counter is not None and not (clock and gaps is None and () in matrices):
        places = _places(table.names[layout.counter], rows, gaps, remarks)
        kinds, logged = np.full(places[-1] + 1, empty), kinds
        kinds[places] = logged
    if filled := int((kinds == empty).sum()):
        remarks.append(f"read {filled:,} missing as lost")
    return kinds


def _is_timed(table: Table) -> bool:
    """Then even an empty slot has a row with something in it."""
    return any(name and words.counter(name) for name in table.names if len(name) > 1)


def _without_blanks(table: Table, rows: Rows, remarks: list[str]) -> Rows:
    blank = rows.kinds == BLANK
    if not _is_timed(table):
        first, last = int(blank.argmax()), int(np.flatnonzero(~blank)[-1])
        if first < last:
            raise InputError(
                f"line {rows.lines[first]} is blank, and without a slot column blank rows may be "
                f"losses; {_SETTLE}"
            )
        count = len(blank) - first
        remarks.append(f"ignored {count:,} blank at the end, which --gaps none reads as lost")
    return rows._replace(kinds=rows.kinds[~blank], lines=rows.lines[~blank])


def _places(name: str, rows: Rows, gaps: str | None, remarks: list[str]) -> Counts:
    """Each row's slot, from 0."""

    def place(row: int) -> str:
        return f"line {rows.lines[row]}: {name or 'the first column'}"

    if timed := words.counter(name) is Counter.TIME:
        if (numbers := in_periods(rows.numbers)) is None:
            return np.arange(len(rows.kinds))
    elif (unnumbered := rows.numbers < 0).any():
        cause = f"{rows.unnumbered!r} is not a whole number; {_AS_THEY_STAND}"
        raise InputError(f"{place(int(unnumbered.argmax()))}: {cause}")
    else:
        numbers, modulus = unwrapped(rows.numbers)
        remarks += [f"{name} wraps at {modulus:,}"] * bool(modulus)
    steps = np.diff(numbers)
    if (wrong := steps < 1 if gaps else steps != 1).any():
        row = int((steps < 1 if (steps < 1).any() else wrong).argmax()) + 1
        cause = f"{place(row)}: {rows.numbers[row]} follows {rows.numbers[row - 1]}"
        if timed:
            cause = f"{place(row)} moves on by {steps[row - 1]} slots"
        if steps[row - 1] < 1:
            raise InputError(f"{cause}; give every slot one row, in order, or {_AS_THEY_STAND}")
        absent = f"{int(numbers[-1] - numbers[0]) + 1 - len(numbers):,}"
        raise InputError(f"{cause}, and the gaps leave {absent} slots without a row; {_SETTLE}")
    with blaming(name):
        check_length(int(numbers[-1] - numbers[0]) + 1)
    places: Counts = numbers - numbers[0]
    return places
