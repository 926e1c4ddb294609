"""The mean delay of messages on a slot clock, against its bound and the release."""

import json
import os
import subprocess
from itertools import count

from ncmad import load_channel
from table import NCMAD, RELEASE, alternate, compare, released, spread

SLOT, PACKET, SECONDS = 0.001, 1280, 10


def measure(channel, size, rate, link, seed, variables, slot=SLOT, seconds=SECONDS):
    """What `run` prints. Each source sends `rate` messages a second."""
    flags = {
        "channel": channel, "slot-time": slot, "link-delay": link, "seed": seed,
        "message-size": size, "message-rate": rate, "messages": round(rate * seconds),
    }  # fmt: skip
    command = [*NCMAD, "run", "--json", *(f"--{flag}={value}" for flag, value in flags.items())]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, check=True)
    return json.loads(done.stdout)


def case(name, size, rate, link=0, channel="lc2-04"):
    """Each round has other arrivals and another draw, which are the same for both contenders."""

    def contender(variables):
        seeds = count()
        return lambda: measure(channel, size, rate, link, next(seeds), variables)

    results = alternate(contender({}), contender(released()))
    ours, theirs = ([1000 * each["message_delay"]["mean"] for each in side] for side in results)
    bounds = [1000 * each["message_delay_bound"] for each in results[0]]
    compare(f"mean delay, {name}", ours, bounds, "the bound", "ms")
    compare("the same", ours, theirs, RELEASE, "ms")


def messages_a_second(name, size):
    """What each source can send at a load of 1."""
    channel = load_channel(name)
    return channel.beta / len(channel.sources) * PACKET / SLOT / size


def delay(folder):
    capacity = messages_a_second("lc2-04", 10_000)
    for load in (0.1, 0.5, 0.8):
        case(f"10 kB at load {load}", 10_000, load * capacity)
    case("10 kB at load 0.1, 10 ms links", 10_000, 0.1 * capacity, 0.01)
    case("100 B, 20 a second", 100, 20)


def delay_of_many(folder):
    for channel, load in (("lc3-05", 0.8), ("ring8", 0.3)):
        rate = load * messages_a_second(channel, 5000)
        case(f"5 kB on {channel} at load {load}", 5000, rate, channel=channel)


def host_delay(folder):
    """Slots as short as a real radio's, where most of the delay is the daemons' own time."""
    for name, size, rate, slot in (
        ("100 B, 20 a second, 1 ms slots", 100, 20, 1e-3),
        ("100 B, 20 a second, 250 µs slots", 100, 20, 250e-6),
        ("1 kB, 2,000 a second, 50 µs slots", 1000, 2000, 50e-6),
        ("1 kB, 4,000 a second, 50 µs slots", 1000, 4000, 50e-6),
    ):

        def contender(variables, size=size, rate=rate, slot=slot):
            seeds = count()
            return lambda: measure("lc2-04", size, rate, 0, next(seeds), variables, slot, 3)

        results = alternate(contender({}), contender(released()))
        bounds = [each["message_delay_bound"] for each in results[0]]
        ours, theirs = (
            [1000 * (r["message_delay"]["mean"] - b) for r, b in zip(side, bounds, strict=True)]
            for side in results
        )
        bound = spread([1000 * each for each in bounds], "ms")
        compare(f"mean delay above the bound of {bound}: {name}", ours, theirs, RELEASE, "ms")
