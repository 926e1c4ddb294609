"""A run's part of the report."""

from collections.abc import Callable
from typing import Any

from ncmad.measure.host_cost import host_delay_text, host_warnings
from ncmad.measure.records import RecordedRun
from ncmad.report.page import Section, Table
from ncmad.report.run_plots import Summary, outcomes_by_share, run_plots
from ncmad.report.settings import THEN
from ncmad.units import show_bytes, show_seconds

_STATISTICS = ("mean", "p50", "p95", "p99")


def _maybe(value: Any, show: Callable[[Any], str]) -> str | None:
    return None if value is None else show(value)


def _per_second(goodput: float) -> str:
    return f"{show_bytes(goodput)}/s"


def _host_sentence(run: RecordedRun, summary: Summary) -> str:
    if (cost := summary["host_cost"])["messages"]:
        delivered = sum(len(run.sender(name).deliveries) for name in summary["sources"])
        return f". The daemons' own time on the host was {host_delay_text(cost, delivered)}"
    if run.is_virtual or summary["message_delay_mean"] is None:
        return ""
    return ". The delays include the daemons' own time, whose share this record does not give"


def _sentences(run: RecordedRun, summary: Summary) -> str:
    text = f"{show_bytes(summary['bytes'])} were verified at the sink"
    if summary["goodput"]:
        text += f" in {show_seconds(summary['seconds'])}"
        text += " of virtual time" * summary["virtual_time"]
        text += f": {_per_second(summary['goodput'])}"
    if summary["bytes_held"]:
        text += f". It already had {show_bytes(summary['bytes_held'])} more, which no figure counts"
    if summary["efficiency"] is not None:
        text += f". The channel ran {summary['slots'] - summary['paused_slots']} slots against "
        text += "a bound of " if summary["bound_is_exact"] else "about "
        text += f"{summary['bound_slots']}: efficiency {summary['efficiency']:.4f}"
        text += f". That figure assumes {summary['bound_assumes']}" * bool(summary["bound_assumes"])
    elif summary["bytes"] and summary["paused_slots"]:
        text += ". There is no efficiency, since this record gives no bound for its arrivals"
    if summary["paused_slots"]:
        text += f". In {summary['paused_slots']} further slots there was nothing to send"
    if bound := summary["message_delay_bound"]:
        text += f". A message took {show_seconds(summary['message_delay_mean'])} on average, "
        text += f"against a bound of {show_seconds(bound)} with each source's messages in order"
    text += _host_sentence(run, summary)
    if age := summary["age_of_information"]:
        text += f". The age of information had a mean of {show_seconds(age['mean'])}, and a mean "
        text += f"peak of {show_seconds(age['peak'])}. Successive delays are correlated, so one "
        text += "run gives no confidence interval"
    if summary["offered_load"] is not None:
        text += f". The offered load was {summary['offered_load']:.3g} of the capacity"
        text += " while all send" * run.reacts
    if summary["overloaded"]:
        text += ". The run was overloaded: its queues kept growing, so a longer run would have "
        text += "longer delays"
    if summary["messages_dropped"]:
        text += f". The delays leave out {summary['messages_dropped']} messages that were dropped"
    if changed := [name for name, value in summary["settings"].items() if THEN in value]:
        text += f". These figures span a restart that changed the {' and '.join(changed)}; "
        text += "record each setting in a file of its own to tell them apart"
    if summary["decode_seconds"]:
        text += f". Decoding took {show_seconds(summary['decode_seconds'])} of processor time"
    for link, rate in summary["slow_links"].items():
        text += f". The link {link} carried only {rate * 8e-6:.3g} Mbit/s, too little for the slot "
        text += "clock: that is the testbed's limit, not the channel's"
    if rate := summary["slow_host"]:
        text += f". The phy's host simulated only {rate:.0f} slots a second, too few for the slot "
        text += "clock: that is the testbed's limit, not the channel's"
    return text + "."


def _tables(run: RecordedRun, summary: Summary) -> list[Table]:
    sources, delays = [], []
    for name, source in summary["sources"].items():
        rates = (
            _maybe(source["throughput"], "{:.4f} packets per slot".format),
            _maybe(source["goodput"], _per_second),
        )
        sources.append([name, show_bytes(source["bytes"]), *rates, source["packets_sent"]])
        for kind in ("message", "block"):
            for unit, values in (source[f"{kind}_delay"] or {}).items():
                show = show_seconds if unit == "seconds" else "{:.0f} slots".format
                cells = (show(values[key]) for key in _STATISTICS)
                delays.append([f"{name}, per {kind}", values["count"], *cells])
    ages = [
        [name, show_seconds(age["mean"]), show_seconds(age["peak"])]
        for name, source in summary["sources"].items()
        if (age := source["age_of_information"])
    ]
    spent = [
        [name, f"{slots:z.0f}", f"{slots / (summary['slots'] - summary['paused_slots']):z.2%}"]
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
        for text in outcomes_by_share(summary)
    ]
    drops = [
        [name, reason, count]
        for name, daemon in run.daemons.items()
        for reason, count in daemon.counts("drops").items()
    ]
    return [
        Table("Sources", ["source", "data", "throughput", "goodput", "packets sent"], sources),
        Table("Where the slots went", ["use", "slots", "share"], spent),
        Table("Delay", ["source", "count", *_STATISTICS], delays),
        Table("Age of information", ["source", "mean", "mean peak"], ages),
        Table("Where a message's delay went", ["part", "mean", "share"], _delay_parts(summary)),
        Table("g(H)", ["outcome", "configured", "observed"], outcomes),
        Table("Dropped", ["daemon", "reason", "count"], drops),
    ]


def _delay_parts(summary: Summary) -> list[list[str]]:
    if not (summary["message_delay_parts"] and (mean := summary["message_delay_mean"])):
        return []
    parts = summary["message_delay_parts"] | {"in all": mean}
    if bound := summary["message_delay_bound"]:
        parts["lower bound"] = bound
    return [[name, show_seconds(part), f"{part / mean:.0%}"] for name, part in parts.items()]


def _slot_uses(summary: Summary) -> dict[str, float]:
    if summary["efficiency"] is None:
        return {}
    needed = "information bound" if summary["bound_is_exact"] else "needed, as estimated"
    return {needed: summary["bound_slots"], **summary["other_slots"]}


def run_section(run: RecordedRun, summary: Summary) -> Section:
    tables, plots = _tables(run, summary), run_plots(run, summary)
    unfinished = run.daemons["run"].lives and not run.result
    text = "The run did not finish. " * bool(unfinished) + _sentences(run, summary)
    has_clock = bool(run.daemons["phy"].header.get("slot_time"))
    warnings = list(host_warnings(summary["host_cost"], has_clock))
    return Section(f"Run: {run.name}", text, tables, plots, summary["settings"], warnings)
