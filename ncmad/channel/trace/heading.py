"""Finds a log's heading and separator, below any titles."""

import re
from collections.abc import Iterator
from itertools import islice, product

from ncmad.channel.trace import words
from ncmad.channel.trace.table import SEPARATORS, Table, lines_of, split
from ncmad.errors import InputError
from ncmad.parsing import keyword

_HEADING_WITHIN = 50
NO_OUTCOME = (
    'no column is headed "outcome", and none holds a 0 or 1 for a packet; a trace starts with a '
    "line like slot,outcome or slot,A,B,A+B. For lists of received sequence numbers, see "
    "`ncmad channel merge --help`"
)


def find_table(text: str) -> Table:
    """The heading is the first line with an outcome column, or else the one above the flags."""
    top = list(islice(lines_of(text), _HEADING_WITHIN + 1))
    marks = SEPARATORS.strip(" ")
    passes = [(marks, _has_outcome), (SEPARATORS, _has_counter), (marks, _has_status)]
    passes += [(marks, _has_flags), (" ", _has_outcome), (" ", _has_flags)]
    for separators, fits in passes:
        for at, separator in product(range(len(top)), separators):
            names = _heading_cells(top[at], separator)
            below = next(_rows(top[at + 1 :], separator), [])
            # A comment may describe the heading that follows it.
            if not fits(names, below) or (top[at].startswith("#") and _has_outcome(below, [])):
                continue
            above = (row for row in _rows(top[:at], separator) if len(row) == len(names))
            if fits is _has_outcome or not any(map(_may_be_a_slot, above)):
                return Table(text, at, separator, names)
    raise InputError(NO_OUTCOME)


def _rows(lines: list[str], separator: str) -> Iterator[list[str]]:
    return filter(any, (split(line, separator) for line in lines if not line.startswith("#")))


def _may_be_a_slot(row: list[str]) -> bool:
    return any(words.flag(cell) or words.number(cell) is not None for cell in row)


def _has_status(names: list[str], below: list[str]) -> bool:
    plain = (name for name in names if " " not in name and not words.flag(name))
    return any(map(words.is_outcome, plain)) and (len(names) == 1 or len(names) == len(below))


def _has_outcome(names: list[str], _: list[str]) -> bool:
    return "outcome" in map(keyword, names)


def _has_counter(names: list[str], below: list[str]) -> bool:
    if len(names) > 1 and len(names) == len(below) and keyword(names[0]) in ("slot", "seq"):
        return not _may_be_a_slot(names[1:]) or below[0][:1].isdigit()
    return sum(map(bool, names)) > 1 and any(
        name and words.counter(name) and cell[:1].isdigit()
        for name, cell in zip(names, below, strict=False)
    )


def _has_flags(names: list[str], below: list[str]) -> bool:
    """Strict, since the first row of a log without a heading must not pass for one."""
    if len(names) != len(below) or any(re.match("-?[0-9]", name) for name in names):
        return False
    if len(names) == 1 and re.search("[ ,;|\t]", words.packet_heading(names[0])[0]):
        return False
    if any(len(name) > 1 and words.is_answer(name) for name in names):
        return False
    is_flag = words.is_answer if _may_be_a_slot(names) else words.flag
    return any(name and is_flag(cell) for name, cell in zip(names, below, strict=True))


def _heading_cells(line: str, separator: str) -> list[str]:
    """NumPy and gnuplot put a comment sign before the heading."""
    bare = re.sub(r"^\s*[#%]+ *(?=\w)", "", line)
    return split(bare, separator)
