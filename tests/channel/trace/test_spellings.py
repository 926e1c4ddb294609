"""One trace, written in many ways, gives its own g(H) or a refusal, and never another."""

import csv
import io
import random
from collections import Counter

import pytest

from ncmad import InputError, load_trace

NAMES = [["A", "B", "C"], ["tx1", "tx2", "tx3"], ["alice", "bob", "carol"], ["1", "2", "3"]]
XORS = ["+", " + ", "⊕", " ⊕ ", "^", " xor ", " XOR ", "_xor_"]
LOST = ["none", "", "None", "-", "0", "idle", "LOST", "collision", "crc_fail", "NaN", "N/A", "[]"]
COUNTERS = ["slot", "Slot", "seq", "seq_no", "timeslot", "frame", "index", "Slot #", None]
FLAGS = [("1", "0"), ("True", "False"), ("yes", "no"), ("1", ""), ("1.0", "0.0"), ("ok", "lost")]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]


def span(masks):
    vectors = {0}
    for mask in masks:
        vectors |= {vector ^ mask for vector in vectors}
    return frozenset(vectors)


def random_slots(rng, sources):
    """The first and last have packets, since no log shows that rows beyond them are left out."""
    middle = [rng.sample(range(1, 1 << sources), rng.randint(0, sources)) for _ in range(20)]
    return [[1 << source for source in range(sources)], [], *middle, [1]]


def spelled(rng, slots, names):
    xor, lost, (yes, no) = rng.choice(XORS), rng.sample(LOST, rng.randint(1, 2)), rng.choice(FLAGS)

    def packet(mask):
        members = [name for source, name in enumerate(names) if mask >> source & 1]
        return xor.join(rng.sample(members, len(members)))

    def outcome(masks):
        packets = [packet(mask) for mask in rng.sample(masks, len(masks))]
        if len(names) == 1 and as_flags:
            return yes if masks else no
        return (
            rng.choice([",".join, ", ".join, "; ".join, repr])(packets)
            if masks
            else rng.choice(lost)
        )

    as_flags, redundant = rng.random() < 0.5, rng.random() < 0.5
    slots = [sorted(span(masks) - {0}) if redundant else masks for masks in slots]
    if rng.random() < 0.3:
        columns = rng.sample(range(1, 1 << len(names)), (1 << len(names)) - 1)
        form = rng.choice(["{}", "rx_{}", "{} ok"])
        heading = [form.format(packet(mask)) for mask in columns]
        rows = [[yes if mask in masks else no for mask in columns] for masks in slots]
    else:
        heading = [rng.choice(["outcome", "Outcome", "result", "status"])]
        rows = [[outcome(masks)] for masks in slots]
    if rng.random() < 0.3:
        heading, rows = [*heading, "RSSI"], [[*row, rng.choice(["-61", "0", ""])] for row in rows]
    if counter := rng.choice(COUNTERS):
        first, sparse = rng.choice([0, 1, 995]), rng.random() < 0.3
        heading = [counter, *heading]
        rows = [[first + at, *row] for at, row in enumerate(rows) if slots[at] or not sparse]
    text = io.StringIO()
    text.write(rng.choice(["", "", "Run 3\n\n", "# logged on Monday\n"]))
    style = {
        "delimiter": rng.choice(",;\t|"),
        "quoting": rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    }
    csv.writer(text, lineterminator="\n", **style).writerows([heading, *rows])
    written = text.getvalue()
    written = written.replace('\n""\n', "\n\n") if rng.random() < 0.5 else written
    return written.replace("\n", rng.choice(["\n", "\r\n", "\r"]))


def spans_of(trace, names):
    bits = [1 << names.index(name) if name in names else 1 for name in trace.sources]
    spans = [
        span(
            sum(bit for bit, entry in zip(bits, column, strict=True) if entry) for column in matrix
        )
        for matrix, _ in trace.weighted()
    ]
    assert len(trace.sources) == len(names)
    return [spans[kind] for kind in trace.draw(0, len(trace), 0)]


@pytest.mark.parametrize("seed", range(4))
def test_the_same_slots_or_a_refusal(tmp_path, seed):
    rng, path, counts = random.Random(seed), tmp_path / "trace.csv", Counter()
    for _ in range(100):
        names = rng.choice(NAMES)[: rng.randint(1, 3)]
        slots = random_slots(rng, len(names))
        path.write_bytes((text := spelled(rng, slots, names)).encode(rng.choice(ENCODINGS)))
        for gaps in (None, "none"):
            try:
                trace = load_trace(path, gaps=gaps)
            except InputError as error:
                assert "--gaps" in str(error) or "--channel" in str(error) or "1" in names, text
            else:
                assert spans_of(trace, names) == list(map(span, slots)), text
                counts[gaps] += 1
    assert counts[None] > 40 and counts["none"] > 80
