"""The tutorial's commands, taken from its page, print what the page shows."""

import csv
import re

import pytest

from support.pages import tool

tutorial = tool("tutorial")
PAGE = tutorial.PAGE.read_text()
ADVICE = "if the change is meant, run: python tools/tutorial.py"

# The optimiser's path, and so its code, can differ with SciPy's version and the processor.
DESIGN_TOLERANCE = 0.02
# Delays, and percentiles most, move with any detail of the protocol's planning.
PROTOCOL_TOLERANCE = 0.25

NUMBER = re.compile(r"\d+(?:\.\d+)?")
INTERVAL = re.compile(r" ± [\d.]+| \([\d.]+ to [\d.]+\)")


def part_of(step):
    """The parts need nothing from each other."""
    if "tcp" in step.commands:
        return "tcp"
    return "delay" if re.search("--virtual-time|load.csv", step.commands) else "code"


def follow(part, folder):
    """Each of the part's steps, with what it printed."""
    tutorial.save_files(PAGE, folder)
    steps = [step for step in tutorial.steps(PAGE) if part_of(step) == part]
    return [(step, tutorial.run(step.commands, folder)) for step in steps]


def assert_close(printed, shown, tolerance):
    printed, shown = (INTERVAL.sub("", text) for text in (printed, shown))
    assert NUMBER.sub("0", printed).split() == NUMBER.sub("0", shown).split(), ADVICE
    ours, theirs = ([*map(float, NUMBER.findall(text))] for text in (printed, shown))
    assert ours == pytest.approx(theirs, rel=tolerance), ADVICE


def assert_drawn(name, folder):
    assert name in tutorial.pictures(PAGE)
    assert next(folder.rglob(name)).read_bytes().startswith(b"\x89PNG")


def test_every_command_is_a_step():
    commands = re.findall("^ncmad .*", PAGE, re.MULTILINE)
    in_steps = "".join(step.commands for step in tutorial.steps(PAGE))
    assert commands and re.findall("^ncmad .*", in_steps, re.MULTILINE) == commands


def test_capacity_and_design(tmp_path):
    for step, printed in follow("code", tmp_path):
        if "code.json" in step.commands:
            assert_close(printed, step.output, DESIGN_TOLERANCE)
        else:
            assert printed == step.output, ADVICE
    assert_drawn("code.png", tmp_path)


def test_delay_against_load(tmp_path):
    for step, printed in follow("delay", tmp_path):
        assert_close(printed, step.output, PROTOCOL_TOLERANCE)
    assert_drawn("load-delay-mean-by-load.png", tmp_path)

    # What the page says of that plot.
    rows = list(csv.DictReader((tmp_path / "load.csv").read_text().splitlines()))
    means, bounds = ([float(row[key]) for row in rows] for key in ("delay_mean", "delay_bound"))
    assert means == sorted(means) and means[0] < 1.25 * bounds[0]
    assert all(mean >= bound for mean, bound in zip(means, bounds, strict=True))


def test_tcp(tmp_path):
    probe = "iperf3 --version; unshare -rmnpf --mount-proc sh -ec '{}'"
    try:
        tutorial.run(probe.format("ip tuntap add t mode tun; mount -t sysfs sysfs /sys"), tmp_path)
    except RuntimeError as error:
        pytest.skip(f"needs iperf3, iproute2, namespaces and a TUN device: {str(error)[-200:]}")
    (shell, printed), (_, reported) = follow("tcp", tmp_path)

    # In real time, only the form of the output repeats.
    ours, theirs = (text.splitlines() for text in (printed, shell.output))
    assert [line.split()[0] for line in ours] == [line.split()[0] for line in theirs], printed
    assert ours[2].split() == theirs[2].split(), ADVICE
    rates = [float(rate) for rate in re.findall(r"([\d.]+) Kbits/sec", printed)]
    assert len(rates) == 2 and min(rates) > 0 and max(rates) < 2458  # the whole channel
    assert "were verified at the sink" in reported
    assert_drawn("tcp-throughput.png", tmp_path)
