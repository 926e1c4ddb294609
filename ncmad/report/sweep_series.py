"""Which of a sweep's rows belong on one curve: those that differ only along its axis."""

from collections import defaultdict
from collections.abc import Iterator
from typing import TypeVar

from ncmad.limits import DEFAULT_ACCESS
from ncmad.measure.sweep_file import PARAMETERS, Row, offsets_of
from ncmad.measure.sweep_outdated import outdated

OFFSET = "SNR offset of "
"""With a source's name after it, a key that `told_apart` adds to rows."""
_SETTINGS = [key for key in PARAMETERS if not key.endswith(("_digest", "snr_offsets"))]
_UNNAMED = ("scheme", "access", "decoder", "channel", "mode", "code", "no_coupled", "outdated")
_SERIES_IN_A_PLOT = 12  # as many as there are markers
_MOST_PLOTS = 4  # of one kind
_Series = TypeVar("_Series")
_MINUS = "\u2212"
_NAMES = {
    "k": "K",
    "snr_db": "SNR (dB)",
    "packet_size": "T",
    "slot_time": "slot time (s)",
    "link_delay": "link delay (s)",
    "no_coupled": "receiver",
}


def name_of(key: str) -> str:
    return f"{key} (dB)" if key.startswith(OFFSET) else _NAMES.get(key, key.replace("_", " "))


def _with_offsets(rows: list[Row]) -> list[Row]:
    """Each source's offset is an axis of its own."""
    offsets = [offsets_of(row["snr_offsets"]) for row in rows]
    names = sorted({name for each in offsets for name in each})
    return [
        row | {OFFSET + name: f"{each.get(name, 0):.10g}" * bool(row["snr_db"]) for name in names}
        for row, each in zip(rows, offsets, strict=True)
    ]


def told_apart(rows: list[Row]) -> list[Row]:
    """Channels and codes that share a name but not their contents get their digest in it."""
    rows, has_codes = _with_offsets(rows), any(row["code"] for row in rows)
    for row in rows:
        row["outdated"] = "outdated" * bool(outdated(row))
        row["no_coupled"] = "no network decoding" * (row["no_coupled"] == "1")
        row["code"] = row["code"] or "automatic degrees" * (has_codes and row["scheme"] == "lc")
    # A channel's contents are meant to differ with its SNRs and its receiver.
    for key, axes in {"channel": ("snr_db", "snr_offsets", "no_coupled"), "code": ()}.items():
        places = [tuple(row[each] for each in (key, *axes)) for row in rows]
        digests = defaultdict(set)
        for place, row in zip(places, rows, strict=True):
            digests[place].add(row[f"{key}_digest"])
        for place, row in zip(places, rows, strict=True):
            row[key] += f" ({row[f'{key}_digest']})" * (len(digests[place]) > 1)
    return rows


def _settings(rows: list[Row]) -> list[str]:
    further = [key for key in rows[0] if key.startswith((OFFSET, "slot_limit"))] if rows else []
    return [*_SETTINGS, *further, "outdated"]


def varying(rows: list[Row]) -> list[str]:
    keys = [key for key in _settings(rows) if len({row[key] for row in rows}) > 1]
    is_plain = all(row["access"] in ("", DEFAULT_ACCESS) for row in rows)  # schemes may have none
    return [key for key in keys if key != "access" or not is_plain]


def fixed_settings(rows: list[Row]) -> dict[str, str]:
    swept, first = varying(rows), rows[0]
    return {name_of(key): first[key] for key in _settings(rows) if key not in swept and first[key]}


def _phrase(key: str, value: str) -> str:
    if key in _UNNAMED:
        return value
    if key in ("slot_time", "link_delay"):
        return f"{key.replace('_', ' ')} {float(value) * 1000:.10g} ms"
    if key == "snr_db":
        return f"SNR {value} dB".replace("-", _MINUS)
    if key.startswith(OFFSET):
        return key.removeprefix(OFFSET) + f" {float(value):+.10g} dB".replace("-", _MINUS)
    return f"{name_of(key)}{' =' * (key in _NAMES)} {value}"


def described(row: Row, keys: list[str]) -> str:
    return ", ".join(_phrase(key, row[key]) for key in keys if row[key])


def series(rows: list[Row], along: tuple[str, ...] = ()) -> list[tuple[str, list[Row]]]:
    keys = [key for key in varying(rows) if key not in along]
    if len({row["decoder"] for row in rows} - {""}) == 1 and "scheme" in keys:
        keys = [key for key in keys if key != "decoder"]  # the scheme tells as much
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    plain = ["channel"] if "scheme" in along else ["scheme"]
    return [(described(g[0], keys) or described(g[0], plain), g) for g in groups.values()]


def in_plots(curves: list[_Series]) -> Iterator[tuple[list[_Series], str, str]]:
    """The series of each plot, an ending for its name, and a remark for its caption."""
    most = _SERIES_IN_A_PLOT * _MOST_PLOTS
    remark = f" Only {most} of {len(curves)} series are plotted; the table has all."
    for number, first in enumerate(range(0, min(len(curves), most), _SERIES_IN_A_PLOT), 1):
        part = curves[first : first + _SERIES_IN_A_PLOT]
        yield part, f"-{number}" * (number > 1), remark * (len(curves) > most)
