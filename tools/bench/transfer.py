"""Whole transfers on loopback, against UFTP."""

import filecmp
import json
import os
import re
import shutil
import subprocess
import sys
import time

import numpy as np

from lan import losing
from table import NCMAD, RELEASE, against, alternate, compare, released, show, touch_memory

MEGABYTES = 128
ISOLATED = "unshare", "--net", "--map-root-user", "sh", "-c"


def make_files(folder, megabytes, count=2):
    paths = [folder / f"{name}{megabytes}" for name in "abcdefgh"[:count]]
    for seed, path in enumerate(paths):
        generator = np.random.default_rng(seed)
        if not path.exists():
            with path.open("wb") as file:
                file.writelines(generator.bytes(10**6) for _ in range(megabytes))
    return paths


def our_transfer(folder, paths, *flags, variables=None, channel=("--channel", "lc2-04")):
    """Goodput in MB/s, efficiency, and the largest process's peak resident MB."""
    out = folder / "out"
    # A fresh parent, because a child's peak starts from its parent's.
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [*NCMAD, "run", *paths, *channel, "--out", out, "--json", *flags]
    environment = os.environ | (variables or {})
    touch_memory()
    printed = subprocess.run(
        [sys.executable, "-c", script, *command], capture_output=True, check=True, env=environment
    )
    result, peak = map(json.loads, printed.stdout.splitlines())
    for name, path in zip(result["sources"], paths, strict=True):
        assert filecmp.cmp(path, out / name / path.name, shallow=False)
    shutil.rmtree(out)
    return result["goodput"] / 1e6, result["efficiency"], peak * 1024 / 1e6


def uftp_transfer(folder, paths, loss=0):
    """Goodput by UFTP's own clock, which leaves out its announcement and closing phases."""
    (out := folder / "uftp").mkdir()
    script = f"""
        ip link set lo up
        {f"nft '{losing(loss)}'" if loss else ""}
        out=$1; shift
        uftpd -d -x 0 -B 4194304 -I 127.0.0.1 -D "$out" & client=$!
        sleep 0.5
        timeout 120 uftp -R -1 -b 1280 -B 4194304 -Y none -I 127.0.0.1 -M 127.0.0.1 "$@"
        kill $client
    """
    command = [*ISOLATED, script, "sh", out, *paths]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert all(filecmp.cmp(path, out / path.name, shallow=False) for path in paths)
    shutil.rmtree(out)
    lines = (line for line in log.splitlines() if "Total elapsed time" in line)
    seconds = sum(float(line.split()[-2]) for line in lines)
    return sum(path.stat().st_size for path in paths) / seconds / 1e6


def uftp_version():
    if not shutil.which("uftp"):
        sys.exit("this part needs UFTP: apt install uftp")
    # It prints its version only when it starts to announce, which must not reach a real network.
    script = "ip link set lo up; timeout 0.5 uftp -I 127.0.0.1 -M 127.0.0.1 /dev/null"
    usage = subprocess.run([*ISOLATED, script], capture_output=True, text=True)
    return "UFTP " + re.search(r"version ([\d.]+)", usage.stdout + usage.stderr)[1]


def goodput(folder):
    peer, paths, key = uftp_version(), make_files(folder, MEGABYTES), folder / "key"
    subprocess.run([*NCMAD, "keygen", key], check=True)
    plain, old, uftp, keyed, old_keyed = alternate(
        lambda: our_transfer(folder, paths)[0],
        lambda: our_transfer(folder, paths, variables=released())[0],
        lambda: uftp_transfer(folder, paths),
        lambda: our_transfer(folder, paths, "--key", key)[0],
        lambda: our_transfer(folder, paths, "--key", key, variables=released())[0],
    )
    against(f"goodput, two {MEGABYTES} MB files", plain, {RELEASE: old, peer: uftp})
    compare("goodput with a key", keyed, old_keyed, RELEASE)


def efficiency(folder):
    """It counts slots, so one round is enough."""
    for name, count in (("lc2-04", 2), ("lc3-05", 3), ("ring8", 8)):
        paths = make_files(folder, MEGABYTES // count, count)
        result = our_transfer(folder, paths, channel=("--channel", name))
        show(f"efficiency of files on `{name}`", [result[1]], digits=4)
    result = our_transfer(folder, make_files(folder, 3), "--slot-time=1ms", "--link-delay=10ms")
    show("efficiency of 3 MB files, 1 ms slots, 10 ms links", [result[1]], digits=3)


def peak_in_fade(folder, slots):
    """A's fade begins in the middle of its block, while B's file goes on."""
    outcomes = ["A+B", "A", "B"] * 1000
    outcomes = [*outcomes, *["B", "none"] * (slots // 2), *outcomes * 30]
    rows = (f"{slot},{outcome}\n" for slot, outcome in enumerate(outcomes))
    (trace := folder / f"{slots}.csv").write_text("slot,outcome\n" + "".join(rows))
    paths = make_files(folder, 32)
    return our_transfer(folder, paths, "--slot-time=50us", channel=("--trace", trace))[2]


def memory(folder):
    """The peak of the largest process. It hardly varies, so one round is enough."""
    sizes = MEGABYTES, 10 * MEGABYTES  # smaller files end before the windows are full
    small, large = ([our_transfer(folder, make_files(folder, size))[2]] for size in sizes)
    compare(
        "peak memory with files ten times as large", large, small, f"{MEGABYTES} MB files", "MB"
    )
    short, long = ([peak_in_fade(folder, slots)] for slots in (4000, 40_000))
    compare("peak memory with a fade of 40,000 slots", long, short, "4,000 slots", "MB")


def until_first_line(*words):
    started = time.perf_counter()
    with subprocess.Popen([*NCMAD, *words], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        seconds = time.perf_counter() - started
        process.terminate()
    return seconds


def start(folder):
    usage, sink = alternate(
        lambda: until_first_line("--help"),
        lambda: until_first_line("sink", "--listen=0", f"--out={folder}"),
    )
    show("`ncmad --help`", usage, "s")
    show("the sink, until it listens", sink, "s")
