"""A grid of simulations or live runs."""

import hashlib
import itertools
import json
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from ncmad.channel.field import field_of
from ncmad.channel.model import Channel
from ncmad.channel.radio import Radio
from ncmad.channel.writing import channel_digest, copy_into
from ncmad.coding.codefile import Code, load_code
from ncmad.errors import InputError
from ncmad.limits import DEFAULT_DECODER, NEWEST_EDITION
from ncmad.measure.live import LiveRun, run_live
from ncmad.measure.simulation import run_experiments
from ncmad.measure.statistics import mean_with_interval, percentiles, ratio_with_interval
from ncmad.measure.sweep_channels import (
    Swept,
    capacity,
    capacity_while_all_send,
    fading_channels,
    has_fixed_fading,
    named_channels,
    storable,
)
from ncmad.measure.sweep_file import Row, as_row
from ncmad.measure.trials import Experiment


@dataclass(frozen=True)
class Grid:
    """The options of `ncmad sweep`."""

    channel: Sequence[str]
    trace: Sequence[Path]
    gaps: str | None
    snr: Sequence[float]
    sources: int
    rate: float
    k: Sequence[int]
    decoder: Sequence[str]
    scheme: Sequence[str]
    code: Sequence[Path]
    trials: int | None
    payload: bool
    packet_size: int
    seed: int
    live: bool
    slot_time: float
    size: int | None
    load: Sequence[float]
    message_size: int
    messages: int

    def __post_init__(self) -> None:
        if not (self.channel or self.trace or self.snr):
            raise InputError("--channel, --trace or --snr is required")
        if not self.live and (self.load or self.slot_time or self.size is not None):
            raise InputError("--load, --slot-time and --size need --live")
        if self.live and set(self.scheme) != {"lc"}:
            raise InputError("only the scheme lc runs live")
        if self.load and not (self.slot_time and self.message_size and self.size is None):
            raise InputError("--load needs a --slot-time and a --message-size, and no --size")


class Point(NamedTuple):
    channel: Channel
    values: dict[str, Any]
    code: Code | None
    payload: bool


def edition_for(grid: Grid, earlier: Sequence[Row]) -> int:
    """Simulations go on in the edition that their file began with. Daemons offer the newest."""
    editions = (int(row["edition"]) for row in earlier if row["mode"] == "simulated")
    return NEWEST_EDITION if grid.live else next(editions, NEWEST_EDITION)


def in_edition(wanted: Sequence[Point], edition: int) -> list[Point]:
    """Daemons run the paper's decoders in edition 1."""

    def edition_of(values: dict[str, Any]) -> int:
        return 1 if values["mode"] == "live" and values["decoder"] != "inactivation" else edition

    return [p._replace(values=p.values | {"edition": edition_of(p.values)}) for p in wanted]


def _code_text(code: Code) -> str:
    return json.dumps(code.to_json(), sort_keys=True)


def _named_code(path: Path) -> tuple[dict[str, str], Code | None]:
    digest = "h" + hashlib.sha256(_code_text(code := load_code(path)).encode()).hexdigest()[:10]
    return {"code": storable(path), "code_digest": digest}, code


def _channels(grid: Grid, earlier: Sequence[Row]) -> list[Swept]:
    """The SNRs are those of its radios, or else of the fading model that the file began with."""
    named = list(named_channels(grid.channel, grid.trace, grid.gaps, grid.snr, grid.packet_size))
    if any(isinstance(each.channel, Radio) for each in named):
        return named
    return [*named, *fading_channels(grid.snr, grid.sources, grid.rate, has_fixed_fading(earlier))]


def _channel_values(grid: Grid, name: str, snr: float | None, channel: Channel) -> dict[str, Any]:
    values = {"channel": name, "snr_db": snr, "capacity": capacity(channel)}
    if not isinstance(channel, Radio):
        return values | {"channel_digest": channel_digest(channel)}
    # The packet size always counts on a radio, so it cannot tell whether there was a payload.
    digest = channel_digest(channel) + "1" * (grid.payload and not grid.live)
    return values | {"channel_digest": digest, "packet_size": grid.packet_size}


def points(grid: Grid, earlier: Sequence[Row] = ()) -> list[Point]:
    channels = [(each.channel, _channel_values(grid, *each)) for each in _channels(grid, earlier)]
    automatic: tuple[dict[str, str], Code | None] = {}, None
    codes = [_named_code(path) for path in grid.code] or [automatic]
    receivers = [
        (scheme, decoder, *code) if scheme == "lc" else (scheme, None, *automatic)
        for scheme, decoder, code in itertools.product(grid.scheme, grid.decoder, codes)
    ]
    common = {
        "mode": "live" if grid.live else "simulated",
        "packet_size": grid.packet_size if grid.payload or grid.live else None,
        "slot_time": grid.slot_time if grid.live else None,
        "size": grid.size,
        "message_size": grid.message_size if grid.load else None,
        "messages": grid.messages if grid.load else None,
        "trials": grid.trials or (1 if grid.live else 100),
        "seed": grid.seed,
    }
    found = {}
    loads: Sequence[float | None] = grid.load
    axes = itertools.product(channels, receivers, grid.k, loads or [None])
    for (channel, named), (scheme, decoder, code_name, code), k, load in axes:
        values = named | {"k": k, "load": load, "scheme": scheme, "decoder": decoder} | code_name
        found[tuple(values.values())] = Point(channel, common | values, code, grid.payload)
    return list(found.values())


def _flattened(summary: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in summary.items():
        parts = value if isinstance(value, dict) else {"mean": value}
        flat |= {name if key == "mean" else f"{name}_{key}": part for key, part in parts.items()}
    return flat


def simulated_rows(
    todo: Sequence[Point], pool: Executor, progress: Callable[[float], None]
) -> Iterator[Row]:
    experiments, kept = [], []
    for channel, values, code, payload in todo:
        try:
            experiment = Experiment(
                channel, (values["k"],) * len(channel.sources), values["trials"], values["scheme"],
                values["decoder"] or DEFAULT_DECODER, code and code.for_sources(channel.sources),
                packet_size=values["packet_size"] if payload else None, seed=values["seed"],
                edition=values["edition"],
            )  # fmt: skip
        except InputError as error:
            yield as_row(values | {"skipped": str(error)})
        else:
            experiments.append(experiment)
            kept.append(values)
    for values, summary in zip(kept, run_experiments(experiments, pool, progress), strict=True):
        yield as_row(values | _flattened(summary))


def live_rows(
    todo: Sequence[Point], progress: Callable[[float], None], warn: Callable[[str], None]
) -> Iterator[Row]:
    for number, point in enumerate(todo):
        progress(number / len(todo))
        try:
            yield as_row(point.values | _measure_live(point, warn))
        except InputError as error:
            yield as_row(point.values | {"skipped": str(error)})
    progress(1)


def _measure_live(point: Point, warn: Callable[[str], None]) -> dict[str, Any]:
    channel, values, code, _ = point
    per_packet = field_of(channel.field).message_bytes(values["packet_size"])
    names = "k", "decoder", "packet_size", "slot_time", "size", "message_size", "messages"
    run = LiveRun(**{name: values[name] for name in names})
    if values["load"] and (most := values["capacity"] or capacity_while_all_send(channel)):
        packets = values["load"] * most / len(channel.sources) / run.slot_time
        run = replace(run, message_rate=packets * per_packet / values["message_size"])
    delays: list[float] = []

    def watch(line: dict[str, Any]) -> None:
        if line["event"] == "delivered" and values["load"]:
            delays.append(line["delay"])

    with tempfile.TemporaryDirectory(prefix="ncmad-") as folder:
        path = copy_into(channel, Path(folder))
        if code:
            (code_path := Path(folder, "code.json")).write_text(_code_text(code), encoding="utf-8")
            run = replace(run, code=code_path)
        seeds = ((values["seed"] + trial) % 2**64 for trial in range(values["trials"]))
        results = [
            run_live(replace(run, channel=str(path), seed=seed), warn=warn, watch=watch)
            for seed in seeds
        ]
    return _pooled(results, delays, per_packet)


def _pooled(results: list[dict[str, Any]], delays: list[float], per_packet: int) -> dict[str, Any]:
    """Each rate is a total over a total, and the delays are those of all the trials' messages."""
    slots, bounds, seconds = (
        [r[key] for r in results] for key in ("slots", "bound_slots", "seconds")
    )
    sizes = [sum(source["bytes"] for source in result["sources"].values()) for result in results]
    busy = [result["slots"] - result["paused_slots"] for result in results]
    summary = {
        "failures": 0,
        "edition": results[0]["edition"],
        "slots": mean_with_interval(slots),
        "bound_slots": mean_with_interval(bounds),
        "efficiency": ratio_with_interval(bounds, busy, 1),
        "throughput": ratio_with_interval([size / per_packet for size in sizes], slots),
        "goodput": ratio_with_interval(sizes, seconds),
    }
    if delays:
        summary |= {f"delay_{key}": delay for key, delay in percentiles(delays).items()}
    if delays and all(result["message_delay_bound"] for result in results):
        counts = [result["message_delay"]["count"] for result in results]
        totals = [r["message_delay_bound"] * n for r, n in zip(results, counts, strict=True)]
        summary["delay_bound"] = ratio_with_interval(totals, counts)
    return _flattened(summary)
