"""Which columns of a log hold what."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter

import numpy as np

from ncmad.arrays import Counts
from ncmad.channel.trace import words
from ncmad.channel.trace.heading import NO_OUTCOME
from ncmad.channel.trace.numbering import in_periods, microseconds, slot_number, unwrapped
from ncmad.channel.trace.spelling import DECLARE, LONE_SOURCE, names_in, tidied
from ncmad.channel.trace.table import Cells, Table
from ncmad.channel.trace.words import Counter, Meaning
from ncmad.errors import InputError
from ncmad.parsing import blaming, keyword


@dataclass
class Layout:
    counter: int | None = None
    parse: Callable[[str], int] = slot_number
    """For the cells of `counter`."""
    outcomes: Sequence[int] = ()
    """One column, or several that each name a packet of the slot."""
    open_ended: bool = False
    """The outcome is the last column, so its own commas need no quotes."""
    packets: dict[int, tuple[str, bool]] = field(default_factory=dict)
    """Without an outcome column: each column's packet, and whether 1 means that it came."""

    @property
    def pick(self) -> Callable[[list[str]], Cells]:
        start, *others = self.outcomes or self.packets
        if others:
            return itemgetter(start, *others)
        cells = slice(start, None if self.open_ended else start + 1)
        return lambda row: tuple(row[cells])

    def ignored(self, table: Table) -> list[str]:
        """Beside an outcome column, only those that might have numbered the slots are news."""
        used = {self.counter, *self.outcomes, *self.packets}
        names = [name for at, name in enumerate(table.names) if name and at not in used]
        if self.packets:
            return names
        return [
            n
            for n in names
            if self.counter is None and words.counter(n) not in (None, Counter.TIME)
        ]


def find_layout(table: Table, declared: Sequence[str], order: int) -> Layout:
    outcomes = [at for at, name in enumerate(table.names) if keyword(name) == "outcome"]
    listed = [
        at for at, name in enumerate(table.names)
        if words.is_listed(name) and any(map(_may_name_a_packet, set(table.samples[at])))
    ]  # fmt: skip
    if outcomes:
        outcomes += [at for at in listed if keyword(table.names[at]).startswith("outcome")]
    if len(outcomes) > 1:
        raise InputError('exactly one column must be headed "outcome"')
    packets = {}
    if not outcomes and listed:
        outcomes = [at for at, name in enumerate(table.names) if words.is_listed(name)]
    elif not outcomes and not (packets := _packet_columns(table, declared, order)):
        outcomes, packets = _status_column(table, declared)
    counter, parse = _counter(table, {*outcomes, *packets})
    open_ended = len(outcomes) == 1 and _is_open_ended(table, outcomes[0])
    return Layout(counter, parse, outcomes, open_ended, packets)


def _may_name_a_packet(cell: str) -> bool:
    return (
        bool(cell) and not words.flag(cell) and words.number(cell) is None and keyword(cell) != "x"
    )


def _status_column(
    table: Table, declared: Sequence[str]
) -> tuple[list[int], dict[int, tuple[str, bool]]]:
    """The outcome under another name, or one source's column that is headed "lost" or the like."""
    outcomes = [at for at, name in enumerate(table.names) if words.is_outcome(name)]
    found = outcomes or [
        at for at, name in enumerate(table.names)
        if words.meaning(name) is Meaning.LOST and _holds_flags(table.samples[at])
    ]  # fmt: skip
    if len(found) > 1:
        rivals = " and ".join(repr(table.names[at]) for at in found)
        raise InputError(f'columns {rivals} are ambiguous; head the one that counts "outcome"')
    if outcomes:
        return outcomes, {}
    if not found or len(declared) > 1:
        raise InputError(NO_OUTCOME)
    return [], {found[0]: (declared[0] if declared else LONE_SOURCE, False)}


def _counter(table: Table, taken: set[int]) -> tuple[int | None, Callable[[str], int]]:
    """Of columns whose names are equally telling, one that counts up by one is best."""
    ranked, parsers = [], {}
    for at, name in enumerate(table.names):
        if at not in taken and (kind := words.counter(name)) and (name or not at):
            cells = [cell for cell in table.samples[at] if cell]
            fractions = kind is Counter.TIME and not all(map(str.isdecimal, cells))
            parsers[at] = microseconds if fractions else slot_number
            numbers = np.array([parsers[at](cell) for cell in cells], np.int64)
            if _numbers_slots(kind, numbers):
                ranked.append((kind, bool((np.diff(numbers) == 1).all()), -at))
    return (best := -max(ranked)[2], parsers[best]) if ranked else (None, slot_number)


def _numbers_slots(kind: Counter, numbers: Counts) -> bool:
    """The vaguer a column's name, the more its values must look the part."""
    if kind is Counter.TIME:
        return in_periods(numbers) is not None
    whole = numbers[numbers >= 0]
    rising = np.diff(unwrapped(whole)[0]) > 0
    share = {Counter.ROW: 1, Counter.FRAME: 0.75}.get(kind, 0)
    return kind is Counter.SLOT or (
        len(whole) * 2 > len(numbers) and int(rising.sum()) >= share * len(rising)
    )


def _is_open_ended(table: Table, column: int) -> bool:
    """A spreadsheet saves an unquoted "A,B" again as a further column without a heading."""
    if any(table.names[column + 1 :]):
        return False
    beyond = {cell for cells in table.samples[column + 1 :] for cell in cells if cell}
    known = {keyword(name) for cell in table.samples[column] for name in names_in(cell)}
    return not beyond or any(known.issuperset(map(keyword, names_in(cell))) for cell in beyond)


def _holds_flags(cells: list[str]) -> bool:
    return any(words.flag(cell) in (Meaning.LOST, Meaning.RECEIVED) for cell in set(cells))


def _packet_columns(
    table: Table, declared: Sequence[str], order: int
) -> dict[int, tuple[str, bool]]:
    packets: dict[int, tuple[str, bool]] = {}
    statuses, known = [], {keyword(name) for name in declared}
    for at, (heading, cells) in enumerate(zip(table.names, table.samples, strict=True)):
        packet, came = (
            (heading, True) if keyword(heading) in known else words.packet_heading(heading)
        )
        with blaming(f"column {heading!r}"):
            names = {keyword(name) for name in names_in(tidied(packet, order))}
        flags = _holds_flags(cells)
        if names & known:
            packets[at] = packet, came
        elif not heading or words.is_measurement(heading):
            continue
        elif words.counter(heading) or words.is_sender(heading):
            # A source may well be called T or N.
            if len(heading) == 1 and heading.isupper() and all(map(words.flag, set(cells))):
                packets[at] = packet, came
        elif words.is_outcome(heading) or words.meaning(packet) is Meaning.LOST:
            statuses += [heading] * flags
        elif known and words.meaning(packet) not in (Meaning.ALL, Meaning.XOR):
            continue
        elif flags or not any(cells) or set(map(keyword, cells)) <= {"x", ""}:
            packets[at] = packet, came
    if packets and statuses and not declared:
        raise InputError(
            f"column {statuses[0]!r} is ambiguous beside the columns for packets; to ignore it, "
            f"{DECLARE}"
        )
    return packets
