"""A sweep's part of the report."""

from ncmad.measure.sweep_file import RESULTS, Row, is_overloaded, notes_of
from ncmad.measure.sweep_outdated import remarks, without_replaced, without_unsound_intervals
from ncmad.report.page import Section, Table
from ncmad.report.sweep_plots import sweep_plots
from ncmad.report.sweep_series import fixed_settings, name_of, told_apart, varying

_WITHOUT_FAILURES = ("slots", "inactivations", "decode_seconds")
_DELAYS = ("delay_mean", "delay_p50", "delay_p95", "delay_p99", "delay_bound")


def _sentences(rows: list[Row], swept: list[str]) -> str:
    text = f"{len(rows)} points over {', '.join(map(name_of, swept)) or 'no parameter'}."
    if failed := sum(int(row["failures"] or 0) for row in rows):
        text += f" {failed} trials failed."
    if overloaded := sum(is_overloaded(row) and not row["skipped"] for row in rows):
        text += f" Queues grow without end at {overloaded} of them."
    if old := sum(
        row["format"] == "1" and row["trials"] != "1" and not row["skipped"] for row in rows
    ):
        text += f" In {old} points from an earlier ncmad, efficiency and throughput are means of "
        text += "each trial's ratio, which is too high where trials differ much in length."
    return text


def _result(row: Row, key: str) -> str | None:
    if not row[key]:
        return None
    if key in _DELAYS and is_overloaded(row):
        return "overloaded"
    value = float(row[key])
    if key == "host_share":
        return f"{value:.0%}"
    text = f"{value:.0f}" if abs(value) >= 1e4 else f"{value:.5g}"
    left_out = key in _WITHOUT_FAILURES and row["failures"] not in ("", "0")
    return text + f" (without {row['failures']} failed)" * left_out


def sweep_section(name: str, rows: list[Row]) -> Section:
    replaced = len(rows) - len(rows := without_replaced(rows))
    said = [*remarks(rows), *dict.fromkeys(text for row in rows for text in notes_of(row))]
    swept = varying(rows := told_apart(without_unsound_intervals(rows)))
    fixed = fixed_settings(rows)
    fixed["ncmad"] = " and ".join(sorted({row["version"] for row in rows}))
    results = [key for key in RESULTS if not key.endswith(("_low", "_high", "overloaded"))]
    results = [key for key in results if any(row[key] for row in rows)]
    cells = [
        [row[key] or None for key in swept] + [_result(row, key) for key in results]
        for row in rows
        if not row["skipped"]
    ]
    skipped = [[row[key] for key in (*swept, "skipped")] for row in rows if row["skipped"]]
    tables = [
        Table("Results", list(map(name_of, swept + results)), cells),
        Table("Skipped", [*map(name_of, swept), "reason"], skipped),
    ]
    summary = _sentences(rows, swept) + "".join(f" {text[0].upper()}{text[1:]}." for text in said)
    summary += f" {replaced} outdated rows have run again, and are left out." * bool(replaced)
    return Section(f"Sweep: {name}", summary, tables, sweep_plots(rows), fixed)
