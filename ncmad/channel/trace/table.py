"""The text of a log as rows of cells, read in one pass."""

import csv
import io
import re
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from ncmad.arrays import Counts
from ncmad.channel.trace import words
from ncmad.errors import InputError
from ncmad.parsing import keyword

SEPARATORS = ",;\t| "
_SAMPLE_ROWS = 2000
_PIECE = 1 << 20
BLANK = -1
_NO_CELLS = [""]
Cells = tuple[str, ...]


class Rows(NamedTuple):
    """All rows that may be slots. A log repeats few cells, so those are kept once."""

    cells: list[Cells]
    kinds: Counts
    """For each row, its place in `cells`, or BLANK."""
    lines: Counts
    numbers: Counts
    """The slot column, if there is one. Negative where a cell is no slot number."""
    unnumbered: str
    """The first such cell."""


def lines_of(text: str) -> Iterator[str]:
    """Without a second copy of a long text."""

    def pieces() -> Iterator[io.StringIO]:
        start = 0
        while start < len(text):
            end = text.find("\n", start + _PIECE) + 1 or len(text)
            yield io.StringIO(text[start:end], newline="\n")
            start = end

    return chain.from_iterable(pieces())


def split(line: str, separator: str) -> list[str]:
    try:
        row = next(csv.reader([line.strip(" \n")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in row]


@dataclass(frozen=True)
class Table:
    text: str
    heading: int
    """How many lines come before it."""
    separator: str
    names: list[str]

    @property
    def preamble(self) -> list[str]:
        return list(islice(lines_of(self.text), self.heading))

    def _reader(self) -> Any:
        # Otherwise a line of spaces would read like "".
        text = re.sub(r"(?m)^ +$", "", self.text) if " \n" in self.text else self.text
        body = islice(lines_of(text.rstrip(" ")), self.heading + 1, None)
        return csv.reader(body, delimiter=self.separator, skipinitialspace=True)

    def _is_aside(self, cells: list[str]) -> bool:
        """A comment, or the heading again, as in logs that were joined."""
        if words.is_comment(first := cells[0].lstrip("\ufeff\t")):
            return True
        if len(self.names) == 1 and not self.names[0].lower().startswith("outcome"):
            return False
        return keyword(first) == keyword(self.names[0]) and all(
            keyword(cell) == keyword(name)
            for cell, name in zip(cells[1:], self.names[1:], strict=False)
        )

    @cached_property
    def samples(self) -> list[list[str]]:
        """The first cells of each column, by which its role is judged."""
        rows: list[list[str]] = []
        try:
            for row in islice(self._reader(), _SAMPLE_ROWS):
                cells = [cell.strip() for cell in row] + [""] * len(self.names)
                if any(cells) and not self._is_aside(cells):
                    rows.append(cells)
        except csv.Error:
            pass  # `read` names the line
        return [[cells[column] for cells in rows] for column in range(len(self.names))]

    def read(
        self,
        pick: Callable[[list[str]], Cells],
        counter: int | None,
        ragged: bool,
        parse: Callable[[str], int],
    ) -> Rows:
        """`pick` gives the cells that matter. `ragged` rows may be longer than the heading.

        `parse` reads the column `counter`.
        """
        reader, width, above = self._reader(), len(self.names), self.heading + 1
        known: dict[Cells, int] = {}
        kinds, lines, numbers, unnumbered = array("q"), array("q"), array("q"), None
        # Only a row that starts with one of these can be blank, a comment or a heading.
        initial = self.names[0][:1]
        suspect = {"", "#", "\t", "\ufeff", initial.lower(), initial.upper()}
        row: list[str] = []
        try:
            for row in reader:
                if len(row) != width or row[0][:1] in suspect:
                    if not (row := self._mended(row, above + reader.line_num, ragged)):
                        continue
                    if row is _NO_CELLS:
                        if counter is None:
                            kinds.append(BLANK)
                            lines.append(reader.line_num)
                        continue
                kinds.append(known.setdefault(pick(row), len(known)))
                lines.append(reader.line_num)
                if counter is not None:
                    numbers.append(found := parse(row[counter]))
                    if found < 0 and unnumbered is None:
                        unnumbered = row[counter]
        except csv.Error as error:
            raise InputError(f"line {above + reader.line_num}: {error}") from None
        if row and row[-1].endswith("\n") and not self.text.rstrip().endswith('"'):
            raise InputError(f"line {above + 1 + (lines[-2:-1] or [0])[0]}: a quote is not closed")
        counts = (np.array(each, np.int64) for each in (kinds, lines, numbers))
        return Rows(list(known), next(counts), next(counts) + above, next(counts), unnumbered or "")

    def _mended(self, row: list[str], line: int, ragged: bool) -> list[str]:
        """The row at full width; _NO_CELLS if it is blank, and nothing if it cannot be a slot."""
        width = len(self.names)
        if not "".join(row).strip():
            if width == 1 == len(row) and not row[0]:
                return row  # written as "", which is how CSV tells a value from a blank line
            return _NO_CELLS if width == 1 or len(row) > 1 else []
        row += [""] * (width - len(row))
        if self._is_aside(row):
            return []
        if not ragged and "".join(row[width:]).strip():
            raise InputError(f"line {line} has more cells than the heading; quote the outcome")
        return row
