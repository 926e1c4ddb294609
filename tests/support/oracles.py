"""Slow, plain reference implementations, which share no code with the product."""

import functools
import itertools

import galois
import numpy as np

from ncmad import Channel

MASK = 2**64 - 1
STEP = 0x9E3779B97F4A7C15


@functools.cache
def gf(order):
    return galois.GF(order, compile="python-calculate" if order == 2 else "jit-lookup")


def rank(matrix, order):
    matrix = np.asarray(matrix)
    return int(np.linalg.matrix_rank(gf(order)(matrix))) if matrix.size else 0


def splitmix(state):
    while True:
        state = (state + STEP) & MASK
        word = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 & MASK
        word = (word ^ word >> 27) * 0x94D049BB133111EB & MASK
        yield word ^ word >> 31


def neighbours(seed, weights, active, inactive, number):
    """The generator as proto/README.md words it."""
    words = splitmix(next(splitmix((seed + STEP * number) & MASK)))

    def below(limit):
        return (next(words) >> 32) * limit >> 32

    def sample(count, among):
        chosen = []
        for last in range(among - count, among):
            pick = below(last + 1)
            chosen.append(last if pick in chosen else pick)
        return chosen

    ticket = below(sum(weight for _, weight in weights))
    totals = itertools.accumulate(weight for _, weight in weights)
    degree = next(d for (d, _), total in zip(weights, totals, strict=True) if total > ticket)
    chosen = sample(min(degree, active), active)
    return chosen + [active + index for index in sample(min(2, inactive), inactive)]


def coded_neighbours(code, number):
    return neighbours(code.seed, code.weights, code.inputs - code.inactive, code.inactive, number)


def checks(code):
    rows = [[row] for row in range(code.sparse)]
    for packet in range(code.k if code.sparse else 0):
        for row in neighbours(1, [(3, 1)], code.sparse, 0, packet):
            rows[row].append(code.sparse + packet)
    covered = code.sparse + code.k
    words = list(itertools.islice(splitmix(2), covered))
    for row in range(code.dense):
        rows.append([covered + row] + [j for j, word in enumerate(words) if word >> row & 1])
    return rows


def locally_solvable(columns, known, decoder, order, iterations=None):
    """The sources outside `known` whose coded packet the batch yields."""
    unknown = [s for s in range(len(columns[0]) if len(columns) else 0) if s not in known]
    if decoder == "bp-ge":
        rest = np.array([[column[s] for s in unknown] for column in columns])
        units = np.eye(len(unknown), dtype=int)
        return {
            source
            for source, unit in zip(unknown, units, strict=True)
            if rank([*rest, unit], order) == rank(rest, order)
        }
    solved = set()
    for _ in range(1 if decoder == "bp-sub" else iterations or len(unknown)):
        supports = [{s for s in unknown if column[s]} - solved for column in columns]
        solved |= {min(support) for support in supports if len(support) == 1}
    return solved


def split_batches(batches):
    rows = zip(batches.numbers.tolist(), map(tuple, batches.columns.tolist()), strict=True)
    grouped = itertools.groupby(rows, key=lambda row: row[0])
    return [(number, tuple(column for _, column in group)) for number, group in grouped]


def round_based_bp(codes, batches, decoder):
    """The paper's decoder, round by round. Returns each source's recovered input packets."""
    solvable = functools.cache(locally_solvable)
    recovered = [set() for _ in codes]
    clean = [[set(row) for row in checks(code)] for code in codes]
    waiting = [
        (columns, [set(coded_neighbours(code, number)) for code in codes])
        for number, columns in split_batches(batches)
    ]
    while True:
        before = sum(map(len, recovered))
        for columns, coded in waiting:
            known = frozenset(s for s, packet in enumerate(coded) if packet <= recovered[s])
            for source in solvable(columns, known, decoder, codes[0].field):
                if coded[source] not in clean[source]:
                    clean[source].append(coded[source])
        for source, equations in enumerate(clean):
            for equation in equations:
                if len(equation - recovered[source]) == 1:
                    recovered[source] |= equation
        if sum(map(len, recovered)) == before:
            return recovered


def joint_matrix(codes, batches):
    """Every equation, precode first, over all input packets; and where each source's start."""
    bases = [0, *itertools.accumulate(code.inputs for code in codes)]
    rows = []
    for base, code in zip(bases, codes, strict=False):
        for check in checks(code):
            rows.append(np.zeros(bases[-1], int))
            rows[-1][[base + member for member in check]] = 1
    for number, column in zip(batches.numbers.tolist(), batches.columns, strict=True):
        rows.append(np.zeros(bases[-1], int))
        for base, code, coefficient in zip(bases, codes, column, strict=False):
            rows[-1][[base + member for member in coded_neighbours(code, number)]] = coefficient
    return np.array(rows), bases


def random_channel(rng, sources, order=2, outcomes=6, clean=0.3):
    names = [chr(65 + index) for index in range(sources)]
    weights = dict.fromkeys(names, clean / sources)
    for share in rng.dirichlet(np.ones(outcomes)) * (1 - clean):
        columns = []
        for _ in range(rng.integers(1, min(sources, 4) + 1)):
            column = rng.integers(1, order, sources) * (rng.random(sources) < 0.55)
            if rank([*columns, column], order) > len(columns):
                columns.append(column)
        terms = (
            "+".join(f"{c}*{s}" for c, s in zip(col, names, strict=True) if c) for col in columns
        )
        text = ", ".join(terms) or "none"
        weights[text] = weights.get(text, 0) + share
    return Channel(names, weights, order)


def brute_ranks(matrix, sources, order):
    sets = ([s for s in range(sources) if mask >> s & 1] for mask in range(1 << sources))
    return [rank([[column[s] for s in rows] for column in matrix], order) for rows in sets]


def symbols_of(packets, order):
    if order not in (2, 4, 16):
        return gf(order)(packets)
    shifts = np.arange(0, 8, order.bit_length() - 1)
    return gf(order)((packets[:, :, None] >> shifts).reshape(len(packets), -1) % order)
