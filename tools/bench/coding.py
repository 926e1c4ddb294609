"""The library, against raptorq and the release."""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from importlib.metadata import version

import numpy as np

import ncmad
from ncmad.daemon.memory import settle_memory
from ncmad.limits import NEWEST_EDITION
from table import RELEASE, ROUNDS, alternate, compare, released, timed

T = 1280
BURST = 256  # output packets
LENGTHS = 16, 64, 256, 1024, 4096, 16_384, 50_000
# The machine's speed swings within seconds, so a round is many turns of a few blocks each.
PACKETS_IN_A_TURN, MOST_BLOCKS_IN_A_TURN = 4000, 12
PACKETS_IN_A_ROUND, MOST_TURNS_IN_A_ROUND = 40_000, 20
LONGEST_FOR_RAPTORQ = 16_384  # a longer block takes it seconds
CHANNEL = ncmad.load_channel("lc2-04")


def our_codec(messages, block, edition=NEWEST_EDITION, channel=CHANNEL):
    """MB/s: encoding; decoding from one array; and decoding in bursts, which must be copied."""
    k, sources = len(messages[0]) // T, len(messages)
    codes = ncmad.block_codes(channel, k, block=block, edition=edition)
    encoding, _ = timed(lambda: ncmad.Encoder(codes[0], messages[0], T).packets(0, k))
    slots = channel.bound_slots([k] * sources, block) + k // 16 + 64
    coded = [
        ncmad.Encoder(*pair, T).packets(0, slots) for pair in zip(codes, messages, strict=True)
    ]
    batches = ncmad.transmit(channel, coded, seed=block)
    del coded

    def decode(burst):
        decoder, used = ncmad.Decoder(codes), 0
        while not decoder.done and used < len(batches.numbers):
            count = max(1, min(burst, sources * k - used))
            used += decoder.add(batches.take(slice(used, used + count)))
        return [decoder.message(source) for source in range(sources)]

    def speed(burst):
        seconds, decoded = timed(decode, burst)
        assert all(ours.tobytes() == sent for ours, sent in zip(decoded, messages, strict=True))
        return sources * k * T / seconds / 1e6

    return k * T / encoding / 1e6, speed(sources * k), speed(BURST) if sources * k > BURST else 0


def raptorq_codec(message):
    import raptorq

    k = len(message) // T
    # It cannot leave out the K source packets, which cost it a copy each.
    encoding, packets = timed(
        lambda: raptorq.Encoder.with_defaults(message, T).get_encoded_packets(k + 4)
    )
    repair = packets[k:]

    def decode():
        decoder = raptorq.Decoder.with_defaults(len(message), T)
        return next(filter(None, map(decoder.decode, repair)))

    decoding, decoded = timed(decode)
    assert decoded == message
    return k * T / encoding / 1e6, k * T / decoding / 1e6


def take_turns(name, k):
    """Prints medians over the blocks of each turn that it reads. `name` is a channel or raptorq."""
    settle_memory()  # else raptorq loses a third of its speed to page faults, in some runs only
    channel = None if name == "raptorq" else ncmad.load_channel(name)
    sources = len(channel.sources) if channel else 1
    messages = [np.random.default_rng(source).bytes(k * T) for source in range(sources)]
    count = max(1, min(MOST_BLOCKS_IN_A_TURN, PACKETS_IN_A_TURN // (k * max(2, sources))))
    for turn in map(int, sys.stdin):
        blocks = range(turn * count, (turn + 1) * count)
        if channel:
            speeds = [our_codec(messages, block, channel=channel) for block in blocks]
        else:
            speeds = [raptorq_codec(messages[0]) for _ in blocks]
        print(*np.median(speeds, axis=0), flush=True)


@contextmanager
def contender(name, k, variables):
    """Gives a function that runs a turn in a process of its own."""
    command = [sys.executable, "-c", f"import coding; coding.take_turns({name!r}, {k})"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    folder = os.path.dirname(__file__)
    with subprocess.Popen(command, cwd=folder, env=os.environ | variables, **pipes) as process:

        def speeds(turn):
            print(turn, file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                sys.exit(f"{name} failed at K = {k}")
            return list(map(float, line.split()))

        yield speeds


def length(name, k):
    entries = [(name, k, {}), (name, k, released())]
    if name == "lc2-04" and k <= LONGEST_FOR_RAPTORQ:
        entries.append(("raptorq", k, {}))
    turns = max(1, min(MOST_TURNS_IN_A_ROUND, PACKETS_IN_A_ROUND // (2 * k)))
    with ExitStack() as stack:
        contenders = [stack.enter_context(contender(*entry)) for entry in entries]
        results = [[run(turn) for run in contenders] for turn in range(1 + ROUNDS * turns)]
    ours, theirs, *peers = (
        np.median(np.reshape(own, (ROUNDS, turns, -1)), axis=1).T
        for own in zip(*results[1:], strict=True)  # the first turn warms up
    )
    for index, work in (1, "decoding"), (2, "decoding in bursts"), (0, "encoding"):
        if not ours[index].any():
            continue
        measure = f"{work}, `{name}`, K = {k:,}"
        compare(measure, ours[index], theirs[index], RELEASE)
        for peer in peers if index < 2 else []:
            compare(measure, ours[index], peer[index], f"raptorq {version('raptorq-wheel')}")


def lengths(folder):
    for k in LENGTHS:
        length("lc2-04", k)
    for k in 16, 1024:
        length("ring8", k)


def graph_work(k, block):
    codes = ncmad.block_codes(CHANNEL, k, "bp-ge", block=block)
    batches = ncmad.transmit(CHANNEL, [np.zeros((3 * k, 1), np.uint8)] * 2, seed=block)
    seconds, used = timed(
        lambda: ncmad.Decoder(codes, "bp-ge").add(batches._replace(payloads=None))
    )
    return seconds / used * 1e6


def graph(folder):
    small, large = alternate(
        *(lambda k=k: np.median([graph_work(k, n) for n in range(11)]) for k in (1000, 10_000))
    )
    compare("`bp-ge` graph work per packet, K = 10,000", large, small, "K = 1,000", "µs")
