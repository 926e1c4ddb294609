"""A sweep's CSV file: one row for each point, appended as soon as the point is complete."""

import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

from ncmad import __version__
from ncmad.errors import InputError
from ncmad.limits import NEWEST_EDITION
from ncmad.parsing import blaming, keyword, read_text

Row: TypeAlias = dict[str, str]

FORMAT = "2"
PARAMETERS = (
    "mode", "channel", "channel_digest", "snr_db", "k", "scheme", "decoder", "packet_size",
    "slot_time", "size", "load", "message_size", "messages", "trials", "seed", "edition",
)  # fmt: skip
RESULTS = (
    "failures", "slots", "bound_slots", "efficiency", "efficiency_low", "efficiency_high",
    "throughput", "throughput_low", "throughput_high", "inactivations", "decode_seconds",
    "decode_bytes_per_second", "goodput", "delay_mean", "delay_p50", "delay_p95", "delay_p99",
    "delay_bound",
)  # fmt: skip
# What format 2 added stands late, so that the results keep their places.
_FIRST = (*PARAMETERS[:-1], *RESULTS[:-1], "skipped")
COLUMNS = (*_FIRST, "edition", "delay_bound", "version", "format")
_FORMATS = {
    COLUMNS: FORMAT,
    (*_FIRST, "edition", "version", "format"): FORMAT,
    (*_FIRST, "version", "format"): "1",
}
_EDITIONS = [str(edition) for edition in range(1, NEWEST_EDITION + 1)]
# A spreadsheet would run a cell that starts with one of these; a leading quote makes it text.
_ESCAPED = ("=", "+", "-", "@", "\t", "\r", "'")


def as_row(values: Mapping[str, object]) -> Row:
    values = {"version": __version__, "format": FORMAT, **values}
    shown = {key: f"{v:.10g}" if isinstance(v, float) else v for key, v in values.items()}
    return {key: "" if shown.get(key) is None else str(shown[key]) for key in COLUMNS}


def point_of(row: Row) -> tuple[str, ...]:
    return tuple(row[key] for key in PARAMETERS)


def _text(rows: Iterable[Iterable[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _cells(row: Row) -> list[str]:
    return [
        "'" * (key in ("channel", "skipped") and row[key].startswith(_ESCAPED)) + row[key]
        for key in COLUMNS
    ]


def parse_rows(text: str) -> list[Row]:
    """Leaves out a last row that an interruption cut short."""
    try:
        lines = [cells for cells in csv.reader(io.StringIO(text)) if any(cells)]
    except csv.Error as error:
        raise InputError(f"not CSV: {error}") from None
    columns = tuple(map(keyword, lines[0])) if lines else COLUMNS
    if columns not in _FORMATS:
        raise InputError("not a file that `ncmad sweep` wrote: its columns differ")
    if lines and not text.endswith("\n") and (len(lines[-1]) < len(columns) or not lines[-1][-1]):
        lines.pop()
    rows = []
    for number, cells in enumerate(lines[1:], 1):
        row = {"edition": "1", "delay_bound": ""} | dict(zip(columns, cells, strict=False))
        whole = len(cells) == len(columns) and cells[-1] == _FORMATS[columns]
        if not whole or row["edition"] not in _EDITIONS:
            raise InputError(f"row {number} is damaged, or from a later version of ncmad")
        rows.append({key: row[key].removeprefix("'") for key in COLUMNS} | {"format": FORMAT})
    return rows


class SweepFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        with blaming(path):
            self.rows = parse_rows(read_text(path)) if path.exists() else []
            try:
                fresh = path.with_name(f".{path.name}.new")
                fresh.write_text(_text([COLUMNS, *map(_cells, self.rows)]), encoding="utf-8")
                fresh.replace(path)
            except OSError as error:
                raise InputError(error.strerror) from None

    def append(self, row: Row) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write(_text([_cells(row)]))
        self.rows.append(row)
