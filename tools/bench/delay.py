"""The mean delay of messages on a slot clock, against its bound and the release."""

import json
import os
import subprocess
from itertools import count

from ncmad import load_channel
from table import NCMAD, RELEASE, alternate, compare, released

CHANNEL, SLOT, PACKET, SECONDS = "lc2-04", 0.001, 1280, 10


def measure(size, rate, link, seed, variables):
    """What `run` prints. Each source sends `rate` messages a second."""
    flags = {
        "channel": CHANNEL, "slot-time": SLOT, "link-delay": link, "seed": seed,
        "message-size": size, "message-rate": rate, "messages": round(rate * SECONDS),
    }  # fmt: skip
    command = [*NCMAD, "run", "--json", *(f"--{flag}={value}" for flag, value in flags.items())]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, check=True)
    return json.loads(done.stdout)


def case(name, size, rate, link=0):
    """Each round has other arrivals and another draw, which are the same for both contenders."""

    def contender(variables):
        seeds = count()
        return lambda: measure(size, rate, link, next(seeds), variables)

    results = alternate(contender({}), contender(released()))
    ours, theirs = ([1000 * each["message_delay"]["mean"] for each in side] for side in results)
    bounds = [1000 * each["message_delay_bound"] for each in results[0]]
    compare(f"mean delay, {name}", ours, bounds, "the bound", "ms")
    compare("the same", ours, theirs, RELEASE, "ms")


def delay(folder):
    capacity = load_channel(CHANNEL).beta / 2 * PACKET / SLOT / 10_000
    for load in (0.1, 0.5, 0.8):
        case(f"10 kB at load {load}", 10_000, load * capacity)
    case("10 kB at load 0.1, 10 ms links", 10_000, 0.1 * capacity, 0.01)
    case("100 B, 20 a second", 100, 20)
