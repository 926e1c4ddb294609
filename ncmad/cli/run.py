"""`run`."""

import os
import signal
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from ncmad.cli.output import note, print_json, print_table, progress, warn
from ncmad.daemon.fifos import descriptor_of
from ncmad.measure.host_cost import host_delay_text, host_warnings
from ncmad.measure.live import LiveRun, run_live
from ncmad.units import show_bytes, show_seconds

_NO_INTERVAL = "none: one run's delays are correlated; `ncmad sweep --live` gives one over trials"


def _delays(delays: dict[str, float]) -> str:
    return ", ".join(f"{key} {show_seconds(delays[key])}" for key in ("mean", "p50", "p95", "p99"))


def _age(age: dict[str, float] | None) -> str:
    if not age:
        return "none: it needs two deliveries from each source"
    return f"mean {show_seconds(age['mean'])}, mean peak {show_seconds(age['peak'])}"


def _slot_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    paused, bound = result["paused_slots"], result["bound_slots"]
    slots, assumes = result["slots"] - paused, result["bound_assumes"]
    against = f"against {bound}" if assumes else f"no code needs fewer than {bound}"
    rows = [
        ("slots", f"{slots} ({against})" + f", and {paused} with nothing to send" * (paused > 0))
    ]
    rows += [("bound assumes", assumes)] * bool(assumes)
    if result["efficiency"] is not None:
        rows.append(("efficiency", f"{result['efficiency']:.4f}"))
    return rows


def _message_rows(
    result: dict[str, Any], has_clock: bool, interfere: bool
) -> list[tuple[str, str]]:
    rows, sources = [], result["sources"]
    if (load := result["offered_load"]) is not None:
        rows.append(("offered load", f"{load:.3g} of the capacity" + " while all send" * interfere))
    if result["overloaded"]:
        rows.append(("overloaded", "queues keep growing, so a longer run has longer delays"))
    dropped = f" (without {result['messages_dropped']} that were dropped)"
    delays = _delays(result["message_delay"]) + dropped * bool(result["messages_dropped"])
    rows.append(("message delay", delays))
    rows += [(f"  of {name}", _delays(each["message_delay"])) for name, each in sources.items()]
    if not result["virtual_time"]:
        delivered = result["message_delay"]["count"]
        rows.append(("host's share", host_delay_text(result["host_cost"], delivered)))
    least = "none on a radio" if has_clock else "none without a --slot-time"
    if bound := result["message_delay_bound"]:
        least = f"no code that keeps each source's order has a mean below {show_seconds(bound)}"
    rows += [("delay bound", least), ("age of information", _age(result["age_of_information"]))]
    rows += [(f"  of {name}", _age(each["age_of_information"])) for name, each in sources.items()]
    return [*rows, ("interval", _NO_INTERVAL)]


def run(args: Namespace) -> None:
    if args.record_trace and (descriptor := descriptor_of(args.record_trace)) is not None:
        # The phy writes it, and to that process /dev/stdout or /dev/fd/63 is another file.
        args.record_trace = Path(f"/proc/{os.getpid()}/fd/{descriptor}")
    settings = LiveRun(**{field.name: getattr(args, field.name) for field in fields(LiveRun)})
    # Handle SIGINT even in a script's background job, which starts with it ignored.
    signal.signal(signal.SIGINT, signal.getsignal(signal.SIGTERM))
    reacting: list[bool] = []

    def watch(line: dict[str, Any]) -> None:
        if line["event"] == "header":
            reacting.append(line.get("reacts", False))

    with progress() as show:
        result = run_live(settings, show, note, watch)
    for text in host_warnings(result["host_cost"], bool(args.slot_time)):
        warn(text)
    if args.json:
        print_json(result)
        return
    rows = [
        ("time", "virtual" if result["virtual_time"] else "real"),
        *_slot_rows(result),
        ("goodput", f"{show_bytes(result['goodput'])}/s" if result["seconds"] else "no limit"),
        ("code edition", result["edition"]),
    ]
    for name, source in result["sources"].items():
        amount, delay = show_bytes(source["bytes"]), show_seconds(source["delay"])
        held = f" (and {show_bytes(source['bytes_held'])} that the sink already had)"
        rows.append(
            (
                f"source {name}",
                f"{amount} verified{held * bool(source['bytes_held'])}, stored after {delay}",
            )
        )
    if settings.sends_messages:
        rows += _message_rows(result, bool(args.slot_time), any(reacting))
    print_table(rows + [("files", result["out"])] * bool(result["out"]))
