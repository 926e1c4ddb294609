"""Reads records back. Every duration in them was taken on one host's clock."""

import json
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, TypeAlias

from ncmad.channel.field import field_of
from ncmad.channel.model import Channel
from ncmad.channel.region import slots_needed
from ncmad.daemon.observers.record import FORMAT, VERSION
from ncmad.errors import InputError
from ncmad.measure.delay_bound import delay_bound
from ncmad.measure.statistics import percentiles

Line: TypeAlias = dict[str, Any]


@dataclass
class DaemonRecord:
    """One daemon's lines, through its restarts: times run on, and counters add up."""

    header: Line = field(default_factory=dict)
    events: defaultdict[str, list[Line]] = field(default_factory=lambda: defaultdict(list))
    lives: list[Line] = field(default_factory=list)
    _zero: float = 0
    _latest: float = 0

    def take(self, line: Line) -> None:
        if line["event"] == "header":
            self.header, self._zero = line, self._latest
            self.lives.append({})
        self._latest = self._zero + line["t"]
        if line["event"] == "totals":
            self.lives[-1].update(line)
        else:
            self.events[line["event"]].append(line | {"t": self._latest})

    def total(self, key: str) -> Any:
        return sum(life.get(key, 0) for life in self.lives)

    def counts(self, key: str) -> Counter[str]:
        return sum((Counter(life.get(key, {})) for life in self.lives), Counter())


@dataclass
class RecordedRun:
    name: str
    daemons: defaultdict[str, DaemonRecord] = field(
        default_factory=lambda: defaultdict(DaemonRecord)
    )

    @property
    def channel(self) -> Channel | None:
        table = self.daemons["phy"].header.get("channel")
        return table and Channel(table["sources"], table["outcomes"], table["field"])

    @property
    def started(self) -> float:
        return float(min((line["t"] for line in self.daemons["sink"].events["start"]), default=0))

    def at_sink(self, kind: str, source: str) -> list[Line]:
        return [line for line in self.daemons["sink"].events[kind] if line["source"] == source]

    def source_names(self) -> list[str]:
        senders = {name.removeprefix("source ") for name in self.daemons if " " in name}
        seen = {line["source"] for line in self.daemons["sink"].events["block"]}
        return sorted(seen | {name for name in senders if name.upper() not in map(str.upper, seen)})

    def sender(self, source: str) -> DaemonRecord:
        found = (
            d for name, d in self.daemons.items() if name.upper() == f"SOURCE {source.upper()}"
        )
        return next(found, DaemonRecord())


def parse_record(text: str) -> list[Line]:
    """Skips lines that a crash has torn."""
    lines = []
    for raw in filter(str.strip, text.split("\n")):
        try:
            lines.append(dict(json.loads(raw)))
        except (ValueError, TypeError, RecursionError):
            continue
    if not lines or lines[0].get("format") != FORMAT:
        raise InputError("not a record: it does not start with a header")
    if any(line.get("event") == "header" and line.get("version") != VERSION for line in lines):
        raise InputError("recorded by a later version of ncmad")
    return lines


def group_runs(records: list[tuple[str, list[Line]]]) -> list[RecordedRun]:
    """A record of `ncmad run` is a run. Single daemons' join up, until one of them repeats."""
    runs: list[RecordedRun] = []
    gathering: RecordedRun | None = None
    for name, lines in records:
        first = lines[0]["daemon"]
        if first != "run" and gathering and first not in gathering.daemons:
            run = gathering
            run.name += f", {name}"
        else:
            runs.append(run := RecordedRun(name))
            gathering = gathering if first == "run" else run
        for line in lines:
            run.daemons[line["daemon"]].take(line)
    return runs


def _delays(lines: list[Line]) -> dict[str, Any] | None:
    if not lines:
        return None
    units = {"seconds": "delay", "slots": "slots"}
    return {unit: percentiles([line[key] for line in lines]) for unit, key in units.items()}


def _source_summary(run: RecordedRun, name: str, slots: int) -> dict[str, Any]:
    blocks, stored, sender = (
        run.at_sink("block", name),
        run.at_sink("stored", name),
        run.sender(name),
    )
    delivered = sender.events["delivered"]
    size, seconds = sum(line["bytes"] for line in stored or delivered), 0.0
    if stored or delivered:
        first = run.started if stored else min(line["t"] - line["delay"] for line in delivered)
        seconds = (stored or delivered)[-1]["t"] - first
    return {
        "bytes": size,
        "seconds": seconds,
        "goodput": size / seconds if seconds > 0 else None,
        "throughput": sum(line["k"] for line in blocks) / slots if slots and blocks else None,
        "packets_sent": sender.total("packets_sent") if sender.lives else None,
        "message_delay": _delays(delivered),
        "block_delay": _delays(blocks),
    }


def _bound(run: RecordedRun, sizes: dict[str, int]) -> int | None:
    """Replays the phy's draws. After a restart or with a trace, only their mean is known."""
    if results := run.daemons["run"].events["result"]:
        return int(results[-1]["bound_slots"])
    phy, channel = run.daemons["phy"], run.channel
    if not (channel and run.daemons["sink"].lives):
        return None
    per_packet = field_of(channel.field).message_bytes(run.daemons["sink"].header["packet_size"])
    packets = [-(-sizes.get(name, 0) // per_packet) for name in channel.sources]
    if len(phy.lives) > 1 or phy.header["trace"]:
        return round(slots_needed(channel.mean_ranks, packets))
    return channel.bound_slots(packets, phy.header["seed"])


def _message_delay_bound(run: RecordedRun) -> float | None:
    """Needs the phy's draws, which a restart or a trace hides, and generated messages."""
    if results := run.daemons["run"].events["result"]:
        return results[-1].get("message_delay_bound")
    phy, sink, channel = run.daemons["phy"], run.daemons["sink"], run.channel
    if not (channel and sink.lives) or len(phy.lives) > 1 or phy.header["trace"]:
        return None
    senders = {name: run.sender(name) for name in channel.sources}
    if any(sender.lives and "load" not in sender.header for sender in senders.values()):
        return None
    return delay_bound(
        channel, {name: sender.events["delivered"] for name, sender in senders.items()},
        packet_size=sink.header["packet_size"],
        **{key: phy.header[key] for key in ("seed", "slot_time", "link_delay")},
    )  # fmt: skip


def _message_delay(run: RecordedRun) -> dict[str, Any]:
    lines = [line for name in run.source_names() for line in run.sender(name).events["delivered"]]
    mean, parts = fmean(line["delay"] for line in lines) if lines else None, None
    if mean is not None and all("in_slots" in line for line in lines):
        slots, links = (fmean(line[key] for line in lines) for key in ("in_slots", "in_links"))
        parts = {"queueing": max(0, mean - slots - links), "slots": slots, "links": links}
    return {
        "message_delay_mean": mean,
        "message_delay_bound": _message_delay_bound(run),
        "message_delay_parts": parts,
    }


def _slow_links(run: RecordedRun) -> dict[str, float]:
    """The latest rate of each link that cost the clock some slots, in bytes a second."""
    phy = run.daemons["phy"]
    lines = phy.events["slow_link"] if phy.total("slow_link_slots") else []
    return {line["link"]: float(line["rate"]) for line in lines}


def _other_slots(run: RecordedRun, slots: int, bound: int) -> dict[str, float]:
    sink, phy = run.daemons["sink"], run.daemons["phy"]
    generations = sink.events["generation"]
    heard = 1 - phy.total("packets_missing") / max(1, phy.total("packets_asked"))
    forwarded = min(1, sink.total("outputs") / max(1, phy.total("outputs")))
    parts = {
        "code overhead": sum(line["surplus_slots"] for line in generations),
        "acknowledgement delay": phy.total("idle_slots")
        + sum(g["late_slots"] for g in generations),
        "loss": (slots - phy.total("idle_slots")) * (1 - heard * forwarded),
    }
    if _slow_links(run):
        parts["slow link"] = phy.total("slow_link_slots")
        parts["acknowledgement delay"] -= parts["slow link"]
    extra, explained = max(0, slots - bound), sum(parts.values())
    parts = {name: part * min(1, extra / explained) if part else 0 for name, part in parts.items()}
    return parts | {"framing and uneven demand": max(0, extra - explained)}


def summarise(run: RecordedRun) -> dict[str, Any]:
    sink = run.daemons["sink"]
    slots = run.daemons["phy"].total("slots") or sink.total("slots")
    sources = {name: _source_summary(run, name, slots) for name in run.source_names()}
    sizes = {name: source["bytes"] for name, source in sources.items()}
    bound, observed = _bound(run, sizes), sink.counts("outcomes")
    seconds = max((source["seconds"] for source in sources.values()), default=0)
    return {
        "name": run.name,
        "bytes": sum(sizes.values()),
        "seconds": seconds,
        "goodput": sum(sizes.values()) / seconds if seconds > 0 else None,
        "slots": slots,
        "bound_slots": bound,
        "efficiency": bound / slots if bound is not None and slots else None,
        "other_slots": _other_slots(run, slots, bound) if bound is not None else None,
        "slow_links": _slow_links(run),
        "decode_seconds": sink.total("decode_seconds") if sink.lives else None,
        "editions": sorted({line.get("edition", 1) for line in sink.events["block"]}),
        **_message_delay(run),
        "sources": sources,
        "configured": channel.outcomes if (channel := run.channel) else {},
        "observed": {outcome: count / observed.total() for outcome, count in observed.items()},
    }
