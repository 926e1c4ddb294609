"""Commands that analyze and design codes."""

from ncmad import limits
from ncmad.cli import options as o
from ncmad.cli.commands.command import Command
from ncmad.cli.options import Option, switch

_CHANNEL = o.CHANNEL, o.TRACE.but(help="use the outcomes' frequencies in this CSV trace"), o.GAPS
_ETA = Option(
    "--eta", "[NAME=]ETA", "the fraction of input packets that belief propagation must recover, "
    "for all sources or for the one named", o.etas, str(limits.DEFAULT_ETA), many=True,
)  # fmt: skip
_ITERATIONS = Option(
    "--iterations", "I", "the number of iterations that the decoder bp-bp runs inside a batch",
    o.integer(1, limits.MAX_SOURCES),
)  # fmt: skip

# fmt: off
COMMANDS = {
    "analyze": Command(
        "show a channel's capacity region, and how much a code recovers on it",
        "ncmad analyze --channel lc2-04 --code code.json --plot curves.png", "theory:analyze",
        (
            *_CHANNEL, o.CODE.but(help="the code to analyze, from `ncmad design`"), o.BP_DECODER,
            Option("--rate", "NAME=RATE", "analyze that source at this rate, in packets per slot, "
                   "instead of the code's own", o.named(o.positive), many=True),
            _ITERATIONS,
            switch("--lif", "also list the local information functions of the paper"),
            Option("--plot", "FILE", "plot the analysis in this PNG, SVG or PDF file", o.path),
            o.JSON,
        ),
    ),
    "design": Command(
        "design a code for a channel, by optimising its degree distributions",
        "ncmad design --channel lc2-04 --objective A --fix B=0.25 --json > code.json",
        "theory:design",
        (
            *_CHANNEL, _ETA,
            Option("--objective", "sum|NAME", "the rate to maximise: the sum of all, or one "
                   "source's", str, "sum"),
            Option("--fix", "NAME=RATE", "hold that source at this rate, in packets per slot",
                   o.named(o.positive), many=True),
            Option("--ratio", "A:B:...", "keep the sources' rates in this ratio, such as 2:1",
                   lambda text: [o.positive(part) for part in text.split(":")]),
            Option("-k", "K", "design for blocks of this many message packets", o.any_k),
            Option("--max-degree", "D", "the most input packets that a coded packet may combine",
                   o.integer(1, limits.MAX_DEGREE)),
            o.BP_DECODER, _ITERATIONS, o.JOBS, o.JSON,
        ),
    ),
}
# fmt: on
