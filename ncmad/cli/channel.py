"""`channel list`, `show`, `fit` and `fading`."""

from argparse import Namespace

from ncmad.channel.fading import fading_channel
from ncmad.channel.file import builtin_names, channel_table, channel_text, load_channel
from ncmad.channel.model import Channel
from ncmad.channel.trace import load_trace
from ncmad.cli.output import print_json, print_table, write_file


def list_channels(args: Namespace) -> None:
    channels = {name: load_channel(name) for name in builtin_names()}
    if args.json:
        print_json({name: channel_table(channel) for name, channel in channels.items()})
        return
    rows = [
        (name, len(c.sources), len(c.outcomes), f"{c.beta:.3f}") for name, c in channels.items()
    ]
    print_table([("channel", "sources", "outcomes", "beta"), *rows])


def _deliver(args: Namespace, channel: Channel, comment: str) -> None:
    if args.out:
        write_file(args.out, channel_text(channel, comment))
    if args.json:
        print_json(channel_table(channel))
    elif not args.out:
        print(channel_text(channel, comment), end="")


def show(args: Namespace) -> None:
    _deliver(args, load_channel(args.name), "")


def fit(args: Namespace) -> None:
    trace = load_trace(args.trace, field=args.field)
    error = 0.98 / len(trace) ** 0.5
    _deliver(args, trace, f"From {len(trace)} slots; if independent, each ±{error:.2g} at 95%.")


def fading(args: Namespace) -> None:
    channel = fading_channel(args.snr, args.rate, args.samples, not args.no_coupled, args.seed)
    snrs = ", ".join(f"{snr:g}" for snr in args.snr)
    comment = (
        f"Synthetic: Rayleigh block fading at {snrs} dB, rate {args.rate:g}, seed {args.seed}."
    )
    _deliver(args, channel, comment)
