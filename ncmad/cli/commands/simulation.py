"""The Monte Carlo simulator."""

from ncmad import limits
from ncmad.cli import options as o
from ncmad.cli.commands.command import Command
from ncmad.cli.options import Option

# fmt: off
COMMANDS = {
    "simulate": Command(
        "measure how many slots a block needs, in Monte Carlo trials with the real decoder",
        "ncmad simulate --channel lc2-04 -k 1024 --trials 200", "simulate:simulate",
        (
            o.CHANNEL, o.TRACE, o.GAPS,
            Option("-k", "K[,K...]", "the message packets in a block: one number for all sources, "
                   "or one for each", o.listed(o.any_k), required=True),
            o.TRIALS, o.DECODER,
            Option("--scheme", "S", o.SCHEMES_HELP, o.scheme, "lc"),
            o.ACCESS, o.CODE,
            Option("--slots", "N", "stop after N slots, and report the fraction of packets that "
                   "belief propagation recovers without the precode",
                   o.integer(1, limits.MAX_SIMULATED_SLOTS)),
            Option("--trials-csv", "FILE", "save each trial's result in this CSV file, with the "
                   "slot in which each source finished", o.output),
            o.PAYLOAD, o.PACKET_SIZE, o.SEED, o.JOBS, o.JSON,
        ),
    ),
}
# fmt: on
