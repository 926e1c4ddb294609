"""Runs contenders in turns, so that a busy machine slows them alike, and prints Markdown rows."""

import math
import os
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np

ROUNDS = int(os.environ.get("ROUNDS", 3))
FEW_ROUNDS = min(ROUNDS, 2)  # for slow parts whose figures depend little on the processor
NCMAD = [sys.executable, "-P", "-m", "ncmad"]
RELEASE = "f0e5e67"
_TOUCHED_BYTES = 1500 << 20  # more than a transfer's daemons and its files in /dev/shm take
LEAST_DIGITS = 2
MOST_DIGITS = 3  # a few rounds that happen to agree do not support more


def released():
    """The variables that make NCMAD run the release."""
    if "NCMAD_RELEASES" not in os.environ:
        sys.exit(f"this part needs {RELEASE}, which `make bench` builds")
    return {"PYTHONPATH": os.path.join(os.environ["NCMAD_RELEASES"], RELEASE)}


def touch_memory():
    """A virtual machine gives idle pages back to its host. Whoever ran next would pay for that."""
    np.ones(_TOUCHED_BYTES, np.uint8)


def alternate(*contenders, rounds=ROUNDS):
    """Each contender's results."""
    return list(zip(*([run() for run in contenders] for _ in range(rounds)), strict=True))


def timed(work, *arguments):
    started = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - started, result


@contextmanager
def listening(*words, before=(), **settings):
    """Runs a daemon, and gives its address."""
    command = [*before, *NCMAD, *words, "--log-level=warning"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **settings) as process:
        try:
            yield process.stdout.readline().split()[-1]
        finally:
            process.terminate()


def _decimals(values, least):
    """The last digit is the largest that is worth at most a third of the range."""
    magnitude = math.floor(math.log10(abs(statistics.median(values)) or max(map(abs, values)) or 1))
    width = max(values) - min(values)
    supported = magnitude + 1 - math.floor(math.log10(width / 3)) if width else least
    return max(least, min(supported, MOST_DIGITS)) - 1 - magnitude


def spread(values, unit="", digits=LEAST_DIGITS):
    """The median and the range, with the digits that the range supports, but at least `digits`."""
    decimals = _decimals(values, digits)
    median, low, high = (
        f"{round(pick(values), decimals):,.{max(0, decimals)}f}"
        for pick in (statistics.median, min, max)
    )
    return f"{median} {unit}".strip() + (f" ({low} to {high})" if low != high else "")


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def show(measure, ours, unit="", digits=LEAST_DIGITS):
    row(measure, spread(ours, unit, digits), "", "")


def ratios(ours, theirs):
    return [one / other for one, other in zip(ours, theirs, strict=True)]


def against(measure, ours, peers, unit="MB/s"):
    """One row. `peers` has each one's results by its name, from the same rounds as ours."""
    theirs = "; ".join(f"{name}: {spread(values, unit)}" for name, values in peers.items())
    paired = "; ".join(spread(ratios(ours, values)) for values in peers.values())
    row(measure, spread(ours, unit), theirs, paired)


def compare(measure, ours, theirs, name, unit="MB/s"):
    against(measure, ours, {name: theirs}, unit)
