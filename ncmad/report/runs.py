"""A recorded run's figures."""

from collections import Counter
from statistics import fmean
from typing import Any

from ncmad.channel.model import Channel
from ncmad.measure.delay_bound import delay_bound
from ncmad.measure.delays import Age, ages, in_slots
from ncmad.measure.efficiency import SlotBound, file_bound, message_bound, packet_bytes
from ncmad.measure.host_cost import NOT_MEASURED
from ncmad.measure.offered import is_overloaded, offered_load
from ncmad.measure.records import Line, RecordedRun
from ncmad.measure.statistics import percentiles
from ncmad.report.settings import settings
from ncmad.report.slot_uses import other_slots, slow_host, slow_links


def _delays(lines: list[Line]) -> dict[str, Any] | None:
    if not lines:
        return None
    units = {"seconds": "delay", "slots": "slots"}
    return {unit: percentiles([line[key] for line in lines]) for unit, key in units.items()}


def _carried(run: RecordedRun, name: str) -> int:
    """The stored bytes that crossed the channel in this record, and not in an earlier run."""
    sink, sender, stored = run.daemons["sink"], run.sender(name), run.at_sink("stored", name)
    if not sink.lives:
        resumed = sum(line["offset"] for line in sender.events["resume"]) * (len(sender.lives) == 1)
        return max(0, int(sum(line["bytes"] for line in sender.events["delivered"]) - resumed))
    joins = Counter(line["source"] for line in run.daemons["phy"].events["join"])
    one_stream = max(len(sink.lives), len(sender.lives), joins[name]) == 1 or run.result
    if one_stream and all("carried" in line for line in stored):
        return sum(line["carried"] for line in stored)
    # Part of a file may have come in an earlier stream. Blocks tell, but include their framing.
    return int(
        min(sum(line["bytes"] for line in ls) for ls in (stored, run.at_sink("block", name)))
    )


def _source_summary(run: RecordedRun, name: str, slots: int, age: Age) -> dict[str, Any]:
    blocks, stored, sender = (
        run.at_sink("block", name),
        run.at_sink("stored", name),
        run.sender(name),
    )
    delivered = sender.events["delivered"]
    size, seconds = _carried(run, name), 0.0
    whole = sum(line["bytes"] for line in (stored if run.daemons["sink"].lives else delivered))
    if stored or delivered:
        first = run.started if stored else min(line["t"] - line["delay"] for line in delivered)
        seconds = (stored or delivered)[-1]["t"] - first
    return {
        "bytes": size,
        "bytes_held": whole - size,
        "seconds": seconds,
        "goodput": size / seconds if seconds > 0 else None,
        "throughput": size / packet_bytes(run) / slots if slots and stored else None,
        "packets_sent": sender.total("packets_sent") if sender.lives else None,
        "message_delay": _delays(sender.deliveries),
        "age_of_information": age,
        "block_delay": _delays(blocks),
    }


def _drawn(run: RecordedRun) -> Channel | None:
    """The channel that repeats the phy's draws. None after a restart, or on a trace or a radio."""
    phy = run.daemons["phy"]
    return run.channel if len(phy.lives) == 1 and not (phy.header["trace"] or run.reacts) else None


def _bound(run: RecordedRun, sizes: dict[str, int]) -> SlotBound:
    phy, result = run.daemons["phy"], run.result
    paused = result.get("paused_slots", 0) if result else phy.total("paused_slots")
    if not (run.channel and run.daemons["sink"].events["stored"]):
        return SlotBound(None, paused)  # the slots of unfinished files have no bound
    # 975077d counted whole files, even those that it had resumed.
    if result and sizes == {name: source["bytes"] for name, source in result["sources"].items()}:
        if "bound_assumes" in result:
            return SlotBound(result["bound_slots"], paused, result["bound_assumes"])
        if not (paused or run.reacts):  # with pauses, older results have the run's own use of slots
            return SlotBound(result["bound_slots"], 0)
    headers = [header for daemon in run.daemons.values() for header in daemon.headers]
    if paused and any("load" in header or "live" in header for header in headers):
        is_known = run.has_only_messages and not result
        return message_bound(run, _drawn(run)) if is_known else SlotBound(None, paused)
    return file_bound(run, _drawn(run), sizes, paused)


def _message_delay_bound(run: RecordedRun) -> float | None:
    if run.result:
        return run.result.get("message_delay_bound")
    phy, sink = run.daemons["phy"], run.daemons["sink"]
    if not ((channel := _drawn(run)) and sink.lives and run.has_only_messages):
        return None
    return delay_bound(
        channel, {name: in_slots(run, name) for name in channel.sources},
        packet_size=sink.header["packet_size"],
        **{key: phy.header[key] for key in ("seed", "slot_time", "link_delay")},
    )  # fmt: skip


def _message_delay(run: RecordedRun) -> dict[str, Any]:
    lines = [line for name in run.source_names() for line in run.sender(name).deliveries]
    mean, parts = fmean(line["delay"] for line in lines) if lines else None, None
    if mean is not None and run.has_only_messages and all("in_slots" in line for line in lines):
        slots, links = (fmean(line[key] for line in lines) for key in ("in_slots", "in_links"))
        parts = {"queueing": max(0, mean - slots - links), "slots": slots, "links": links}
    return {
        "message_delay_mean": mean,
        "message_delay_bound": _message_delay_bound(run),
        "message_delay_parts": parts,
        "offered_load": offered_load(run),
        "overloaded": is_overloaded(run),
        "messages_dropped": sum(
            d.counts("drops")[why]
            for d in run.daemons.values()
            for why in ("overload", "unconfirmed")
        ),
    }


def summarise(run: RecordedRun) -> dict[str, Any]:
    sink, phy = run.daemons["sink"], run.daemons["phy"]
    slots = phy.total("slots") or sink.total("slots")
    age = ages(run, run.source_names())
    sources = {name: _source_summary(run, name, slots, own) for name, own in age.by_source.items()}
    sizes = {name: source["bytes"] for name, source in sources.items()}
    bound, observed = _bound(run, sizes), sink.counts("outcomes")
    others = None if bound.slots is None else other_slots(run, slots - bound.paused, bound.slots)
    channel = run.configured
    seconds = max((source["seconds"] for source in sources.values()), default=0)
    return {
        "name": run.name,
        "settings": settings(run),
        "virtual_time": run.is_virtual,
        "bytes": sum(sizes.values()),
        "bytes_held": sum(source["bytes_held"] for source in sources.values()),
        "seconds": seconds,
        "goodput": sum(sizes.values()) / seconds if seconds > 0 else None,
        "slots": slots,
        "paused_slots": bound.paused,
        "bound_slots": bound.slots,
        "bound_is_exact": bound.is_exact,
        "bound_assumes": bound.assumes,
        "efficiency": bound.efficiency(slots),
        "other_slots": others,
        "slow_links": slow_links(run),
        "slow_host": slow_host(run),
        "decode_seconds": sink.total("decode_seconds") if sink.lives else None,
        "editions": run.editions,
        **_message_delay(run),
        "host_cost": (run.result or {}).get("host_cost", NOT_MEASURED),
        "age_of_information": age.overall,
        "sources": sources,
        "configured": channel.outcomes if channel else {},
        "observed": {outcome: count / observed.total() for outcome, count in observed.items()},
    }
