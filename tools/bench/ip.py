"""TCP and ping across the channel, through `ncmad shell`. It needs iperf3 and ping."""

import json
import re
import statistics
import subprocess

from ncmad import load_channel
from table import FEW_ROUNDS, NCMAD, compare, show

SLOT, PACKET, SECONDS = 0.001, 1280, 8
PING_INTERVAL = 0.2003  # the shortest that needs no root, and out of step with the slots
FIRST_PORT = 5201
READ_BYTES = 8192  # iperf3 counts whole reads, and its own 128 KiB are a second of a flow on ring8


def measure(folder, channel, senders, seed):
    """Each sender's Mbit/s with one Cubic flow, and the RTTs of A's pings meanwhile, in ms."""
    ports = {name: FIRST_PORT + index for index, name in enumerate(senders)}
    script = [f"iperf3 -s -1 -p {port} >/dev/null &" for port in ports.values()] + ["sleep 1"]
    for name, port in ports.items():
        client = f"iperf3 -c sink -p {port} -C cubic -t {SECONDS} -l {READ_BYTES} --json"
        script.append(f"ip netns exec {name} {client} >{name}.json &")
    seconds = SECONDS if senders else SECONDS / 2
    pings = f"-c {int((seconds - 1) / PING_INTERVAL)} -i {PING_INTERVAL}"
    script += ["sleep 0.5", f"ip netns exec A ping {pings} sink >ping.txt", "wait"]
    command = [*NCMAD, "shell", f"--channel={channel}", f"--slot-time={SLOT}", f"--seed={seed}"]
    command += ["--", "sh", "-c", "\n".join(script)]
    subprocess.run(command, cwd=folder, capture_output=True, check=True, timeout=10 * SECONDS)
    ends = [json.loads((folder / f"{name}.json").read_text())["end"] for name in senders]
    rtts = re.findall(r"time=([\d.]+)", (folder / "ping.txt").read_text())
    return [end["sum_received"]["bits_per_second"] / 1e6 for end in ends], list(map(float, rtts))


def rounds(folder, channel, senders):
    return zip(*(measure(folder, channel, senders, n) for n in range(FEW_ROUNDS)), strict=True)


def jain(rates):
    return sum(rates) ** 2 / len(rates) / sum(rate**2 for rate in rates)


def ip(folder):
    _, rtts = rounds(folder, "lc2-04", "")
    show("mean ping, idle", list(map(statistics.mean, rtts)), "ms")
    for channel, senders in (("lc2-04", "A"), ("lc2-04", "AB"), ("ring8", "ABCDEFGH")):
        rates, rtts = rounds(folder, channel, senders)
        name = f"a Cubic flow from {', '.join(senders)} on {channel}"
        if len(senders) == 1:
            show(name, list(map(sum, rates)), "Mbit/s")
        else:
            capacity = [load_channel(channel).beta * PACKET * 8 / SLOT / 1e6] * len(rates)
            compare(name, list(map(sum, rates)), capacity, "the capacity", "Mbit/s")
            show("their Jain index", list(map(jain, rates)), digits=3)
        show("mean ping from A meanwhile", list(map(statistics.mean, rtts)), "ms")
