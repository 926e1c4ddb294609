"""Traces: the outcome of every slot, in CSV as a prototype logs it or a spreadsheet saves it."""

import copy
import csv
import io
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ncmad.arrays import Counts
from ncmad.channel.file import load_channel
from ncmad.channel.matrix import parse_matrix
from ncmad.channel.model import Channel
from ncmad.errors import InputError
from ncmad.parsing import UNREADABLE, blaming, keyword, parse_integer, read_text

_SEPARATORS = ",;\t|"
_HEADING_WITHIN = 50
_DECLARATION = re.compile(r"sources: *([\w. -]+?) +field: *([0-9]+)", re.IGNORECASE)


class Trace(Channel):
    """A channel that replays its slots in order, and starts again at the end."""

    def __init__(self, sources: Sequence[str], slots: Sequence[str], field: int = 2) -> None:
        counts = Counter(slots)
        super().__init__(sources, {text: n / len(slots) for text, n in counts.items()}, field)
        index = {matrix: at for at, matrix in enumerate(self._matrices)}
        kinds = {text: index[parse_matrix(text, self.sources, field)] for text in counts}
        self._sequence = np.array([kinds[text] for text in slots], np.int64)
        self.start = 0

    def __len__(self) -> int:
        return len(self._sequence)

    def starting_at(self, slot: int) -> "Trace":
        moved = copy.copy(self)
        moved.start = self.start + slot
        return moved

    def draw(self, first: int, count: int, seed: int) -> Counts:
        return self._sequence[(self.start + first + np.arange(count)) % len(self)]


def trace_heading(channel: Channel) -> str:
    declaration = f"ncmad trace 1 sources: {' '.join(channel.sources)} field: {channel.field}"
    return f"# {declaration}\nslot,outcome\n"


def trace_rows(first: int, outcomes: Sequence[str]) -> str:
    # No outcome starts with a character that makes a spreadsheet run it as a formula.
    rows = io.StringIO()
    csv.writer(rows, lineterminator="\n").writerows(enumerate(outcomes, first))
    return rows.getvalue()


def channel_or_trace(channel: str | None, trace: Path | None) -> Channel:
    """With both, the channel only names the trace's sources and field."""
    if trace:
        return load_trace(trace, load_channel(channel) if channel else None)
    if not channel:
        raise InputError("--channel or --trace is required")
    return load_channel(channel)


def load_trace(path: Path, like: Channel | None = None, field: int | None = None) -> Trace:
    """Sources and field are those of `like`, or those that the file declares, or else inferred."""
    with blaming(path):
        lines = read_text(path, lenient=True).split("\n")
        heading, separator = _find_heading(lines)
        slots, first_lines = _read_slots(lines, heading, separator)
        sources, order = _named_in(first_lines), 2
        if declared := _DECLARATION.search("\n".join(lines[:heading])):
            sources, order = declared[1].split(), parse_integer(declared[2], 2, 256)
        if like:
            sources, order = list(like.sources), like.field
        if not sources:
            raise InputError("no slot has a packet")
        for text, line in first_lines.items():
            with blaming(f"line {line}: outcome {text!r}"):
                if UNREADABLE in text:
                    raise InputError("is not UTF-8 or UTF-16; save the file as UTF-8")
                parse_matrix(text, sources, field or order)
        return Trace(sources, slots, field or order)


def _find_heading(lines: list[str]) -> tuple[int, str]:
    for number, line in enumerate(lines[:_HEADING_WITHIN]):
        for separator in _SEPARATORS:
            if "outcome" in (keyword(cell).strip('"') for cell in line.split(separator)):
                return number, separator
    raise InputError('no column is headed "outcome"; the file starts with a line like slot,outcome')


def _read_slots(lines: list[str], heading: int, separator: str) -> tuple[list[str], dict[str, int]]:
    """Each slot's outcome, and the line on which each distinct one first appears."""
    reader = csv.reader((line + "\n" for line in lines[heading:]), delimiter=separator,
                        skipinitialspace=True)  # fmt: skip
    slots: list[str] = []
    first_lines: dict[str, int] = {}
    try:
        names = [keyword(cell) for cell in next(reader)]
        if names.count("outcome") != 1:
            raise InputError('exactly one column must be headed "outcome"')
        column, previous = names.index("outcome"), None
        for row in reader:
            line, cells = heading + reader.line_num, [cell.strip() for cell in row]
            if not any(cells) or cells[0].startswith("#") or list(map(keyword, cells)) == names:
                continue
            if any(cells[len(names) :]) and column != len(names) - 1:
                raise InputError(f"line {line} has more cells than the heading; quote the outcome")
            cells += [""] * (len(names) - len(cells))
            if "slot" in names:
                previous = _next_slot(cells[names.index("slot")], previous, line)
            # In the last column, an outcome's own commas need no quotes.
            parts = cells[column:] if column == len(names) - 1 else [cells[column]]
            slots.append(", ".join(filter(None, parts)) or "none")
            first_lines.setdefault(slots[-1], line)
    except csv.Error as error:
        raise InputError(f"line {heading + reader.line_num}: {error}") from None
    if not slots:
        raise InputError("there are no slots after the heading")
    return slots, first_lines


def _next_slot(text: str, previous: int | None, line: int) -> int:
    """Slots must count up by one: a gap could be empty slots or a hole in the log."""
    with blaming(f"line {line}: slot"):
        digits = re.sub(r"[ ,.'\u202f](?=[0-9]{3}\b)", "", re.sub(r"[.,]00?$", "", text))
        slot = parse_integer(digits, 0, 2**63)
        if previous is not None and slot != previous + 1:
            raise InputError(f"{slot} follows {previous}; give every slot a row, in order")
    return slot


def _named_in(outcomes: Mapping[str, int]) -> list[str]:
    names: dict[str, str] = {}
    for text in outcomes:
        for term in re.split("[,+]", text):
            name = term.rpartition("*")[2].strip()
            names.setdefault(keyword(name), name)
    return [names[key] for key in sorted(names) if key not in ("none", "")]
