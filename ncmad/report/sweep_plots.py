"""A sweep's plots: throughput against each parameter that it varies, and what else suits one."""

import math
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from ncmad.measure.sweep_file import Row, is_overloaded
from ncmad.report.figures import CAPACITY_STYLE, drawing, label, legend, series_style
from ncmad.report.page import Plot
from ncmad.report.sweep_series import OFFSET, described, in_plots, name_of, series, varying

_AXES = {
    "k": "K (message packets per source)",
    "snr_db": "mean SNR of each source (dB)",
    "load": "offered load (fraction of capacity)",
    "packet_size": "T (bytes in a packet)",
    "link_delay": "one-way delay of each link (s)",
    "size": "data per source (bytes)",
    "message_size": "size of a message (bytes)",
    "efficiency": "efficiency (bound / slots)",
    "throughput": "throughput (packets per slot)",
    "decode_seconds": "decoding time (s)",
    "goodput": "goodput (bytes/s)",
    "delay_mean": "delay of a message (s)",
}
_FURTHER = {
    "k": ("efficiency", "decode_seconds", "goodput"),
    "load": ("delay_mean",),
    "link_delay": ("efficiency", "goodput", "delay_mean"),
    "packet_size": ("decode_seconds", "goodput", "delay_mean"),
    "channel": ("efficiency",),
}
_DELAYS = {"delay_mean": ("mean", "-"), "delay_p95": ("p95", "--"), "delay_bound": ("bound", ":")}
_LISTED = ("mode", "channel", "scheme", "access", "decoder", "code", "edition", "seed")
"""Their values have no order, so each gets a line of the plot, and no curve joins them."""
_LETTERS_ON_AN_AXIS, _LETTERS_IN_A_NAME = 44, 24
_WIDE_DELAYS = 20  # a larger ratio would flatten the low loads on a linear axis
_MARK_STEP = 0.05  # of the axes' height, so that no series' marks hide another's
Series = list[tuple[str, list[Row]]]


def _along(x: str) -> tuple[str, ...]:
    return (x, "decoder", "code") if x == "scheme" else (x,)


class _Canvas:
    def __init__(self, axes: Axes, x: str, names: list[str]) -> None:
        self.axes, self.x, self._names = axes, x, names

    def place(self, row: Row) -> float:
        if not self._names:
            return float(row[self.x])
        return self._names.index(described(row, list(_along(self.x))))

    def draw(self, rows: list[Row], key: str, text: str, shift: float = 0, **style: Any) -> None:
        if not (rows := sorted((row for row in rows if row[key]), key=self.place)):
            return
        places, values = [self.place(row) + shift for row in rows], [float(r[key]) for r in rows]
        most, bars = 1 if key == "efficiency" else math.inf, None
        if any(row.get(f"{key}_high") for row in rows):
            bars = [
                [
                    abs(min(float(row[f"{key}_{end}"] or row[key]), most) - float(row[key]))
                    for row in rows
                ]
                for end in ("low", "high")
            ]
        style["elinewidth"] = 0.6
        if self._names:
            style["linestyle"] = ""
            self.axes.errorbar(values, places, xerr=bars, label=label(text), **style)
        else:
            self.axes.errorbar(places, values, yerr=bars, label=label(text), **style)

    def mark(self, rows: list[Row], text: str, style: dict[str, Any], height: float) -> None:
        """`height` is in units of the axes' own: above 1, a mark cannot be read as a value."""
        if places := sorted(map(self.place, rows)):
            self.axes.errorbar(
                places, [height] * len(places), label=label(text), color=style["color"],
                linestyle="", marker=style["marker"], clip_on=False,
                transform=self.axes.get_xaxis_transform(),
            )  # fmt: skip


def _shift(index: int, group: Series) -> float:
    """Where names are listed, each series has a line of its own beside a name."""
    return 0.7 * ((index + 0.5) / len(group) - 0.5)


def _shared_bounds(group: Series) -> list[Row]:
    """A row for each load, if the series are access policies that have the same delay bounds."""
    rows = [row for _, members in group for row in members if row["delay_bound"]]
    by_load = {row["load"]: row for row in rows if not is_overloaded(row)}
    others = set(varying(rows)) - {"load"}
    return list(by_load.values()) if others == {"access"} else []


def _draw_series(canvas: _Canvas, group: Series, y: str) -> None:
    # Three lines for each policy would hide their means.
    shared = _shared_bounds(group) if (canvas.x, y) == ("load", "delay_mean") else []
    if shared:
        canvas.draw(shared, "delay_bound", "bound", **CAPACITY_STYLE)
    for index, (name, rows) in enumerate(group):
        style = series_style(index)
        if y == "delay_mean":
            stable = [row for row in rows if not is_overloaded(row)]
            for key, (text, dashes) in _DELAYS.items():
                if key != "delay_mean" and shared:
                    continue
                canvas.draw(stable, key, f"{name}: {text}", 0, **style | {"linestyle": dashes})
            overloaded = list(filter(is_overloaded, rows))
            canvas.mark(overloaded, f"{name}: overloaded", style, 1 + _MARK_STEP * (index + 1))
        else:
            canvas.draw(rows, y, name, _shift(index, group) * (canvas.x in _LISTED), **style)
        for row in rows:
            if y == "decode_seconds" and row["failures"] not in ("", "0"):
                canvas.axes.annotate(
                    f"{row['failures']} failed", (canvas.place(row), float(row[y])), (0, 6),
                    textcoords="offset points", ha="center", size=8, color=style["color"],
                )  # fmt: skip


def _mark_capacities(canvas: _Canvas, group: Series) -> None:
    marks = [
        (float(row["capacity"]), canvas.place(row) + _shift(index, group))
        for index, (_, rows) in enumerate(group)
        for row in rows
        if row["capacity"]
    ]
    if marks:
        across, down = zip(*marks, strict=True)
        style = {"color": CAPACITY_STYLE["color"], "marker": "|", "markersize": 7}
        canvas.axes.errorbar(across, down, linestyle="", label="capacity", **style)


def _draw_capacities(canvas: _Canvas, group: Series) -> None:
    """One line for each channel, marked like its first series if there are several."""
    rows = [row for _, members in group for row in members if row["capacity"]]
    of_channel = "channel", "snr_db", "no_coupled", OFFSET
    keys = [key for key in varying(rows) if key.startswith(of_channel) and key != canvas.x]
    for name in dict.fromkeys(described(row, keys) for row in rows):
        own = [row for row in rows if described(row, keys) == name]
        style = dict(CAPACITY_STYLE)
        if keys:
            first = next(at for at, (_, members) in enumerate(group) if own[0] in members)
            style = series_style(first) | style | {"markersize": 2.5}
        canvas.draw(own, "capacity", f"capacity, {name}" if name else "capacity", **style)


def _spaced(values: list[int]) -> list[int]:
    """The values whose labels have room on a logarithmic axis."""
    letters = _LETTERS_ON_AN_AXIS / math.log(values[-1] / values[0])
    kept = values[:1]
    for value in values[1:]:
        if math.log(value / kept[-1]) * letters >= (len(str(value)) + len(str(kept[-1]))) / 2 + 1:
            kept.append(value)
    return kept


def _scale(axes: Axes, rows: list[Row], x: str, y: str) -> None:
    if x == "k" and len(ks := sorted({int(row[x]) for row in rows})) > 1:
        axes.set_xscale("log")
        axes.set_xticks(ks := _spaced(ks), map(str, ks))
        axes.set_xticks([], minor=True)
    elif max(len(row[x]) for row in rows) > 4:
        axes.locator_params("x", nbins=4)
    values = [float(row[y]) for row in rows]
    stable = [float(row[y]) for row in rows if not is_overloaded(row)]
    if y == "decode_seconds" and max(values) > 10 * min(values) > 0:
        axes.set_yscale("log")
        few_decades = max(values) < 300 * min(values)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if few_decades else (1,)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    elif y == "delay_mean" and all(map(is_overloaded, rows)):
        axes.set_yticks([])
    elif y == "delay_mean" and max(stable) > _WIDE_DELAYS * min(stable) > 0:
        axes.set(yscale="log", ylim=(min(stable) / 2, max(stable) * 2))
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    elif y != "efficiency":
        axes.set_ylim(0, 1.08 * axes.dataLim.ymax or 1)
    if y == "goodput":
        axes.yaxis.set_major_formatter(EngFormatter())
    axes.set(xlabel=_AXES.get(x, name_of(x)), ylabel=_AXES[y])
    if x == "snr_db" and any(row["snr_offsets"] for row in rows):
        axes.set_xlabel("mean SNR of a source without an offset (dB)")


def _plot(group: Series, x: str, y: str, name: str, remark: str) -> Plot:
    rows = [row for _, members in group for row in members]
    names = list(dict.fromkeys(described(row, list(_along(x))) for row in rows if x in _LISTED))
    ticks = [textwrap.fill(label(text), _LETTERS_IN_A_NAME) for text in names]
    lines = max((text.count("\n") + 1 for text in ticks), default=0)
    height = 0.6 + len(ticks) * max(0.06 + 0.14 * lines, 0.09 * len(group))
    with drawing(height=height) as (figure, [axes]):
        _draw_series(canvas := _Canvas(axes, x, names), group, y)
        if y == "throughput":
            (_mark_capacities if names else _draw_capacities)(canvas, group)
        if names:
            axes.set_yticks(range(len(names)), ticks)
            axes.locator_params("x", nbins=4)
            axes.set(xlabel=_AXES[y], ylim=(len(names) - 0.5, -0.5))
            if y == "throughput":
                axes.set_xlim(0, 1.08 * axes.dataLim.xmax or 1)
        else:
            _scale(axes, rows, x, y)
        legend(figure)
    measure, against = (_AXES.get(key, name_of(key)).split(" (")[0] for key in (y, x))
    caption = f"{measure.capitalize()} against {against}."
    caption += " Bars are 95% confidence intervals." * any(row.get(f"{y}_high") for row in rows)
    if y == "delay_mean" and any(map(is_overloaded, rows)):
        caption += (
            " A filled marker above the plot is an overloaded point, whose delay grows without end."
        )
    return Plot(name, caption + remark, figure)


def _failures(rows: list[Row], y: str) -> str:
    if not (failed := sum(int(row["failures"] or 0) for row in rows)):
        return ""
    fate = "are left out" if y == "decode_seconds" else "count as slots that delivered nothing"
    return f" {failed} of {sum(int(row['trials']) for row in rows)} trials failed, and {fate}."


def _plots(rows: list[Row], x: str, y: str) -> Iterator[Plot]:
    rows = [row for row in rows if row[x] and not row["skipped"]]
    shown = [row for row in rows if row[y]]
    curves = series(shown, _along(x))
    compared = (
        [shown] if x in ("channel", "scheme", "access", "decoder") else [each for _, each in curves]
    )
    if all(len({row[x] for row in each}) < 2 for each in compared):
        return
    name = re.sub("[_ ]", "-", f"{y}-by-{x}".lower())
    for part, ending, remark in in_plots(curves):
        yield _plot(part, x, y, name + ending, _failures(rows, y) + remark)


def sweep_plots(rows: list[Row]) -> list[Plot]:
    swept = [key for key in varying(rows) if key not in ("no_coupled", "outdated")]
    if "scheme" in swept:  # its plot names each scheme's decoder and code
        swept = [key for key in swept if key not in _along("scheme")[1:]]
    pairs = ((x, y) for x in swept for y in ("throughput", *_FURTHER.get(x, ())))
    return [plot for x, y in pairs for plot in _plots(rows, x, y)]
