"""The mean delay of messages on a slot clock, against its bound, virtual time and the release."""

import bisect
import json
import os
import statistics
import subprocess
from typing import NamedTuple

from ncmad import load_channel
from table import NCMAD, RELEASE, ROUNDS, against, compare, ratios, released, row, spread

PACKET = 1280
MESSAGE = 10_000  # bytes, unless a row names another size
SLOT_LADDER = 50e-6, 100e-6, 250e-6, 500e-6, 1e-3, 2e-3, 4e-3
TOLERATED = 2  # times the mean delay in virtual time


class Traffic(NamedTuple):
    """Poisson arrivals of `rate` messages a second at each source."""

    channel: str
    slot: float
    size: int
    rate: float
    seconds: float
    link: float = 0

    def run(self, seed, *words, variables=None):
        """What `run` prints. Runs with one seed have the same arrivals and the same draws."""
        flags = {
            "channel": self.channel, "slot-time": self.slot, "link-delay": self.link, "seed": seed,
            "message-size": self.size, "message-rate": self.rate,
            "messages": round(self.rate * self.seconds),
        }  # fmt: skip
        command = [*NCMAD, "run", "--json", *words, *(f"--{k}={v}" for k, v in flags.items())]
        environment = os.environ | (variables or {})
        done = subprocess.run(command, env=environment, capture_output=True, check=True)
        return json.loads(done.stdout)

    def delays(self, seed):
        """In ms: the mean with real processes, the mean in virtual time, and the bound."""
        result = self.run(seed)
        real, host = mean(result), result["host_cost"]
        if host["delay"] and host["messages"] == result["message_delay"]["count"]:
            virtual = real - 1000 * host["delay"]  # `run` has repeated all of it in virtual time
        else:
            virtual = mean(self.run(seed, "--virtual-time"))
        return real, virtual, 1000 * result["message_delay_bound"]

    def rounds(self):
        return zip(*map(self.delays, range(ROUNDS)), strict=True)


def mean(result):
    return 1000 * result["message_delay"]["mean"]


def at_load(load, name, slot, size, seconds, link=0):
    channel = load_channel(name)
    rate = load * channel.beta / len(channel.sources) * PACKET / slot / size
    return Traffic(name, slot, size, rate, seconds, link)


def duration(seconds):
    return f"{seconds * 1e3:g} ms" if seconds >= 1e-3 else f"{seconds * 1e6:g} µs"


def host_delay(folder):
    """Slots as short as a real radio's, where most of the delay is the daemons' own time."""
    cases = (100, 20, 1e-3), (100, 20, 250e-6), (1000, 2000, 50e-6), (1000, 4000, 50e-6)
    for size, rate, slot in cases:
        traffic, ours, theirs, bounds = Traffic("lc2-04", slot, size, rate, 3), [], [], []
        for seed in range(ROUNDS):
            result = traffic.run(seed)
            bounds.append(bound := 1000 * result["message_delay_bound"])
            ours.append(mean(result) - bound)
            theirs.append(mean(traffic.run(seed, variables=released())) - bound)
        name = f"{size:,} B, {rate:,} a second, slots of {duration(slot)}"
        measure = f"mean delay above the bound of {spread([statistics.median(bounds)], 'ms')}"
        compare(f"{measure}: {name}", ours, theirs, RELEASE, "ms")


def shortest_slot(folder):
    """Bisects the ladder, so it takes it that a host which suits one slot suits all longer ones."""
    for name in "lc2-04", "ring8":
        subject = f"`{name}`, {MESSAGE // 1000} kB at load 0.5"

        def suffices(slot, name=name, subject=subject):
            real, virtual, _ = at_load(0.5, name, slot, MESSAGE, 2).rounds()
            measure = f"mean delay, {subject}, slots of {duration(slot)}"
            compare(measure, real, virtual, "virtual time", "ms")
            return statistics.median(ratios(real, virtual)) <= TOLERATED

        rung = bisect.bisect_left(SLOT_LADDER, True, key=suffices)
        found = [*map(duration, SLOT_LADDER), f"over {duration(SLOT_LADDER[-1])}"][rung]
        found += ", the shortest tried" * (rung == 0)
        row(f"shortest slot within {TOLERATED} times virtual time, {subject}", found, "", "")


def delay(folder):
    """The ratio to virtual time is also how accurate that is."""
    for name, load, slot, size, link in (
        ("lc2-04", 0.5, 0.01, 5000, 0),
        ("lc2-04", 0.1, 0.001, MESSAGE, 0.01),
        ("lc3-05", 0.8, 0.001, 5000, 0),
        ("ring8", 0.3, 0.001, 5000, 0),
    ):
        real, virtual, bound = at_load(load, name, slot, size, 4, link).rounds()
        measure = f"`{name}`, {size // 1000} kB at load {load}, slots of {duration(slot)}"
        measure += f", links of {duration(link)}" if link else ""
        peers = {"virtual time": virtual, "the bound": bound}
        against(f"mean delay, {measure}", real, peers, "ms")
