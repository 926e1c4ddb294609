"""Per-link reception logs as one trace: each lists the sequence numbers that were received."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from ncmad.arrays import Counts
from ncmad.channel.matrix import independent_columns, parse_matrix, simplest_first, with_plus
from ncmad.channel.model import check_source_names
from ncmad.channel.trace import words
from ncmad.channel.trace.model import Trace
from ncmad.channel.trace.numbering import check_length, slot_number, unwrapped
from ncmad.channel.trace.spelling import names_in
from ncmad.channel.trace.table import SEPARATORS, lines_of, split
from ncmad.channel.trace.words import Counter, Meaning
from ncmad.errors import InputError
from ncmad.limits import MAX_LINK_LOGS
from ncmad.parsing import blaming, keyword, read_text

_MOST_REORDERING = 16  # a longer step back is taken for a sender that started again


def merge_links(
    logs: Sequence[tuple[str, Path]], first: int | None = None, last: int | None = None,
    column: int | None = None,
) -> tuple[Trace, int]:  # fmt: skip
    """`logs` pairs a packet with its file. Gives the trace, and the number of its first slot."""
    if len(logs) > MAX_LINK_LOGS:
        raise InputError(f"{len(logs)} logs; the limit is {MAX_LINK_LOGS}")
    names = {keyword(name): name for packet, _ in logs for name in names_in(with_plus(packet, 2))}
    with blaming("name each log as NAME=FILE"):
        sources = check_source_names(list(names.values()))
        columns = [parse_matrix(packet, sources, 2)[0] for packet, _ in logs]
        if len(set(columns)) < len(logs) or any("," in packet for packet, _ in logs):
            raise InputError("each must have one name of its own")
    received, remarks = [], list[str]()
    for _, path in logs:
        with blaming(path):
            received.append(_received(path, column, remarks))
    every = np.concatenate(received)
    if not len(every):
        raise InputError("no log has a sequence number")
    start, end = (
        int(every.min()) if first is None else first,
        int(every.max()) if last is None else last,
    )
    if start > end:
        raise InputError(f"the first slot, {start}, comes after the last, {end}")
    check_length(end - start + 1)
    if first is None or last is None:
        remarks.append(f"numbers {start} to {end}: --first and --last add losses beyond them")
    heard = np.zeros(end - start + 1, np.int64)
    for link, numbers in enumerate(received):
        heard[numbers[(start <= numbers) & (numbers <= end)] - start] |= 1 << link
    shares = (
        f"{packet} {(heard >> at & 1).mean() * 100:.4g}%" for at, (packet, _) in enumerate(logs)
    )
    remarks.insert(0, f"received {', '.join(shares)}")
    masks, kinds = np.unique(heard, return_inverse=True)
    matrices = [
        independent_columns(
            simplest_first(tuple(c for at, c in enumerate(columns) if mask >> at & 1)), 2
        )
        for mask in masks.tolist()
    ]
    return Trace.indexed(sources, matrices, kinds, 2, remarks), start


def _received(path: Path, column: int | None, remarks: list[str]) -> Counts:
    numbered = enumerate(map(str.strip, lines_of(read_text(path, lenient=True))), 1)
    rows = [row for row in numbered if row[1].strip(SEPARATORS) and not words.is_comment(row[1])]
    if not rows:
        return np.empty(0, np.int64)
    separator = next((each for each in "\t;,|" if each in rows[-1][1]), " ")
    top = [split(text, separator) for _, text in islice(rows, 50)]
    # The numbers start below the heading, or else after any title.
    numeric = [any(slot_number(cell) >= 0 for cell in row) for row in top]
    headed = (at + 1 for at, row in enumerate(top) if not numeric[at] and _counters(row))
    skip = next(headed, numeric.index(True) if any(numeric) else None)
    if skip and any(slot_number(cell) >= 0 for row in top[:skip] for cell in row[:1]):
        skip = numeric.index(True)
    if skip == len(rows):
        return np.empty(0, np.int64)
    if skip is None or skip == len(top):
        raise InputError(f"line {rows[0][0]}: {rows[0][1]!r} has no sequence number")
    heading, rows = top[skip - 1] if skip else [], rows[skip:]
    if len(rows) == 1 and column is None and len(heading) < 2 and len(top[skip]) > 2:
        rows, place = [(rows[0][0], cell) for cell in top[skip] if cell], 0  # all on one line
    else:
        place = _column(heading, top[skip:]) if column is None else column - 1
    cells = [_cell(text, separator, place) for _, text in rows]
    logged = np.array([slot_number(cell) for cell in cells], np.int64)
    if (logged < 0).any():
        row = int((logged < 0).argmax())
        raise InputError(f"line {rows[row][0]}: {cells[row]!r} is not a sequence number")
    numbers, modulus = unwrapped(logged, _MOST_REORDERING)
    if (back := np.maximum.accumulate(numbers) - numbers > _MOST_REORDERING).any():
        row = int(back.argmax())
        raise InputError(
            f"line {rows[row][0]}: {logged[row]} follows {logged[row - 1]}; if the sender started "
            "again, split the log there, and otherwise sort it"
        )
    distinct = np.unique(numbers)
    if len(numbers) > 2 == len(distinct) and distinct[-1] == 1:
        raise InputError("it holds only 0 and 1, not sequence numbers; see `ncmad channel fit`")
    remarks += [f"{path.name} wraps at {modulus:,}"] * bool(modulus)
    repeats = len(numbers) - len(distinct)
    remarks += [f"{path.name} repeats {repeats:,}"] * bool(repeats)
    return distinct


def _cell(line: str, separator: str, place: int) -> str:
    cells = split(line, separator) if '"' in line else line.split(separator.strip(" ") or None)
    return cells[place].strip() if place < len(cells) else ""


def _counters(heading: list[str]) -> dict[int, Counter]:
    kinds = {at: words.counter(name) for at, name in enumerate(heading) if name}
    return {at: kind for at, kind in kinds.items() if kind and kind > Counter.TIME}


def _column(heading: list[str], rows: list[list[str]]) -> int:
    """The one that its heading names, or the only one."""
    for name in heading:
        if (words.is_outcome(name) or words.meaning(name) is Meaning.LOST) and len(heading) > 1:
            raise InputError(
                f"column {name!r} suggests that not every row is a reception; if every row is, "
                "say which column has the sequence numbers with --column"
            )
    ranks = _counters(heading)
    if len(best := [at for at in ranks if ranks[at] == max(ranks.values())]) == 1:
        return best[0]
    if not any(cell for row in rows for cell in row[1:]):
        return 0
    raise InputError("it has several columns; say which has the sequence numbers with --column")
