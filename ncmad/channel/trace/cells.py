"""What the distinct rows of a log say: a transfer matrix for each, or None for a missing value."""

from collections.abc import Sequence

import numpy as np

from ncmad.channel.matrix import Matrix, independent_columns, simplest_first
from ncmad.channel.trace import words
from ncmad.channel.trace.layout import Layout
from ncmad.channel.trace.spelling import DECLARE, Spelling, listing
from ncmad.channel.trace.table import Cells, Rows, Table
from ncmad.channel.trace.words import Meaning
from ncmad.errors import InputError
from ncmad.parsing import keyword


def _first_lines(rows: Rows) -> list[int]:
    """Kinds are numbered as they first appear."""
    newest = np.maximum.accumulate(rows.kinds)
    lines: list[int] = rows.lines[newest.searchsorted(np.arange(len(rows.cells)))].tolist()
    return lines


def _joined(cells: Cells, declared: Sequence[str] | None) -> str:
    """With `declared`, each cell names one packet, and those to spare may say that none came."""
    parts = [cell.strip() for cell in cells]
    if declared is not None:
        spare = {part for part in parts if words.meaning(part) is Meaning.LOST or part == "0"}
        parts = [part for part in parts if part in declared or part not in spare]
    return ", ".join(filter(None, parts)) or "none"


def read_outcomes(
    table: Table, layout: Layout, rows: Rows, declared: Sequence[str], order: int
) -> tuple[Spelling, list[Matrix | None]]:
    texts = [_joined(cells, declared if len(layout.outcomes) > 1 else None) for cells in rows.cells]
    lines: dict[str, int] = {}
    for text, line in zip(texts, _first_lines(rows), strict=True):
        lines.setdefault(text, line)
    heading = table.names[layout.outcomes[0]]
    spelling = Spelling(lines, declared, order, words.meaning(heading) is Meaning.RECEIVED)
    if Meaning.RECEIVED in spelling.words.values() and not declared:
        _check_one_sender(table)
    matrices = {text: spelling.matrix(text) for text in lines}
    return spelling, [matrices[text] for text in texts]


def _check_one_sender(table: Table) -> None:
    for name, cells in zip(table.names, table.samples, strict=True):
        if words.is_sender(name) and len(set(cells) - {""}) > 1:
            raise InputError(
                f"column {name!r} has several senders, but the outcome does not say whose packet "
                f"came; write the sender as the outcome, or to count them as one, {DECLARE}"
            )


def read_packets(
    table: Table, layout: Layout, rows: Rows, declared: Sequence[str], order: int
) -> tuple[Spelling, list[Matrix | None]]:
    """A blank is "not received" in a table of ticks, and a missing value in one with zeros."""
    _check_one_sender(table)
    flags = [
        [_flag(cell.strip(), table.names[at], came, line)
         for cell, (at, (_, came)) in zip(cells, layout.packets.items(), strict=True)]
        for cells, line in zip(rows.cells, _first_lines(rows), strict=True)
    ]  # fmt: skip
    packets = [packet for packet, _ in layout.packets.values()]
    if len(set(map(keyword, packets))) < len(packets):
        raise InputError(f"two columns are about the same packet: {listing(table.names)}")
    marked = [any(column) or bool(declared) for column in zip(*flags, strict=True)]
    used = {packet: table.heading + 1 for packet, mark in zip(packets, marked, strict=True) if mark}
    spelling = Spelling(used, declared, order, named=True)
    columns = [spelling.matrix(packet) or () if packet in used else () for packet in packets]
    zeros = any(words.flag(cell.strip()) is Meaning.LOST for cells in rows.cells for cell in cells)
    matrices: list[Matrix | None] = []
    for row in flags:
        blanks = (Meaning.LOST if came else Meaning.RECEIVED for _, came in layout.packets.values())
        filled = [
            flag or (Meaning.UNKNOWN if zeros and mark else blank)
            for flag, mark, blank in zip(row, marked, blanks, strict=True)
        ]
        heard = [c for each, flag in zip(columns, filled, strict=True) for c in each
                 if flag is Meaning.RECEIVED]  # fmt: skip
        matrix = independent_columns(simplest_first(tuple(heard)), order)
        matrices.append(None if Meaning.UNKNOWN in filled else matrix)
    if not (declared or any(Meaning.RECEIVED in row for row in flags) or any(matrices)):
        raise InputError("no slot has a packet")
    return spelling, matrices


def _flag(cell: str, heading: str, came: bool, line: int) -> Meaning | None:
    if not cell:
        return None
    if not (flag := words.flag(cell)):
        raise InputError(
            f"line {line}: {cell!r} in column {heading!r} is not 0 or 1; if that column is not a "
            f"packet, {DECLARE}"
        )
    if came or not words.is_answer(cell):
        return flag
    return Meaning.LOST if flag is Meaning.RECEIVED else Meaning.RECEIVED
