"""Commands that run grids of experiments, and report on them."""

from ncmad import limits
from ncmad.cli import options as o
from ncmad.cli.commands.command import Command
from ncmad.cli.commands.testbed import DELAYS
from ncmad.cli.options import Option, switch
from ncmad.cli.ranges import ranged, ranged_by_source
from ncmad.parsing import parse_duration, parse_inches, parse_number

# fmt: off
COMMANDS = {
    "sweep": Command(
        "simulate or run every combination of some settings, and save the results as CSV",
        "ncmad sweep --channel lc2-04 -k 64,256,1024 --scheme lc,successive --out sweep.csv",
        "measure:sweep",
        (
            Option("--out", "FILE", "the CSV file of results; points that it already has are not "
                   "run again", o.output, required=True),
            o.CHANNEL.but(metavar="C,...", parse=o.listed(o.channel), many=True),
            o.TRACE.but(metavar="FILE,...", parse=o.listed(o.path), many=True), o.GAPS,
            Option("--snr", "DB,...", "the SNR of all sources in dB, on a --channel that is a "
                   "simulated radio, or else in the Rayleigh fading model; in any list of "
                   "numbers, 0:2:20 means from 0 to 20 in steps of 2", ranged(o.decibels),
                   many=True),
            Option("--snr-offset", "NAME=DB,...", "add this many dB to that source's --snr",
                   ranged_by_source(parse_number), many=True),
            switch("--no-coupled", "on a simulated radio or in the fading model, use a receiver "
                   "that decodes only single packets, and never a sum of them"),
            Option("--sources", "L", "the number of sources in the fading model",
                   o.integer(1, limits.MAX_FADING_SOURCES), "2"),
            o.CODE_RATE,
            Option("-k", "K,...", "the message packets in a block of each source", ranged(o.any_k),
                   str(limits.DEFAULT_K), many=True),
            o.DECODER.but(metavar="D,...", parse=o.listed(o.decoder), many=True),
            Option("--scheme", "S,...", o.SCHEMES_HELP, o.listed(o.scheme), "lc", many=True),
            o.ACCESS.but(metavar="POLICY,...", parse=o.listed(o.ACCESS.parse), many=True),
            o.CODE.but(metavar="FILE,...", parse=o.listed(o.path), many=True),
            o.TRIALS.but(default=None, help="the number of trials at each point (default: 100; "
                         "with --live, 1; with --virtual-time, 10)"),
            Option("--trials-csv", "FILE", "also save each trial's result in this CSV file, from "
                   "which `ncmad report` plots the probability of decoding failure", o.output),
            o.PAYLOAD,
            o.PACKET_SIZE.but(metavar="T,...", parse=ranged(o.PACKET_SIZE.parse), many=True),
            o.SEED, o.JOBS,
            Option("--scheduler", "ADDR", "run on the Dask cluster with this scheduler"),
            switch("--live", "run the daemons instead of the simulator, one point at a time"),
            o.VIRTUAL_TIME.but(help="with --live, run on a simulated network and clock, where "
                               "processing takes no time, and use all cores"),
            o.SLOT_TIME,
            o.LINK_DELAY.but(metavar="DUR,...", parse=ranged(o.LINK_DELAY.parse, parse_duration),
                             help=f"with --live, {o.LINK_DELAY.help}", many=True),
            o.SIZE,
            Option("--load", "F,...", "with --live, send generated messages at these fractions of "
                   "the channel's capacity", ranged(o.within(parse_number, 0.001, 10)), many=True),
            o.LOAD[0].but(default="10kB", help="the size of the messages of --load"),
            o.LOAD[2], o.JSON,
        ),
    ),
    "report": Command(
        "make one HTML page of plots and tables from records, sweeps and trials",
        "ncmad report run.jsonl sweep.csv --out report.html --plots figures", "measure:report",
        (
            Option("files", "FILE", "a file from --record, from `ncmad sweep` or from --trials-csv",
                   o.path, required=True, many=True),
            Option("--out", "FILE", "the HTML page to write", o.output, "report.html"),
            Option("--plots", "DIR", "also save each plot as a file in this folder", o.path),
            Option("--format", "F", "the format of the --plots: png, svg or pdf",
                   o.one_of(limits.PLOT_FORMATS, "format"), "png"),
            Option("--width", "LENGTH", "the width of each plot, from 2.5 to 20 inches, such as "
                   "89mm", o.within(parse_inches, 2.5, 20), "3.5in"),
            Option("--font", "NAME", "the font of the plots (default: Times New Roman, or one like "
                   "it)"),
            Option("--title", "TEXT", "the page's heading", str, "ncmad report"), DELAYS, o.JSON,
        ),
    ),
}
# fmt: on
