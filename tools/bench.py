"""Measures ncmad and its peers in one run, and prints ratios.

    python tools/bench.py [codec] [transfer] [scale] [graph] [start]

The peers are raptorq from PyPI and Debian's uftp. Contenders take turns, and medians are compared,
so that a busy machine slows them alike. Run nothing else meanwhile.
"""

import filecmp
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import ncmad
from ncmad.daemon.memory import settle_memory

K, T, ROUNDS, MEGABYTES = 1024, 1280, 5, 128
NCMAD = [sys.executable, "-m", "ncmad"]
CHANNEL = ncmad.load_channel("lc2-04")


def row(measure, ours, peer, ratio, target):
    print(f"| {measure} | {ours} | {peer} | {ratio} | {target} |", flush=True)


def compare(measure, ours, peer, name, target, unit="MB/s"):
    ours, peer = statistics.median(ours), statistics.median(peer)
    row(measure, f"{ours:.4g} {unit}", f"{name} {peer:.4g} {unit}", f"{ours / peer:.2f}", target)


def timed(work, *arguments):
    started = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - started, result


def our_codec(messages, block):
    codes = ncmad.block_codes(CHANNEL, K, block=block)
    encoding, _ = timed(lambda: ncmad.Encoder(codes[0], messages[0], T).packets(0, K))
    coded = [
        ncmad.Encoder(*pair, T).packets(0, 3 * K) for pair in zip(codes, messages, strict=True)
    ]
    batches = ncmad.transmit(CHANNEL, coded, seed=block)

    def decode():
        decoder = ncmad.Decoder(codes)
        used = decoder.add(batches.take(slice(2 * K)))
        while not decoder.done and used < len(batches.numbers):
            used += decoder.add(batches.take(slice(used, used + 1)))
        return [decoder.message(source) for source in range(2)]

    decoding, decoded = timed(decode)
    assert decoded == messages
    return K * T / encoding / 1e6, 2 * K * T / decoding / 1e6


def raptorq_codec(message):
    import raptorq

    # It cannot leave out the K source packets, which cost it a copy each.
    encoding, _ = timed(lambda: raptorq.Encoder.with_defaults(message, T).get_encoded_packets(K))
    repair = raptorq.Encoder.with_defaults(message, T).get_encoded_packets(K + 20)[K:]

    def decode():
        decoder = raptorq.Decoder.with_defaults(len(message), T)
        return next(filter(None, map(decoder.decode, repair)))

    decoding, decoded = timed(decode)
    assert decoded == message
    return K * T / encoding / 1e6, K * T / decoding / 1e6


def codec(folder):
    settle_memory()  # else raptorq loses a third of its speed to page faults, in some runs only
    messages = [np.random.default_rng(source).bytes(K * T) for source in range(2)]
    ours, theirs = [], []
    for turn in range(10):
        ours += [our_codec(messages, 10 * turn + block) for block in range(10)]
        theirs += [raptorq_codec(messages[0]) for _ in range(10)]
    ours, theirs = np.array(ours).T, np.array(theirs).T
    compare("joint decoding, K = 1024", ours[1], theirs[1], "raptorq", "3 or more")
    compare("encoding with the precode", ours[0], theirs[0], "raptorq", "5 or more")


def make_files(folder, megabytes):
    paths = [folder / f"{name}{megabytes}" for name in "ab"]
    for seed, path in enumerate(paths):
        generator = np.random.default_rng(seed)
        with path.open("wb") as file:
            file.writelines(generator.bytes(10**6) for _ in range(megabytes))
    return paths


def our_transfer(folder, paths, *flags):
    """Goodput in MB/s, efficiency, and the largest process's peak resident MB."""
    out = folder / "out"
    # A fresh parent, because a child's peak starts from its parent's.
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [*NCMAD, "run", *paths, "--channel", "lc2-04", "--out", out, "--json", *flags]
    printed = subprocess.run(
        [sys.executable, "-c", script, *command], capture_output=True, check=True
    )
    result, peak = map(json.loads, printed.stdout.splitlines())
    for name, path in zip("AB", paths, strict=True):
        assert filecmp.cmp(path, out / name / path.name, shallow=False)
    shutil.rmtree(out)
    return result["goodput"] / 1e6, result["efficiency"], peak * 1024 / 1e6


def uftp_transfer(folder, paths):
    """Goodput by UFTP's own clock, which leaves out its announcement and closing phases."""
    (out := folder / "uftp").mkdir()
    script = """
        ip link set lo up
        out=$1; shift
        uftpd -d -x 0 -B 4194304 -I 127.0.0.1 -D "$out" & client=$!
        sleep 0.5
        timeout 120 uftp -R -1 -b 1280 -B 4194304 -Y none -I 127.0.0.1 -M 127.0.0.1 "$@"
        kill $client
    """
    command = ["unshare", "--net", "--map-root-user", "sh", "-c", script, "sh", out, *paths]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert all(filecmp.cmp(path, out / path.name, shallow=False) for path in paths)
    shutil.rmtree(out)
    lines = (line for line in log.splitlines() if "Total elapsed time" in line)
    seconds = sum(float(line.split()[-2]) for line in lines)
    return sum(path.stat().st_size for path in paths) / seconds / 1e6


def transfer(folder):
    paths, key = make_files(folder, MEGABYTES), folder / "key"
    subprocess.run([*NCMAD, "keygen", key], check=True)
    plain, keyed, uftp = [], [], []
    for _ in range(ROUNDS):
        plain.append(our_transfer(folder, paths))
        keyed.append(our_transfer(folder, paths, "--key", key)[0])
        if shutil.which("uftp"):
            uftp.append(uftp_transfer(folder, paths))
    goodput, efficiency, _ = np.array(plain).T
    if uftp:
        compare("goodput, two 128 MB files", goodput, uftp, "uftp", "1 or more")
    else:
        row("goodput, two 128 MB files", f"{np.median(goodput):.3g} MB/s", "no uftp here", "", "")
    compare("goodput with a key", keyed, goodput, "without", "0.6 or more")
    row("live efficiency", f"{efficiency.min():.4f}", "", "", "0.98 or more")
    clocked = our_transfer(folder, make_files(folder, 10), "--slot-time=1ms", "--link-delay=10ms")
    row(
        "the same: 10 MB files, 1 ms slots, 10 ms links",
        f"{clocked[1]:.4f}",
        "",
        "",
        "0.98 or more",
    )


def scale(folder):
    sizes = [make_files(folder, megabytes) for megabytes in (MEGABYTES, 10 * MEGABYTES)]
    small, large = np.array([[our_transfer(folder, p) for p in sizes] for _ in range(3)]).transpose(
        1, 2, 0
    )
    compare("goodput, files ten times as large", large[0], small[0], "128 MB", "0.85 or more")
    compare("peak memory of a process", large[2], small[2], "128 MB", "about 1", "MB")


def graph_work(k, block):
    codes = ncmad.block_codes(CHANNEL, k, "bp-ge", block=block)
    batches = ncmad.transmit(CHANNEL, [np.zeros((3 * k, 1), np.uint8)] * 2, seed=block)
    seconds, used = timed(
        lambda: ncmad.Decoder(codes, "bp-ge").add(batches._replace(payloads=None))
    )
    return seconds / used * 1e6


def graph(folder):
    small, large = np.array(
        [[graph_work(k, block) for k in (1000, 10_000)] for block in range(50)]
    ).T
    compare("bp-ge graph work per packet, K = 10,000", large, small, "K = 1,000", "2 or less", "µs")


def until_first_line(*words):
    started = time.perf_counter()
    with subprocess.Popen([*NCMAD, *words], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        seconds = time.perf_counter() - started
        process.terminate()
    return seconds


def start(folder):
    for measure, target, *words in (
        ("ncmad --help", "under 0.3 s", "--help"),
        ("sink, until it listens", "under 1 s", "sink", "--listen=0", f"--out={folder}"),
    ):
        seconds = statistics.median(until_first_line(*words) for _ in range(ROUNDS))
        row(measure, f"{seconds:.2f} s", "", "", target)


def main(names):
    parts = {part.__name__: part for part in (codec, transfer, scale, graph, start)}
    if unknown := set(names) - set(parts):
        sys.exit(f"unknown part {unknown.pop()}; the parts are {', '.join(parts)}")
    row("measure", "ncmad", "against", "ratio", "target")
    row(*["---"] * 5)
    for name in names or parts:
        with tempfile.TemporaryDirectory(
            dir="/dev/shm" if os.path.isdir("/dev/shm") else None
        ) as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])
