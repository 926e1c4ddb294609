"""A sweep's live points: trials of real processes in turn, or in virtual time on many workers."""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from ncmad.channel.field import field_of
from ncmad.channel.model import Channel
from ncmad.channel.sampling import from_part
from ncmad.channel.writing import copy_into
from ncmad.errors import InputError
from ncmad.limits import DEFAULT_ACCESS
from ncmad.measure.host_cost import pooled_share, sweep_notes
from ncmad.measure.live import LiveRun, run_live
from ncmad.measure.statistics import percentiles
from ncmad.measure.sweep import Point, code_text, flattened
from ncmad.measure.sweep_channels import capacity_while_all_send
from ncmad.measure.sweep_file import Row, as_row
from ncmad.measure.uncertainty import Uncertainty
from ncmad.measure.workers import in_order

_RUN_SETTINGS = "k", "decoder", "packet_size", "slot_time", "link_delay", "size", "access"
_OVERLOADED_SHARE = 0.5  # of a point's trials; near capacity, a single one can look so by chance


class _Trial(NamedTuple):
    result: dict[str, Any]
    delays: list[float]
    warnings: list[str]


def live_rows(
    todo: Sequence[Point],
    pool: Executor | None,
    progress: Callable[[float], None],
    warn: Callable[[str], None],
) -> Iterator[Row]:
    """Without a pool, the trials run here, one after the other."""
    tasks = (partial(_trial, point, n) for point in todo for n in range(point.values["trials"]))
    outcomes = in_order(pool, tasks) if pool else (task() for task in tasks)
    done, total = 0, sum(point.values["trials"] for point in todo)
    warned: set[str] = set()

    def warn_once(texts: Iterable[str]) -> None:
        for text in texts:
            if text not in warned:
                warned.add(text)
                warn(text)

    for point in todo:
        trials, refusal = [], None
        for outcome in islice(outcomes, point.values["trials"]):
            progress((done := done + 1) / total)
            if isinstance(outcome, InputError):
                refusal = {"skipped": str(outcome)}
                continue
            trials.append(outcome)
            warn_once(outcome.warnings)
        summary = refusal or _pooled(point, trials)
        warn_once(summary.get("notes", ()))
        yield as_row(point.values | summary)


def _packet_bytes(point: Point) -> int:
    return field_of(point.channel.field).message_bytes(point.values["packet_size"])


def _full_load(point: Point) -> float | None:
    """The throughput that a load of 1 stands for, in packets a slot."""
    most: float | None = point.values["capacity"] or capacity_while_all_send(point.channel)
    return most


def _settings(point: Point, number: int) -> LiveRun:
    channel, values = point.channel, point.values
    run = LiveRun(
        channel=from_part(channel, number, values["trials"]),
        virtual_time=values["mode"] == "virtual",
        seed=(values["seed"] + number) % 2**64,
        **{name: values[name] for name in _RUN_SETTINGS},
    )
    if values["load"]:
        run = replace(run, message_size=values["message_size"], messages=values["messages"])
        if most := _full_load(point):
            packets = values["load"] * most / len(channel.sources) / run.slot_time
            run = replace(run, message_rate=packets * _packet_bytes(point) / values["message_size"])
    return run


def _trial(point: Point, number: int) -> _Trial | InputError:
    """A refusal is returned, since raising it would end the other points' trials too."""
    run, delays, warnings = _settings(point, number), list[float](), list[str]()
    if point.values["load"] and run.access != DEFAULT_ACCESS and not _full_load(point):
        return InputError("--load needs a capacity, and there is none while all sources send")

    def watch(line: dict[str, Any]) -> None:
        if line["event"] == "delivered" and run.sends_messages:
            delays.append(line["delay"])

    # The files are made here, because a cluster's workers share no disk.
    with tempfile.TemporaryDirectory(prefix="ncmad-") as folder:
        if isinstance(run.channel, Channel) and not run.virtual_time:
            run = replace(run, channel=str(copy_into(run.channel, Path(folder))))
        if point.code:
            (path := Path(folder, "code.json")).write_text(code_text(point.code), encoding="utf-8")
            run = replace(run, code=path)
        try:
            return _Trial(run_live(run, warn=warnings.append, watch=watch), delays, warnings)
        except InputError as error:
            return error


def _pooled(point: Point, trials: Sequence[_Trial]) -> dict[str, Any]:
    """Pools a point's trials. Each rate is a ratio of totals, and not a mean of ratios."""
    results = [trial.result for trial in trials]
    slots, bounds, seconds = (
        [r[key] for r in results] for key in ("slots", "bound_slots", "seconds")
    )
    sizes = [sum(source["bytes"] for source in result["sources"].values()) for result in results]
    busy = [result["slots"] - result["paused_slots"] for result in results]
    over = Uncertainty(point.channel, slots)
    packets = [size / _packet_bytes(point) for size in sizes]
    # A rare trial needs one packet more or less, of one source.
    step = min(1.0, max(len(point.channel.sources) / max(1, fmean(packets)), 1 / max(1, *slots)))
    rate, slower = sum(packets) / max(1, sum(slots)), step + over.fade / max(1, fmean(slots))
    assumed = (result["bound_assumes"] for result in results)
    summary: dict[str, Any] = {
        "failures": 0,
        "edition": results[0]["edition"],
        "slots": fmean(slots),
        "bound_slots": None if None in bounds else fmean(bounds),
        "efficiency": None if None in bounds else over.ratio(bounds, busy, (step, step), 1),
        "throughput": over.ratio(packets, slots, (slower * rate, step * rate)),
        "notes": [*filter(None, [over.note]), *(f"the bound assumes {a}" for a in assumed if a)],
        "host_share": (share := pooled_share(results)),
    }
    summary["notes"] += sweep_notes(share, results)
    # In virtual time, only a slot clock gives the seconds a meaning.
    if point.values["slot_time"] or point.values["mode"] == "live":
        summary["goodput"] = sum(sizes) / sum(seconds) if any(seconds) else None
    if point.values["load"]:
        summary |= _load(point, results) | _delays(point, trials, over)
    return flattened(summary)


def _load(point: Point, results: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """A load of the whole capacity is an overload, even if trials are too short to show it."""
    offered = [result["offered_load"] for result in results if result["offered_load"]]
    seen = sum(result["overloaded"] for result in results) >= _OVERLOADED_SHARE * len(results)
    certain = point.values["capacity"] is not None and point.values["load"] >= 1
    # A trial's load is its bytes over its time, so this mean too is a total over a total.
    load = len(offered) / sum(1 / each for each in offered) if offered else None
    return {"offered_load": load, "overloaded": int(seen or certain)}


def _delays(point: Point, trials: Sequence[_Trial], over: Uncertainty) -> dict[str, Any]:
    """The delays of all trials. A trial's messages share queues, so it counts as one sample."""
    delays, counts = [d for trial in trials for d in trial.delays], [len(t.delays) for t in trials]
    summary: dict[str, Any] = {f"delay_{key}": each for key, each in percentiles(delays).items()}
    slot = point.values["slot_time"]
    sums, rare = [sum(trial.delays) for trial in trials], (slot, slot * (1 + over.fade))
    summary["delay_mean"] = over.ratio(sums, counts, rare)
    if all(bounds := [trial.result["message_delay_bound"] for trial in trials]):
        totals = [bound * count for bound, count in zip(bounds, counts, strict=True)]
        summary["delay_bound"] = sum(totals) / sum(counts)
    return summary
