"""Each delivered message's arrival and delay, as CSV, and the age of information that they give."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple, TypeAlias

import numpy as np

from ncmad.channel.model import check_source_name
from ncmad.measure.records import Line, RecordedRun

ROUNDING = 2e-6  # seconds; a record's times have six decimals
Age: TypeAlias = dict[str, float] | None


class Ages(NamedTuple):
    overall: Age
    by_source: dict[str, Age]


def _arrival(line: Line) -> float:
    return float(line["t"] - line["delay"])


def _time_zero(run: RecordedRun, name: str) -> float | None:
    """Time zero on the source's clock. Only in `ncmad run` is that also the phy's slot 0."""
    sender = run.sender(name)
    offers, lines = sender.events["offered"], sender.deliveries
    if not ("virtual_time" in run.daemons["run"].header and offers and lines):
        return None
    # A busy source notes its last arrival late, but a delay counts from when it was due.
    last = max(map(_arrival, lines)) if len(lines) == offers[0]["messages"] else offers[0]["t"]
    return float(last - offers[0]["seconds"])


def in_slots(run: RecordedRun, name: str) -> list[Line]:
    """Its deliveries, whose `slot` comes from the arrival alone if time zero is known.

    Otherwise it is the source's own estimate, which a late acknowledgement makes too early.
    """
    lines, zero, phy = run.sender(name).deliveries, _time_zero(run, name), run.daemons["phy"].header
    if zero is None or not phy["slot_time"]:
        return lines
    zero += ROUNDING - phy["link_delay"]
    return [line | {"slot": (_arrival(line) - zero) / phy["slot_time"]} for line in lines]


def age_of_information(arrivals: Sequence[float], deliveries: Sequence[float]) -> Age:
    """Of one source, from its first delivery to the last that brought anything newer.

    The age is the time since the arrival of the newest message delivered. `mean` is its average
    over time, and `peak` the mean of its values just before it falls.
    """
    updates: list[tuple[float, float]] = []
    for delivery, arrival in sorted(zip(deliveries, arrivals, strict=True)):
        if updates and arrival <= updates[-1][1] + ROUNDING:
            continue
        if updates and delivery == updates[-1][0]:
            updates.pop()
        updates.append((delivery, arrival))
    if len(updates) < 2:
        return None
    times, newest = np.array(updates).T
    lows, peaks = times[:-1] - newest[:-1], times[1:] - newest[:-1]
    mean = np.average((lows + peaks) / 2, weights=np.diff(times))
    return {"mean": float(mean), "peak": float(peaks.mean())}


def ages(run: RecordedRun, names: Iterable[str]) -> Ages:
    """Overall, each source counts equally, so there is none unless every source has one."""
    by_source: dict[str, Age] = {}
    for name in names:
        # A record does not tell how long a source was down.
        lines = sender.deliveries if len((sender := run.sender(name)).lives) == 1 else []
        by_source[name] = age_of_information([*map(_arrival, lines)], [e["t"] for e in lines])
    known: list[Mapping[str, float]] = [age for age in by_source.values() if age]
    if not known or len(known) < len(by_source):
        return Ages(None, by_source)
    return Ages({key: fmean(age[key] for age in known) for key in ("mean", "peak")}, by_source)


def delays_text(runs: Sequence[RecordedRun]) -> str:
    """A row for each message, file or datagram, in the order of arrival."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", "source", "size", "delay", "run"])
    for number, run in enumerate(runs, 1):
        rows = []
        for name in run.source_names():
            # No valid name starts with a character that makes a spreadsheet run it as a formula.
            source, zero = check_source_name(name), _time_zero(run, name) or 0
            for line in run.sender(name).deliveries:
                size = line["bytes"] if line.get("count", 1) == 1 else ""
                rows.append((max(0, _arrival(line) - zero), source, size, line["delay"]))
        rows.sort(key=lambda row: round(row[0], 6))
        writer.writerows(
            (f"{t:.6f}", s, size, f"{delay:.6f}", number) for t, s, size, delay in rows
        )
    return text.getvalue()
