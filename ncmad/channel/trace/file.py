"""Reads and writes trace files. Whatever could mean two things is refused, with what settles it."""

import csv
import io
import os
import re
from collections.abc import Sequence

import numpy as np

from ncmad.channel.model import Channel, check_field
from ncmad.channel.trace.cells import read_outcomes, read_packets
from ncmad.channel.trace.gaps import slots_of
from ncmad.channel.trace.heading import find_table
from ncmad.channel.trace.layout import Layout, find_layout
from ncmad.channel.trace.model import Trace
from ncmad.channel.trace.spelling import Spelling, listing
from ncmad.channel.trace.table import Table
from ncmad.channel.trace.words import Meaning
from ncmad.errors import InputError
from ncmad.limits import GAPS
from ncmad.parsing import as_path, blaming, keyword, match_name, read_text

_DECLARATION = re.compile(r"sources: *([\w. -]+?) +field: *([0-9]+)", re.IGNORECASE)
_SOURCES_ONLY = re.compile(r'^"?# *sources: *([\w.,; -]+?)[\s",;|]*$', re.IGNORECASE | re.MULTILINE)


def trace_heading(channel: Channel) -> str:
    declaration = f"ncmad trace 1 sources: {' '.join(channel.sources)} field: {channel.field}"
    return f"# {declaration}\nslot,outcome\n"


def trace_rows(first: int, outcomes: Sequence[str]) -> str:
    # No outcome starts with a character that makes a spreadsheet run it as a formula.
    rows = io.StringIO()
    csv.writer(rows, lineterminator="\n").writerows(enumerate(outcomes, first))
    return rows.getvalue()


def trace_text(trace: Trace, first: int = 0) -> str:
    texts = np.array(list(trace.outcomes), object)
    return trace_heading(trace) + trace_rows(first, texts[trace.draw(0, len(trace), 0)].tolist())


def load_trace(
    path: str | os.PathLike[str], like: Channel | None = None, field: int | None = None,
    gaps: str | None = None,
) -> Trace:  # fmt: skip
    """The trace in a CSV file. Its `summary` says what was understood.

    Sources and field are those of `like`, or those that the file declares, or else inferred.
    `gaps` is "none" to read missing slots and values as empty slots, or "skip" to leave them out.
    """
    file = as_path(path, "path")
    if not isinstance(like, Channel | None):
        raise InputError(f"like must be a Channel, not {like!r}")
    field, gaps = None if field is None else check_field(field), check_gaps(gaps)
    with blaming(path):
        return parse_trace(read_text(file, lenient=True), like, field, gaps)


def check_gaps(gaps: object) -> str | None:
    return None if gaps is None else match_name(str(gaps), GAPS, "gaps")


def parse_trace(
    text: str, like: Channel | None = None, field: int | None = None, gaps: str | None = None
) -> Trace:
    table, gaps = find_table(text), check_gaps(gaps)
    declared, order = (list(like.sources), like.field) if like else _declaration(table)
    order = field or order
    layout = find_layout(table, declared, order)
    rows = table.read(layout.pick, layout.counter, layout.open_ended, layout.parse)
    if not rows.cells:
        raise InputError("there are no slots after the heading")
    read = read_packets if layout.packets else read_outcomes
    spelling, matrices = read(table, layout, rows, declared, order)
    remarks = _remarks(table, layout, spelling)
    kinds = slots_of(table, layout, rows, matrices, gaps, remarks)
    whole = [matrix or () for matrix in (*matrices, ())]
    return Trace.indexed(spelling.sources, whole, kinds, order, remarks)


def _declaration(table: Table) -> tuple[list[str], int]:
    preamble = "".join(table.preamble)
    if found := _DECLARATION.search(preamble):
        return found[1].split(), check_field(found[2])
    found = _SOURCES_ONLY.search(preamble)
    return re.findall(r"[\w.-]+", found[1]) if found else [], 2


def _remarks(table: Table, layout: Layout, spelling: Spelling) -> list[str]:
    remarks = []
    for meant in (Meaning.LOST, Meaning.RECEIVED):
        texts = [t for t, m in spelling.words.items() if m is meant and keyword(t) != "none"]
        remarks += [f"read {listing(texts)} as {meant.name.lower()}"] * bool(texts)
    if ignored := layout.ignored(table):
        remarks.append(f"ignored the columns {listing(ignored)}")
    return remarks
