"""A sweep's part of the report: a plot for each parameter that it varies."""

from collections import defaultdict

from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from ncmad.measure.sweep_file import PARAMETERS, RESULTS, Row
from ncmad.report.figures import drawing, label, series_style
from ncmad.report.page import Plot, Section, Table

_AXES = {
    "k": "K, message packets per source",
    "snr_db": "mean SNR of each source (dB)",
    "load": "offered load (fraction of capacity)",
    "channel": "channel",
    "efficiency": "efficiency (bound / slots)",
    "throughput": "throughput (packets per slot)",
    "decode_seconds": "decoding time (s)",
    "goodput": "goodput (bytes/s)",
    "delay_mean": "delay of a message (s)",
}
_PLOTS = {
    "k": ("efficiency", "decode_seconds", "goodput"),
    "snr_db": ("throughput",),
    "load": ("delay_mean",),
    "channel": ("efficiency",),
}
_UNNAMED = ("scheme", "decoder", "channel", "mode")
_MOST_SERIES = 16


def _varying(rows: list[Row]) -> list[str]:
    keys = (key for key in PARAMETERS if key != "channel_digest")
    return [key for key in keys if len({row[key] for row in rows}) > 1]


def _series(rows: list[Row], x: str) -> dict[str, list[Row]]:
    keys = [key for key in _varying(rows) if key != x] or ["scheme"]
    series = defaultdict(list)
    for row in rows:
        parts = (row[key] if key in _UNNAMED else f"{key} {row[key]}" for key in keys if row[key])
        series[", ".join(parts)].append(row)
    return dict(list(series.items())[:_MOST_SERIES])


def _draw(axes: Axes, rows: list[Row], x: str, y: str, name: str, index: int) -> None:
    named, style = x == "channel", series_style(index)
    # Ever thinner, so that a series still shows where a later one lies on it.
    style |= {"linewidth": max(1.1, 3 - index), "markersize": max(4, 8 - 2 * index)}
    rows = rows if named else sorted(rows, key=lambda row: float(row[x]))
    xs = [label(row[x]) if named else float(row[x]) for row in rows]
    curves = {y: name} if x != "load" else {y: f"{name}: mean", "delay_p95": f"{name}: p95"}
    for (key, text), dashes in zip(curves.items(), ("" if named else "-", "--"), strict=False):
        values = [float(row[key]) for row in rows]
        errors = [float(row.get(f"{key}_high") or row[key]) - float(row[key]) for row in rows]
        axes.errorbar(xs, values, errors, linestyle=dashes, label=label(text), **style)
    if y == "delay_mean" and any(row["delay_bound"] for row in rows):
        bounds, text = [float(row["delay_bound"] or "nan") for row in rows], "bound on the mean"
        axes.plot(xs, bounds, ":", marker="_", color=style["color"], label=label(f"{name}: {text}"))


def _plot(rows: list[Row], x: str, y: str) -> Plot | None:
    rows = [row for row in rows if row[x] and row[y]]
    if len({row[x] for row in rows}) < 2:
        return None
    series = _series(rows, x)
    longest = max(map(len, series)) + 19 * (x == "load")
    columns = 3 if longest < 22 else 2 if longest < 30 else 1
    with drawing(height=3.8 + 0.22 * -(-len(series) // columns)) as (figure, [axes]):
        for index, (name, members) in enumerate(series.items()):
            _draw(axes, members, x, y, name, index)
        if x == "k":
            ks = sorted({int(row[x]) for row in rows})
            axes.set_xscale("log")
            axes.set_xticks(ks[:: 1 + len(ks) // 10], map(str, ks[:: 1 + len(ks) // 10]))
            axes.set_xticks([], minor=True)
        if x == "channel":
            axes.tick_params("x", rotation=90)
        if y == "decode_seconds":
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(NullFormatter())
        elif y != "efficiency":
            axes.set_ylim(0)
        axes.set(xlabel=_AXES[x], ylabel=_AXES[y])
        figure.legend(loc="outside upper center", ncols=columns)
    caption = f"{_AXES[y].split(' (')[0].capitalize()} against {_AXES[x].split(' (')[0]}."
    caption += " Bars are 95% confidence intervals." * any(row.get(f"{y}_high") for row in rows)
    return Plot(f"{y}-by-{x}".replace("_", "-"), caption, figure)


def sweep_section(name: str, rows: list[Row]) -> Section:
    varying = _varying(rows)
    fixed = [f"{key} {rows[0][key]}" for key in PARAMETERS if key not in varying and rows[0][key]]
    fixed = [text for text in fixed if not text.startswith("channel_digest")]
    summary = f"{len(rows)} points over {', '.join(varying) or 'no parameter'}; {', '.join(fixed)}."
    results = [key for key in RESULTS if not key.endswith(("_low", "_high"))]
    results = [key for key in results if any(row[key] for row in rows)]
    cells = [
        [row[key] or None for key in varying]
        + [f"{float(row[key]):.5g}" if row[key] else None for key in results]
        for row in rows
        if not row["skipped"]
    ]
    skipped = [[row[key] for key in (*varying, "skipped")] for row in rows if row["skipped"]]
    tables = [
        Table("Results", [key.replace("_", " ") for key in varying + results], cells),
        Table("Skipped", [*varying, "reason"], skipped),
    ]
    plots = [_plot(rows, x, y) for x, ys in _PLOTS.items() for y in ys]
    return Section(f"Sweep: {name}", summary, tables, list(filter(None, plots)))
