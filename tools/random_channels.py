"""Designs and simulates codes on synthetic random channels, and prints the worst cases as Markdown.

    python tools/random_channels.py [design] [efficiency]

The channels are the tests' own, so this needs the `test` extra.
"""

import runpy
import sys
import time
from pathlib import Path

import numpy as np

import ncmad
from ncmad.cores import cores

ORACLES = Path(__file__).parents[1] / "tests" / "support" / "oracles.py"


def channels(sources, count):
    random_channel = runpy.run_path(str(ORACLES))["random_channel"]
    return [random_channel(np.random.default_rng([sources, n]), sources) for n in range(count)]


def design():
    print("| sources | channels | least share of the sum capacity | longest time (s) |")
    print("| --- " * 4 + "|")
    for sources, count in (2, 5), (3, 5), (4, 3), (5, 3):
        shares, seconds = [], []
        for channel in channels(sources, count):
            started = time.monotonic()
            shares.append(sum(ncmad.design(channel).rates.values()) / channel.beta)
            seconds.append(time.monotonic() - started)
        print(f"| {sources} | {count} | {min(shares):.4f} | {max(seconds):.0f} |", flush=True)


def efficiency():
    print("| sources | channels | least mean efficiency | failures |")
    print("| --- " * 4 + "|")
    for sources in range(4, 9):
        results = [ncmad.simulate(each, 1024, jobs=cores()) for each in channels(sources, 5)]
        least = min(result["efficiency"]["mean"] for result in results)
        failures = sum(result["failures"] for result in results)
        print(f"| {sources} | {len(results)} | {least:.4f} | {failures} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (design, efficiency)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"unknown part {unknown.pop()}; the parts are {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        parts[name]()
