"""Commands that start all three daemons on this machine, and the one that watches daemons."""

from ncmad.cli import options as o
from ncmad.cli.commands.command import Command
from ncmad.daemon.address import Address, peer_address

DELAYS = o.Option(
    "--delays", "FILE", "write each message's arrival time and delay to this CSV file", o.output
)
# What `run` and `shell` both take. Each is a field of `LiveRun`.
_CHANNEL = o.CHANNEL.but(
    help=f"{o.CHANNEL.help}; by default erasure, lc2-04, lc3-03 or lc4, for 1 to 4 paths, "
    "a ring for more, and lc2-04 without paths"
)
_TESTBED = (
    _CHANNEL, o.TRACE, o.GAPS, o.K, o.PACKET_SIZE, o.DECODER, o.CODE, o.SLOT_TIME, o.LINK_DELAY,
    o.ACCESS, o.SEED, o.KEY, o.RECORD, o.RECORD_TRACE, DELAYS,
)  # fmt: skip


def _metrics_address(text: str) -> Address:
    """Also as a daemon logs it, which is as a URL."""
    if text.lower().startswith("http://"):
        text = text.partition("//")[2].removesuffix("/").removesuffix("/metrics")
    return peer_address(text)


# fmt: off
COMMANDS = {
    "run": Command(
        "start sources, a phy and a sink on this machine, send files or messages, and measure",
        "ncmad run a.bin b.bin --channel lc2-04 --out received", "run:run",
        (
            o.PATHS.but(help="a file or folder for each source in turn, or - for standard input "
                        "(default: generated data)"),
            *_TESTBED,
            o.OUT.but(help=f"{o.OUT.help} (default: ./received)"), o.OVERWRITE,
            o.VIRTUAL_TIME, o.LINK_LOSS, o.LINK_RATE, o.SIZE, *o.LOAD_BY_SOURCE, o.TRAFFIC,
            o.TIMEOUT, o.JSON,
        ),
    ),
    "shell": Command(
        "connect virtual hosts over IP through the channel, and run a command or a shell there",
        "ncmad shell --channel lc2-04 --slot-time 1ms -- ip netns exec A ping -c 5 sink",
        "shell:shell",
        (
            o.Option("command", "COMMAND", "the command to run on the sink's host, written after "
                     "-- (default: $SHELL)", many=True),
            *_TESTBED,
        ),
    ),
    "status": Command(
        "show each source's throughput, share of the slots, queue, delay and drops",
        "ncmad status 127.0.0.1:9400 127.0.0.1:9401", "status:status",
        (
            o.Option("addresses", "METRICS_ADDR", "the --metrics address of a phy, a sink or a "
                     "source; inside `ncmad shell`, none is needed",
                     _metrics_address, many=True),
            o.JSON,
        ),
    ),
}
# fmt: on
