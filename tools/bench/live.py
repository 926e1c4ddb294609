"""Live traffic: datagrams on a slot clock, iperf, and tar through a pipe."""

import json
import os
import re
import shutil
import socket
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from table import FEW_ROUNDS, NCMAD, alternate, compare, show
from transfer import make_files

CAPACITY, SECONDS = 1280 / 0.001, 6
"""Of lc2-04 with 1 ms slots, in bytes a second."""
CLOCK = "--slot-time=1ms"
PIPED_MEGABYTES = 500
PAUSE = 4  # seconds; a source that did not wait would send the whole rest meanwhile


def resident(process, key="VmRSS"):
    return (
        int(re.search(rf"{key}:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1e3
    )


class Scene(ExitStack):
    """A sink and a phy, and whatever else is started with them."""

    def __init__(self, sink_flags, phy_flags=()):
        super().__init__()
        self.sink = self.listener("sink", "--listen=0", *sink_flags)
        words = "phy", "--listen=0", f"--sink={self.sink.port}", "--channel=lc2-04", *phy_flags
        self.phy = self.listener(*words)

    def spawn(self, *command, **settings):
        command = list(map(str, command))
        process = self.enter_context(subprocess.Popen(command, **settings))
        self.callback(process.terminate)
        return process

    def daemon(self, *words, **settings):
        return self.spawn(*NCMAD, *words, "--log-level=error", stdout=subprocess.PIPE, **settings)

    def listener(self, *words):
        process = self.daemon(*words)
        process.port = int(process.stdout.readline().rpartition(b":")[2])
        return process

    def source(self, name, *words, **settings):
        start = self.listener if "--udp=0" in words else self.daemon
        return start(
            "source", f"--id={name}", f"--phy={self.phy.port}", "--json", *words, **settings
        )


def bound_socket():
    udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    udp.bind(("127.0.0.1", 0))
    udp.settimeout(5)
    return udp


def one_way(udp, port, goes_on):
    """The median delay in milliseconds of 100-byte datagrams, twenty a second."""
    delays = []
    while goes_on(len(delays)):
        time.sleep(0.0503)
        started = time.perf_counter()
        udp.sendto(bytes(100), ("127.0.0.1", port))
        udp.recv(200)
        delays.append(1000 * (time.perf_counter() - started))
    return statistics.median(delays)


def goodput(source):
    result = json.loads(source.communicate()[0])
    assert result["ok"], result
    return result["bytes"] / result["seconds"] / 1e6


def beside_a_pipe(cores=()):
    """`cores` are those of the source, the phy and the sink."""
    with bound_socket() as udp:
        outlets = f"--forward=A={udp.getsockname()[1]}", "--pipe=B=/dev/null"
        with Scene(outlets, [CLOCK]) as scene:
            holder = scene.source("B", "--stream", stdin=subprocess.PIPE)
            source = scene.source("A", "--udp=0")
            for process, core in zip((source, scene.phy, scene.sink), cores, strict=False):
                os.sched_setaffinity(process.pid, {core})
            time.sleep(0.5)
            delay = one_way(udp, source.port, lambda count: count < 40)
            holder.communicate()
            return delay


def beside_a_file(folder, datagrams):
    [path], delay = make_files(folder, 3, 1), None
    with bound_socket() as udp:
        outlets = f"--forward=A={udp.getsockname()[1]}", f"--out={folder / 'out'}"
        with Scene(outlets, [CLOCK]) as scene:
            port, source = scene.source("A", "--udp=0").port, scene.source("B", path)
            if datagrams:
                time.sleep(0.4)
                delay = one_way(udp, port, lambda _: source.poll() is None)
            result = goodput(source), delay
    shutil.rmtree(folder / "out")
    return result


def iperf(load):
    """The share lost, the share of capacity received, p99 in ms, and a source's growth in MB."""
    with bound_socket() as first, bound_socket() as second:
        ports = dict(zip("AB", (first.getsockname()[1], second.getsockname()[1]), strict=True))
    with Scene([f"--forward={name}={port}" for name, port in ports.items()], [CLOCK]) as scene:
        words = "iperf", "-u", "-e", "-s", "-B", "127.0.0.1", "-P", 1, "--histograms=1m,1000,50,99"
        logged = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        servers = [scene.spawn(*words, "-p", port, **logged) for port in ports.values()]
        sources = [scene.source(name, "--udp=0") for name in ports]
        time.sleep(0.5)
        words = "iperf", "-u", "-c", "127.0.0.1", "-t", SECONDS, "--trip-times"
        for source in sources:
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            scene.spawn(*words, "-b", round(load * CAPACITY * 4), "-p", source.port, **quiet)
        time.sleep(SECONDS / 4)
        early = resident(sources[0])
        time.sleep(SECONDS * 3 / 4)
        growth = resident(sources[0]) - early
        logs = [server.communicate(timeout=20)[0].decode() for server in servers]
    counts = [re.search(r"-\s*([\d.]+) sec.* ms\s+(\d+)/\s*(\d+) \(", log).groups() for log in logs]
    rate = sum((int(sent) - int(lost)) * 1470 / float(seconds) for seconds, lost, sent in counts)
    lost, sent = (sum(int(count[at]) for count in counts) for at in (1, 2))
    worst = max(int(re.search(r"%=\d+/(\d+)", log)[1]) for log in logs)
    return lost / sent, rate / CAPACITY, worst, growth


def datagrams(folder):
    if not shutil.which("iperf"):
        sys.exit("this part needs iperf 2: apt install iperf")
    cores = sorted(os.sched_getaffinity(0))
    free, pinned = alternate(beside_a_pipe, lambda: beside_a_pipe((cores[0], cores[-1], cores[0])))
    show("one-way delay beside an open pipe", free, "ms")
    show("the same, with a core for the phy alone", pinned, "ms")
    runs = (lambda each=each: beside_a_file(folder, each) for each in (1, 0))
    shared, alone = alternate(*runs, rounds=FEW_ROUNDS)
    show("the same beside a long file", [delay for _, delay in shared], "ms")
    goodputs = ([rate for rate, _ in results] for results in (shared, alone))
    compare("that file's goodput", *goodputs, "alone")
    for load in 0.8, 1.5:  # the slot clock sets these figures, so one round is enough
        lost, received, worst, growth = iperf(load)
        name = f"`iperf -u` at {load:.0%} of capacity"
        show(f"{name}: share lost", [lost])
        show(f"{name}: share of capacity received", [received])
        show(f"{name}: 99th percentile of delay", [worst], "ms")
        show(f"{name}: growth of a source's memory", [growth], "MB", digits=1)


def carry(folder, path, piped, pause=0):
    """Goodput, and the peak memory of source or sink. The pause is left out of the time."""
    (out := folder / "out").mkdir()
    os.mkfifo(fifo := out / "fifo")
    flags = f"--pipe=A={fifo}", f"--out={out}"
    with Scene(flags) as scene:
        started, others = time.perf_counter(), []
        if piped:
            slowly = f"{{ head -c 100M; sleep {pause}; cat; }} <{fifo} | tar xC {out / 'A'}"
            (out / "A").mkdir()
            reader = ("sh", "-c", slowly) if pause else ("tar", "xCf", out / "A", fifo)
            writer = scene.spawn("tar", "cC", folder, path.name, stdout=subprocess.PIPE)
            others = [scene.spawn(*reader), writer]
        source = (
            scene.source("A", "--stream", stdin=writer.stdout) if piped else scene.source("A", path)
        )
        if piped:
            writer.stdout.close()
        peak = 0
        while source.poll() is None:
            with suppress(OSError, TypeError):
                peak = max(peak, resident(source, "VmHWM"), resident(scene.sink, "VmHWM"))
            time.sleep(0.02)
        assert [process.wait() for process in (source, *others)] == [0] * (1 + len(others))
        seconds = time.perf_counter() - started - pause
    subprocess.run(["cmp", path, out / "A" / path.name], check=True)
    shutil.rmtree(out)
    return path.stat().st_size / seconds / 1e6, peak


def pipes(folder):
    [path] = make_files(folder, PIPED_MEGABYTES, 1)
    file, piped = alternate(*(lambda each=each: carry(folder, path, each) for each in (0, 1)))
    speeds, peaks = zip(*piped, strict=True)
    as_file = [speed for speed, _ in file]
    compare(f"`tar` through a pipe, {PIPED_MEGABYTES} MB", speeds, as_file, "as a file")
    paused = carry(folder, path, True, PAUSE)[1]
    measure = f"peak memory of source or sink, with a reader that pauses for {PAUSE} s"
    compare(measure, [paused], [statistics.median(peaks)], "no pause", "MB")
