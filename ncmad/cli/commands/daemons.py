"""The three daemons, and their key."""

from ncmad import limits
from ncmad.cli import options as o
from ncmad.cli.commands.command import Command
from ncmad.cli.options import Option, switch
from ncmad.daemon.address import (
    device_name,
    host_name,
    inlet_address,
    ip_prefix,
    listen_address,
    outlet_address,
    peer_address,
)
from ncmad.parsing import parse_duration

_TUN = Option(
    "--tun", "NAME", "carry the IP packets of this TUN device, in both directions", device_name
)

# fmt: off
COMMANDS = {
    "sink": Command(
        "run the daemon that decodes, verifies and stores what the sources send",
        "ncmad sink --listen 127.0.0.1:7400 --out received", "sink:sink",
        (
            *o.LISTENER, o.OUT, o.OVERWRITE,
            Option("--forward", "NAME=ADDR", "forward that source's datagrams to this UDP address",
                   o.named(outlet_address), many=True),
            Option("--pipe", "NAME=PATH", "write that source's --stream to a FIFO, to a file, or "
                   "with - to standard output", o.named(o.output), many=True),
            _TUN,
            Option("--route", "NAME=PREFIX", "with --tun, the IP addresses that belong to that "
                   "source, such as A=10.77.0.2/32", o.named(ip_prefix), many=True),
            o.K, o.PACKET_SIZE, o.DECODER,
            o.CODE,
            o.CHANNEL.but(help="a first guess at the channel, which the sink then learns from what "
                          "it receives"),
            Option("--expect", "N", "wait until this many sources have data, and then start",
                   o.integer(0, limits.MAX_SOURCES), "0"),
            o.GAPS, o.SEED, *o.DAEMON,
        ),
    ),
    "phy": Command(
        "run the daemon that emulates the physical layer between the sources and the sink",
        "ncmad phy --listen 127.0.0.1:7401 --sink 127.0.0.1:7400 --channel lc2-04", "phy:phy",
        (
            *o.LISTENER,
            Option("--sink", "ADDR", "the sink's --listen address", peer_address, required=True),
            o.CHANNEL, o.TRACE, o.GAPS, o.SLOT_TIME, o.LINK_DELAY, o.SEED, o.RECORD_TRACE,
            o.ACCESS,
            o.PACKET_SIZE.but(help="the sink's --packet-size, on which a simulated radio's losses "
                              "depend"),
            Option("--transmit", "NAME=ADDR", "use an outside radio, and send that source's "
                   "packets to the transmitter at this UDP address", o.named(peer_address),
                   many=True),
            Option("--receive", "ADDR", "listen on this UDP address for what an outside radio "
                   "decodes", listen_address),
            Option("--receiver", "HOST", "accept an outside radio's results only from this host "
                   "(default: the transmitters' hosts)", host_name),
            *o.DAEMON,
        ),
    ),
    "source": Command(
        "run the daemon that sends files, a watched folder, live traffic or generated messages",
        "ncmad source --id A --phy 127.0.0.1:7401 results.tar", "source:source",
        (
            o.PATHS,
            Option("--id", "NAME", "this source's name in the channel, such as A", required=True),
            Option("--phy", "ADDR", "the phy's --listen address", peer_address, required=True),
            Option("--name", "NAME", "the file name under which the sink stores standard input",
                   str, "stdin"),
            Option("--watch", "DIR", "keep sending the files that appear in this folder", o.path),
            Option("--state", "DIR", "the folder in which to note what --watch has sent (default: "
                   "the watched folder)", o.path),
            Option("--settle", "DUR", "how long a watched file must stay unchanged before it is "
                   "sent", parse_duration, "1s"),
            Option("--udp", "ADDR", "listen on this UDP address, and send each datagram that "
                   "arrives", inlet_address),
            switch("--insecure", "allow --udp to listen beyond loopback"),
            Option("--queue-delay", "DUR", "drop a datagram from --udp that has waited this long "
                   "(default: 120 slots, or 120ms if that is more)",
                   o.within(parse_duration, 1e-3, 60)),
            switch("--stream", "send standard input as it arrives, to the sink's --pipe"), _TUN,
            o.TIMEOUT.but(help=f"{o.TIMEOUT.help} (default: 60s; never with --watch, --udp or "
                          "--tun)"),
            *o.LOAD, o.SEED, *o.DAEMON, o.JSON,
        ),
    ),
    "keygen": Command(
        "make a random key for the daemons to share, with --key", "ncmad keygen ncmad.key",
        "keygen:keygen",
        (Option("file", "FILE", "the key file, which must not exist yet", o.path, required=True),),
    ),
}
# fmt: on
