"""`channel list`, `show`, `fit`, `merge` and `fading`, and the channel of any other command."""

import os
from argparse import Namespace
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from ncmad.channel.fading import fading_channel
from ncmad.channel.file import (
    builtin_names,
    channel_or_trace,
    channel_table,
    channel_text,
    load_channel,
    understood,
)
from ncmad.channel.model import Channel
from ncmad.channel.trace import Trace, load_trace, trace_text
from ncmad.channel.trace.links import merge_links
from ncmad.cli.output import note, print_json, print_table, write_file
from ncmad.errors import InputError


def chosen_channel(args: Namespace) -> Channel:
    """From --channel, --trace and --gaps."""
    channel = channel_or_trace(args.channel, args.trace, args.gaps)
    for text in understood(channel):
        note(text)
    return channel


def list_channels(args: Namespace) -> None:
    channels = {name: load_channel(name) for name in builtin_names()}
    if args.json:
        print_json({name: channel_table(channel) for name, channel in channels.items()})
        return
    rows = [
        (name, len(c.sources), len(c.outcomes), f"{c.beta:.3f}") for name, c in channels.items()
    ]
    print_table([("channel", "sources", "outcomes", "beta"), *rows])


def _table(channel: Channel) -> dict[str, object]:
    counts = {"slots": len(channel), "lost": channel.lost} if isinstance(channel, Trace) else {}
    return channel_table(channel) | counts


def _keep_inputs(out: Path | None, inputs: Iterable[Path]) -> None:
    if out and os.path.realpath(out) in map(os.path.realpath, inputs):
        raise InputError(f"{out}: --out would replace an input")


def _deliver(args: Namespace, channel: Channel, text: Callable[[], str]) -> None:
    if args.out:
        write_file(args.out, text())
    if args.json:
        print_json(_table(channel))
    elif not args.out:
        print(text(), end="")


def _deliver_channel(args: Namespace, channel: Channel, comment: str) -> None:
    _deliver(args, channel, partial(channel_text, channel, comment))


def show(args: Namespace) -> None:
    _deliver_channel(args, load_channel(args.name, args.gaps), "")


def fit(args: Namespace) -> None:
    _keep_inputs(args.out, [args.trace])
    like = load_channel(args.channel) if args.channel else None
    trace = load_trace(args.trace, like, args.field, args.gaps)
    note(*understood(trace))
    error = 0.98 / len(trace) ** 0.5
    _deliver_channel(
        args, trace, f"From {len(trace)} slots; if independent, each ±{error:.2g} at 95%."
    )


def merge(args: Namespace) -> None:
    if not args.logs:
        raise InputError("name at least one log; see `ncmad channel merge --help`")
    _keep_inputs(args.out, (path for _, path in args.logs))
    trace, first = merge_links(args.logs, args.first, args.last, args.column)
    note(*understood(trace))
    _deliver(args, trace, partial(trace_text, trace, first))


def fading(args: Namespace) -> None:
    channel = fading_channel(args.snr, args.rate, args.samples, not args.no_coupled, args.seed)
    snrs = ", ".join(f"{snr:g}" for snr in args.snr)
    comment = (
        f"Synthetic: Rayleigh block fading at {snrs} dB, rate {args.rate:g}, seed {args.seed}."
    )
    _deliver_channel(args, channel, comment)
