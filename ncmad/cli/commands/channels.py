"""Commands that list, fit and derive channels."""

from ncmad import limits
from ncmad.cli import options as o
from ncmad.cli.commands.command import Command
from ncmad.cli.options import Option, switch

_CHANNEL_OUT = Option(
    "--out", "FILE", "write the channel file here (default: standard output)", o.output
)
_SLOT = o.integer(0, 2**62)

# fmt: off
COMMANDS = {
    "channel list": Command(
        "list the built-in channels", "ncmad channel list", "channel:list_channels", (o.JSON,)
    ),
    "channel show": Command(
        "print a channel as a TOML file that you can edit",
        "ncmad channel show lc2-04 > mine.toml", "channel:show",
        (o.CHANNEL.but(flag="name", required=True), o.GAPS, _CHANNEL_OUT, o.JSON),
    ),
    "channel fit": Command(
        "estimate each outcome's probability, g(H), from a trace or a simulated radio",
        "ncmad channel fit trace.csv --out mine.toml", "channel:fit",
        (
            Option("trace", "FILE", "a CSV trace with a row for each slot, or a TOML file with a "
                   "[radio] table", o.path, required=True),
            o.CHANNEL.but(help="take the trace's sources and field from this channel"), o.GAPS,
            Option("--field", "Q", "the order of the finite field, if the trace does not say",
                   o.integer(2, 256)),
            Option("--samples", "N", "the number of slots to simulate on a radio",
                   o.integer(1, 10**7), str(limits.DEFAULT_RADIO_SAMPLES)),
            o.PACKET_SIZE, o.SEED,
            _CHANNEL_OUT, o.JSON,
        ),
    ),
    "channel merge": Command(
        "turn per-link logs of received sequence numbers into a trace",
        "ncmad channel merge A=a.log B=b.log --out trace.csv", "channel:merge",
        (
            Option("logs", "[NAME=]FILE", "a log of the sequence numbers received from one sender, "
                   "who is named after the file unless you give NAME", o.link_log,
                   required=True, many=True),
            Option("--first", "N", "the first sequence number that was sent (default: the lowest "
                   "received)", _SLOT),
            Option("--last", "N", "the last sequence number that was sent (default: the highest "
                   "received)", _SLOT),
            Option("--column", "COLUMN", "the column of sequence numbers: its heading, or its "
                   "position counted from 1"),
            Option("--where", "[NAME:]COLUMN=VALUE", "keep only the rows with this value in this "
                   "column, or with != only the others; NAME: applies it to one log", many=True),
            _CHANNEL_OUT.but(help="write the trace here (default: standard output)"), o.JSON,
        ),
    ),
    "channel fading": Command(
        "derive a synthetic channel from Rayleigh block fading",
        "ncmad channel fading --snr 12,10 --rate 2 --out fading.toml", "channel:fading",
        (
            Option("--snr", "DB,...", "each source's mean SNR in dB", o.listed(o.decibels),
                   required=True, many=True),
            o.CODE_RATE,
            Option("--samples", "N", "the number of fading states to draw",
                   o.integer(100, 10**7), str(limits.DEFAULT_FADING_SAMPLES)),
            switch("--no-coupled", "model a receiver that decodes only single packets, and never "
                   "a sum of them"),
            o.SEED, _CHANNEL_OUT, o.JSON,
        ),
    ),
}
# fmt: on
