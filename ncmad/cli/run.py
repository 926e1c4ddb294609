"""`run`."""

import signal
from argparse import Namespace
from dataclasses import fields

from ncmad.cli.output import note, print_json, print_table, progress
from ncmad.measure.live import LiveRun, run_live
from ncmad.units import show_bytes, show_seconds


def run(args: Namespace) -> None:
    settings = LiveRun(**{field.name: getattr(args, field.name) for field in fields(LiveRun)})
    # Even as a script's background job, which inherits SIGINT as ignored.
    signal.signal(signal.SIGINT, signal.getsignal(signal.SIGTERM))
    with progress() as show:
        result = run_live(settings, show, note)
    if args.json:
        print_json(result)
        return
    slots = f"{result['slots']} (no code needs fewer than {result['bound_slots']})"
    if paused := result["paused_slots"]:
        slots = f"{result['slots'] - paused} (about {result['bound_slots']} were needed)"
        slots += f", and {paused} with nothing to send"
    rows = [
        ("slots", slots),
        ("efficiency", f"{result['efficiency']:.4f}"),
        ("goodput", f"{show_bytes(result['goodput'])}/s"),
        ("code edition", result["edition"]),
    ]
    for name, source in result["sources"].items():
        amount, delay = show_bytes(source["bytes"]), show_seconds(source["delay"])
        held = f" (and {show_bytes(source['bytes_held'])} that the sink already had)"
        rows.append(
            (
                f"source {name}",
                f"{amount} verified{held * bool(source['bytes_held'])}, delay {delay}",
            )
        )
    if delays := result.get("message_delay"):
        shown = (f"{key} {show_seconds(delays[key])}" for key in ("mean", "p50", "p95", "p99"))
        dropped = f" (without {result['messages_dropped']} that were dropped)"
        rows.append(
            ("message delay", ", ".join(shown) + dropped * bool(result["messages_dropped"]))
        )
        bound = result["message_delay_bound"]
        least = f"no code has a mean below {show_seconds(bound)}" if bound else None
        why = "on a channel that reacts to silence" if args.slot_time else "without a --slot-time"
        rows.append(("delay bound", least or f"none {why}"))
    print_table(rows + [("files", result["out"])] * bool(result["out"]))
