"""The library, against raptorq and the release."""

import itertools
import os
import subprocess
import sys
from importlib.metadata import version

import numpy as np

import ncmad
import ncmad.limits
from ncmad.daemon.memory import settle_memory
from table import RELEASE, alternate, compare, released, timed

K, T = 1024, 1280
CHANNEL = ncmad.load_channel("lc2-04")
# This file also runs on the release, which has no editions.
NEWEST = getattr(ncmad.limits, "NEWEST_EDITION", None)


def our_codec(messages, block, edition=NEWEST):
    k = len(messages[0]) // T
    codes = ncmad.block_codes(CHANNEL, k, block=block, **{"edition": edition} if edition else {})
    encoding, _ = timed(lambda: ncmad.Encoder(codes[0], messages[0], T).packets(0, k))
    coded = [
        ncmad.Encoder(*pair, T).packets(0, 3 * k + 32) for pair in zip(codes, messages, strict=True)
    ]
    batches = ncmad.transmit(CHANNEL, coded, seed=block)

    def decode():
        decoder = ncmad.Decoder(codes)
        used = decoder.add(batches.take(slice(2 * k)))
        while not decoder.done and used < len(batches.numbers):
            used += decoder.add(batches.take(slice(used, used + 1)))
        return [decoder.message(source) for source in range(2)]

    decoding, decoded = timed(decode)
    assert decoded == messages
    return k * T / encoding / 1e6, 2 * k * T / decoding / 1e6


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
    blocks = itertools.count()
    ours, theirs = alternate(
        lambda: np.median([our_codec(messages, next(blocks)) for _ in range(11)], axis=0),
        lambda: np.median([raptorq_codec(messages[0]) for _ in range(11)], axis=0),
        rounds=9,
    )
    ours, theirs = np.transpose(ours), np.transpose(theirs)
    peer = f"raptorq {version('raptorq-wheel')}"
    compare("joint decoding, K = 1024", ours[1], theirs[1], peer)
    compare("encoding with the precode", ours[0], theirs[0], peer)


def print_speeds(k):
    settle_memory()
    messages = [np.random.default_rng(source).bytes(k * T) for source in range(2)]
    print(*np.median([our_codec(messages, n) for n in range(41 if k > 100 else 201)], axis=0))


def speeds(k, variables):
    command = [sys.executable, "-c", f"import coding; coding.print_speeds({k})"]
    printed = subprocess.check_output(
        command, cwd=os.path.dirname(__file__), env=os.environ | variables
    )
    return list(map(float, printed.split()))


def lengths(folder):
    for k in (16, 64, 1024):
        runs = alternate(lambda k=k: speeds(k, {}), lambda k=k: speeds(k, released()), rounds=9)
        ours, theirs = map(np.transpose, runs)
        compare(f"joint decoding, K = {k}", ours[1], theirs[1], RELEASE)
        compare(f"encoding, K = {k}", ours[0], theirs[0], RELEASE)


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
