"""A sweep's CSV file: one row for each point, appended as soon as the point is complete.

Columns are found by name. Whatever else a user has put in the file stays there.
"""

import codecs
import re
import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeAlias

from ncmad import __version__
from ncmad.errors import InputError
from ncmad.limits import DECODERS, DEFAULT_ACCESS, NEWEST_EDITION, SCHEMES
from ncmad.measure.spreadsheet import Sheet, column_name, read_sheet
from ncmad.measure.trial_file import stored_access
from ncmad.parsing import UNREADABLE, blaming, keyword, match_name, parse_number, read_text

Row: TypeAlias = dict[str, str]

FORMAT = "3"
_FORMAT_WITH_ACCESS = "4"
"""For rows whose access policy is not `together`, which earlier versions would misread."""
_FIRST_PARAMETERS = (
    "mode", "channel", "channel_digest", "snr_db", "k", "scheme", "decoder", "packet_size",
    "slot_time", "size", "load", "message_size", "messages", "trials", "seed",
)  # fmt: skip
_FIRST_RESULTS = (
    "failures", "slots", "bound_slots", "efficiency", "efficiency_low", "efficiency_high",
    "throughput", "throughput_low", "throughput_high", "inactivations", "decode_seconds",
    "decode_bytes_per_second", "goodput", "delay_mean", "delay_p50", "delay_p95", "delay_p99",
)  # fmt: skip
_LATER_PARAMETERS = ("edition", "code", "code_digest")
_LATER_RESULTS = (
    "delay_bound", "capacity", "delay_mean_low", "delay_mean_high", "offered_load", "overloaded",
)  # fmt: skip
_FORMAT_3_PARAMETERS = ("snr_offsets", "no_coupled", "link_delay")
PARAMETERS = (*_FIRST_PARAMETERS, *_LATER_PARAMETERS, *_FORMAT_3_PARAMETERS, "access")
RESULTS = (*_FIRST_RESULTS, *_LATER_RESULTS, "host_share")
# Newer columns come last, so that the older ones keep their positions.
COLUMNS = (
    *_FIRST_PARAMETERS, *_FIRST_RESULTS, "skipped", *_LATER_PARAMETERS, *_LATER_RESULTS,
    *_FORMAT_3_PARAMETERS, "access", "notes", "host_share", "version", "format",
)  # fmt: skip
_FREE_TEXT = ("channel", "snr_offsets", "code", "skipped", "notes", "version")
_WORDS = ("mode", "channel_digest", "scheme", "decoder", "code_digest", "access")
_CHOICES = {"mode": ("simulated", "live", "virtual"), "scheme": SCHEMES, "decoder": DECODERS}
_MISSING = ("na", "n/a", "#n/a", "nan")  # as R and pandas may write an empty cell
_NUMBERS = tuple(key for key in COLUMNS if key not in _FREE_TEXT + _WORDS)
_WHOLE_RESULTS = ("failures", "overloaded")
_FRACTIONAL = (
    "snr_db", "slot_time", "link_delay", "load", *(k for k in RESULTS if k not in _WHOLE_RESULTS),
)  # fmt: skip
_NEVER_EMPTY = ("mode", "channel", "channel_digest", "k", "scheme", "trials", "seed")
_EDITIONS = [str(edition) for edition in range(1, NEWEST_EDITION + 1)]
# A spreadsheet would run a cell that starts with one of these; a leading quote makes it text.
_ESCAPED = ("=", "+", "-", "@", "\t", "\r", "'")
_DIGITS_A_SPREADSHEET_KEEPS = 11
_BETWEEN_NOTES = " // "
_NOT_OURS = "not a file that `ncmad sweep` wrote: its columns differ"


def _shown(value: object) -> str:
    if isinstance(value, list):
        return _BETWEEN_NOTES.join(dict.fromkeys(value))
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def as_row(values: Mapping[str, object]) -> Row:
    access = stored_access(_shown(values.get("access")), _shown(values.get("scheme")))
    needed = FORMAT if access in ("", DEFAULT_ACCESS) else _FORMAT_WITH_ACCESS
    values = {"version": __version__, "format": needed, **values, "access": access}
    return {key: _shown(values.get(key)) for key in COLUMNS}


def offsets_text(offsets: Mapping[str, float]) -> str:
    return " ".join(f"{name}={_shown(offset)}" for name, offset in offsets.items() if offset)


def offsets_of(text: str) -> dict[str, float]:
    pairs = [part.partition("=") for part in text.split()]
    if not all(name and equals for name, equals, _ in pairs):
        raise InputError(f"{text!r} is not of the form B=-3 C=-6")
    return {name: parse_number(offset) for name, _, offset in pairs}


def notes_of(row: Row) -> list[str]:
    return list(filter(None, row["notes"].split(_BETWEEN_NOTES)))


def is_overloaded(row: Row) -> bool:
    """A row from before the column `overloaded` is judged by its load alone."""
    return row["overloaded"] != "0" if row["overloaded"] else float(row["load"] or 0) >= 1


def point_of(row: Row) -> tuple[str, ...]:
    return tuple(" ".join(unicodedata.normalize("NFC", row[key]).split()) for key in PARAMETERS)


def _sheet(text: str) -> Sheet:
    """Parses the text, and drops a last row that an interruption left incomplete."""
    if not text.strip():
        return Sheet("", ",", list(COLUMNS), [])
    if not (sheet := read_sheet(text, _FIRST_PARAMETERS)):
        raise InputError(_NOT_OURS)
    names = list(map(column_name, sheet.heading))
    if missing := [key for key in (*_FIRST_PARAMETERS, "format") if key not in names]:
        raise InputError(f"{_NOT_OURS}: there is no {', '.join(missing)}")
    if repeated := [key for key in COLUMNS if names.count(key) > 1]:
        raise InputError(f"more than one column is headed {repeated[0]}")
    if sheet.lines and not text.endswith("\n"):
        last = dict(zip(names, sheet.lines[-1], strict=False))
        mode = keyword(last.get("mode", ""))
        is_ours = mode and any(name.startswith(mode) for name in _CHOICES["mode"])
        if is_ours and not last.get("format"):
            sheet.lines.pop()
    return sheet


def _row(sheet: Sheet, cells: Row) -> Row:
    row = {}
    for key in COLUMNS:
        with blaming(key):
            cell = cells.get(key, "")
            if re.search(f"[{UNREADABLE}\udc80-\udcff]", cell):
                raise InputError("is not UTF-8 or UTF-16; save the file as UTF-8")
            if keyword(cell) in _MISSING and key not in _NEVER_EMPTY:
                cell = ""
            if key in _CHOICES and cell:
                cell = match_name(cell, _CHOICES[key], key)
            elif key in _NUMBERS and cell:
                cell = _shown(sheet.number(cell, key not in _FRACTIONAL))
            elif key == "snr_offsets":
                cell = offsets_text(offsets_of(cell))
            elif not cell and key in _NEVER_EMPTY:
                raise InputError("is empty")
        row[key] = keyword(cell) if key in _WORDS else cell
    with blaming("access"):
        if row["format"] == _FORMAT_WITH_ACCESS and not row["access"]:
            raise InputError("is empty or missing")
        row["access"] = stored_access(row["access"], row["scheme"])
    if row["format"] == "1":
        row["edition"] = "1"
    if row["mode"] != "simulated":
        row["link_delay"] = row["link_delay"] or "0"
    return row


def _rows(sheet: Sheet, warn: Callable[[str], None]) -> list[Row]:
    names = list(map(column_name, sheet.heading))
    lines = [
        {name: cell.strip().removeprefix("'") for name, cell in zip(names, line, strict=False)}
        for line in sheet.lines
    ]
    sheet.learn_decimal_mark(cells.get(key, "") for cells in lines for key in _NUMBERS)
    rows = []
    for number, cells in enumerate(lines, 1):
        if not any(cells.values()) or keyword(cells.get("format", "")) == "format":
            continue
        has_digest = re.fullmatch("h[0-9a-f]+", keyword(cells.get("channel_digest", "")))
        if not has_digest and keyword(cells.get("mode", "")) not in _CHOICES["mode"]:
            warn(f"row {number} is not a point of the sweep, and is left out")
            continue
        known = re.fullmatch(r"[1-4]([.,]0*)?", cells.get("format", ""))
        with blaming(f"row {number}"):
            lost = [key for key in _FORMAT_3_PARAMETERS if key not in names]
            if known and known[0][0] >= FORMAT and lost:
                raise InputError(f"it needs the column {lost[0]}, which is missing")
            row = _row(sheet, cells) if known else None
        if not row or row["edition"] not in _EDITIONS:
            raise InputError(f"row {number} is damaged, or from a later version of ncmad")
        rows.append(row)
    return rows


def parse_rows(text: str, warn: Callable[[str], None]) -> list[Row]:
    return _rows(_sheet(text), warn)


class SweepFile:
    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self._path, self._marked = path, False
        with blaming(path):
            self._sheet = _sheet(self._read() if path.exists() else "")
            self.rows = _rows(self._sheet, lambda text: warn(f"{path}: {text}"))

    def _read(self) -> str:
        """The letters of a legacy code page pass through as they are."""
        text, data = read_text(self._path, lenient=True), self._path.read_bytes()
        self._marked = data.startswith(codecs.BOM_UTF8) or b"\0" in data[:4]
        if UNREADABLE in text and not self._marked:
            return re.sub(r"\r+\n?", "\n", data.decode(errors="surrogateescape"))
        return text

    def prepare(self) -> None:
        """Writes the file afresh, with any columns that it lacks, ready for `append`."""
        sheet = self._sheet
        names = list(map(column_name, sheet.heading))
        missing = [key for key in COLUMNS if key not in names]
        # A row is known to be whole by its `format`, so that stays behind them.
        at = min(names.index(key) for key in ("version", "format") if key in names)
        for line in filter(None, [sheet.heading, *sheet.lines]):
            cells = dict(zip(names, map(column_name, line), strict=False))
            added = {"edition": "1"} if cells.get("format") == "1" else {}
            is_heading = cells.get("format") == "format"
            line[at:at] = missing if is_heading else [added.get(key, "") for key in missing]
        text = "\ufeff" * self._marked + sheet.title + sheet.text([sheet.heading, *sheet.lines])
        try:
            fresh = self._path.with_name(f".{self._path.name}.new")
            fresh.write_text(text, encoding="utf-8", errors="surrogateescape")
            fresh.replace(self._path)
        except OSError as error:
            raise InputError(f"{self._path}: {error.strerror}") from None

    def _cell(self, key: str, text: str) -> str:
        if key in _FRACTIONAL:
            return self._sheet.spelled(text)
        if key in _NUMBERS:
            return "'" * (len(text) > _DIGITS_A_SPREADSHEET_KEEPS) + text
        return "'" * text.startswith(_ESCAPED) + text

    def append(self, row: Row) -> None:
        cells = [self._cell(key, row.get(key, "")) for key in map(column_name, self._sheet.heading)]
        with self._path.open("a", encoding="utf-8") as file:
            file.write(self._sheet.text([cells]))
        self.rows.append(row)
