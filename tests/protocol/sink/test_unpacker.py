"""However a stream is segmented, its entries end alike, and the quick part spares the disk."""

import random

import pytest
from blake3 import blake3

from ncmad.errors import InputError
from ncmad.protocol.sink.inbox import NoInbox
from ncmad.protocol.sink.live import Live
from ncmad.protocol.sink.outlets import Outlets
from ncmad.protocol.sink.unpacker import Unpacker
from ncmad.protocol.wire.entries import EntryHeader, check_name

# The kind, the name, the content, what the digest is of, and a word of the trouble.
ENTRIES = [
    ("message", b"1", b"abc", b"abc", None),
    ("message", b"2", b"", b"", None),
    ("message", b"3", b"abc", b"abd", "digest"),
    ("file", b"a/" + b"b" * 255, b"abc", b"abc", "--out"),
    ("message", b"..", b"abc", b"abc", "'..'"),
    ("message", b"6", b"x" * 70, b"x" * 70, None),
]


class Guarded(NoInbox):
    may_block = False

    def begin(self, header):
        assert self.may_block
        super().begin(header)

    def store(self, entries):
        assert self.may_block
        return super().store(entries)


def outcomes_of(blocks):
    inbox = Guarded("A", blake3)
    unpacker, outcomes = Unpacker(inbox, Live("A", Outlets())), []
    for block in blocks:
        inbox.may_block = False
        rest = unpacker.feed_quickly(memoryview(block))
        inbox.may_block = bool(rest)
        outcomes += unpacker.feed(rest)
    return outcomes


def test_entries_end_alike_wherever_blocks_end():
    stream, places = b"", []
    for kind, name, content, hashed, _ in ENTRIES:
        start = len(stream)
        stream += EntryHeader(kind, name, len(content)).pack() + content + blake3(hashed).digest()
        places.append((name, start, len(stream)))
    size, draw = len(stream), random.Random(1)
    segmentations = [[end] for end in range(size)] + [list(range(size))]
    segmentations += [sorted(draw.sample(range(size), 30)) for _ in range(50)]
    for ends in segmentations:
        outcomes = outcomes_of(stream[a:b] for a, b in zip([0, *ends], [*ends, size], strict=True))
        assert [(each.header.name, each.start, each.end) for each in outcomes] == places
        for outcome, (*_, word) in zip(outcomes, ENTRIES, strict=True):
            assert word in str(outcome.trouble) if word else outcome.trouble is None


def test_a_name_of_digits_has_the_same_limit():
    check_name(b"1" * 255)
    with pytest.raises(InputError, match="255"):
        check_name(b"1" * 256)
