"""A run's part of the report."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ncmad.report.figures import COLOURS, drawing, label, line_style
from ncmad.report.page import Plot, Section, Table
from ncmad.report.runs import RecordedRun
from ncmad.units import show_bytes, show_seconds

_STATISTICS = ("mean", "p50", "p95", "p99")
_OUTCOMES_PLOTTED = 12
Summary = dict[str, Any]


def _maybe(value: Any, show: Callable[[Any], str]) -> str | None:
    return None if value is None else show(value)


def _per_second(goodput: float) -> str:
    return f"{show_bytes(goodput)}/s"


def _sentences(summary: Summary) -> str:
    text = f"{show_bytes(summary['bytes'])} were verified at the sink"
    if summary["goodput"]:
        text += f" in {show_seconds(summary['seconds'])}: {_per_second(summary['goodput'])}"
    if summary["efficiency"] is not None:
        text += f". The channel ran {summary['slots']} slots against a bound of "
        text += f"{summary['bound_slots']}: efficiency {summary['efficiency']:.4f}"
    if bound := summary["message_delay_bound"]:
        text += f". A message took {show_seconds(summary['message_delay_mean'])} on average, "
        text += f"against a bound of {show_seconds(bound)}"
    if summary["editions"]:
        text += f". The code was of edition {' and '.join(map(str, summary['editions']))}"
    if summary["decode_seconds"]:
        text += f". Decoding took {show_seconds(summary['decode_seconds'])} of processor time"
    for link, rate in summary["slow_links"].items():
        text += f". The link {link} carried only {rate * 8e-6:.3g} Mbit/s, too little for the slot "
        text += "clock: that is the testbed's limit, not the channel's"
    return text + "."


def _tables(run: RecordedRun, summary: Summary) -> list[Table]:
    sources, delays = [], []
    for name, source in summary["sources"].items():
        rates = (
            _maybe(source["throughput"], "{:.4f}".format),
            _maybe(source["goodput"], _per_second),
        )
        sources.append([name, show_bytes(source["bytes"]), *rates, source["packets_sent"]])
        for kind in ("message", "block"):
            for unit, values in (source[f"{kind}_delay"] or {}).items():
                show = show_seconds if unit == "seconds" else "{:.0f} slots".format
                cells = (show(values[key]) for key in _STATISTICS)
                delays.append([f"{name}, per {kind}", values["count"], *cells])
    spent = [
        [name, f"{slots:.0f}", f"{slots / summary['slots']:.2%}"]
        for name, slots in _slot_uses(summary).items()
    ]
    outcomes = [
        [
            text,
            *(
                _maybe(summary[key].get(text), "{:.4f}".format)
                for key in ("configured", "observed")
            ),
        ]
        for text in _outcomes(summary)
    ]
    drops = [
        [name, reason, count]
        for name, daemon in run.daemons.items()
        for reason, count in daemon.counts("drops").items()
    ]
    return [
        Table(
            "Sources", ["source", "data", "packets per slot", "goodput", "packets sent"], sources
        ),
        Table("Where the slots went", ["use", "slots", "share"], spent),
        Table("Delay", ["source", "count", *_STATISTICS], delays),
        Table("Where a message's delay went", ["part", "mean", "share"], _delay_parts(summary)),
        Table("g(H)", ["outcome", "configured", "observed"], outcomes),
        Table("Dropped", ["daemon", "reason", "count"], drops),
    ]


def _delay_parts(summary: Summary) -> list[list[str]]:
    if not (mean := summary["message_delay_mean"]):
        return []
    parts = (summary["message_delay_parts"] or {}) | {"in all": mean}
    if bound := summary["message_delay_bound"]:
        parts["lower bound"] = bound
    return [[name, show_seconds(part), f"{part / mean:.0%}"] for name, part in parts.items()]


def _slot_uses(summary: Summary) -> dict[str, float]:
    if summary["efficiency"] is None:
        return {}
    return {"information bound": summary["bound_slots"], **summary["other_slots"]}


def _outcomes(summary: Summary) -> list[str]:
    shares = summary["observed"] | summary["configured"]
    return sorted(shares, key=lambda text: -shares[text])


def _recovery(run: RecordedRun, summary: Summary) -> Plot | None:
    with drawing() as (figure, [axes]):
        for index, name in enumerate(summary["sources"]):
            if blocks := run.at_sink("block", name):
                times = [0, *(line["t"] - run.started for line in blocks)]
                megabytes = np.cumsum([0, *(line["bytes"] for line in blocks)]) / 1e6
                style = line_style(index)
                axes.step(times, megabytes, where="post", label=label(f"source {name}"), **style)
        if not axes.lines:
            return None
        axes.set(xlabel="seconds since the first slot", ylabel="MB decoded")
        axes.legend(ncols=1 + len(axes.lines) // 6)
    return Plot("recovery", "Recovery over time, block by block.", figure)


def _delay(run: RecordedRun, summary: Summary) -> Plot | None:
    messages = {name: run.sender(name).events["delivered"] for name in summary["sources"]}
    kind = "message" if max(map(len, messages.values()), default=0) > 1 else "block"
    with drawing() as (figure, [axes]):
        for index, name in enumerate(messages):
            if lines := messages[name] if kind == "message" else run.at_sink("block", name):
                delays = [line["delay"] * 1000 for line in lines]
                axes.ecdf(delays, label=label(f"source {name}"), **line_style(index))
        if not axes.lines:
            return None
        axes.set(xlabel=f"delay of a {kind} (ms)", ylabel="fraction at or below", xlim=0)
        axes.legend(ncols=1 + len(axes.lines) // 6)
    return Plot("delay", f"The distribution of delay per {kind}.", figure)


def _channel(run: RecordedRun, summary: Summary) -> Plot | None:
    if not (outcomes := _outcomes(summary)[:_OUTCOMES_PLOTTED]):
        return None
    with drawing() as (figure, [axes]):
        places = np.arange(len(outcomes))
        for index, key in enumerate(("configured", "observed")):
            if summary[key]:
                shares = [summary[key].get(text, 0) for text in outcomes]
                axes.barh(places + 0.4 * index - 0.2, shares, 0.4, color=COLOURS[index], label=key)
        axes.set_yticks(places, [label(text[:24] + "…" * (len(text) > 24)) for text in outcomes])
        axes.invert_yaxis()
        axes.set(xlabel="probability", ylabel="outcome")
        axes.legend()
    caption = "g(H) as configured, and as observed in the slots in which every source sent."
    return Plot("channel", caption, figure)


def _decoding(run: RecordedRun, summary: Summary) -> Plot | None:
    if not (lines := run.daemons["sink"].events["generation"]):
        return None
    with drawing() as (figure, [axes]):
        times = [line["t"] - run.started for line in lines]
        axes.plot(times, [line["decode_seconds"] * 1000 for line in lines], ".", color=COLOURS[0])
        axes.set(
            xlabel="seconds since the first slot", ylabel="processor time (ms)", xlim=0, ylim=0
        )
    return Plot("decoding", "The decoder's processor time for each generation.", figure)


def run_section(run: RecordedRun, summary: Summary) -> Section:
    plots = [draw(run, summary) for draw in (_recovery, _delay, _channel, _decoding)]
    tables = _tables(run, summary)
    return Section(f"Run: {run.name}", _sentences(summary), tables, list(filter(None, plots)))
