"""The system of open blocks, against Gaussian elimination. NCMAD_SYSTEMS sets how many."""

import os
import struct
from dataclasses import dataclass

import numpy as np
import pytest

from ncmad import Encoder
from ncmad.channel.field import field_of
from ncmad.coding._system import System
from ncmad.coding.block import BlockCode, graph_of, precode_of
from ncmad.coding.program import arithmetic
from ncmad.limits import DECODERS
from support.generic import INTERFERENCE, rank_and_determined, reduced
from support.sampling import in_soak, sampled

SOURCES, ORDERS = (1, 2, 3, 8, 16), (2, 3, 4, 16, 251, 256)
SYSTEMS = int(os.environ.get("NCMAD_SYSTEMS", 12))
DRAWS = 12  # in a field of 256, up to one draw in five is singular where generic codes are not
RUN = struct.Struct(">IIHH")
WEIGHTS = ((1, 3), (2, 5), (3, 2), (6, 1))


@dataclass(eq=False)
class Block:
    source: int
    label: int
    message: np.ndarray
    encoder: Encoder
    handle: int | None
    demand: int
    number: int = 0
    sent: int = 0
    is_decoded: bool = False


class Rig:
    """Plays the sources, the phy and the sink around a system, and keeps its own account."""

    def __init__(self, sources=2, order=2, decoder="inactivation", width=24, seed=0, limit=4096):
        self.sources, self.order, self.decoder, self.width = sources, order, decoder, width
        self.field, self.rng = field_of(order), np.random.default_rng(seed)
        self.system = System(arithmetic(order), order, sources, width, decoder, limit, 64)
        self.blocks, self.batches, self.slot, self.last_label = {}, [], 0, 0

    @property
    def labels(self):
        return {block.label: handle for handle, block in self.blocks.items()}

    @property
    def undecoded(self):
        return [block for block in self.blocks.values() if not block.is_decoded]

    def code(self, k):
        seed = int(self.rng.integers(1 << 62))
        if self.decoder != "inactivation":
            return BlockCode(k, WEIGHTS, seed, self.order, sparse=k // 4)
        if self.rng.random() < 0.7:
            return BlockCode(k, ((1, 1),), seed, self.order, 0, 10, k + 10, edition=2)
        edition = int(self.rng.integers(1, 3))
        return BlockCode(k, WEIGHTS, seed, self.order, 3, 12, 12 + k // 3, edition)

    def open(self, source, k, is_announced=True, code=None):
        code, self.last_label = code or self.code(k), self.last_label + 1
        data = self.rng.integers(256, size=(k, self.field.message_bytes(self.width)), dtype="u1")
        message = self.field.to_symbols(data, self.width)
        encoder = Encoder(code, data.tobytes(), self.width)
        block = Block(source, self.last_label, message, encoder, None, k)
        if is_announced:
            block.handle = self.system.open(source, graph_of(code), precode_of(code))
            self.blocks[block.handle] = block
        return block

    def forget(self, block):
        self.system.forget(block.handle)
        del self.blocks[block.handle]
        block.handle = None
        for _, senders in [] if block.is_decoded else self.batches:
            senders[:] = [INTERFERENCE if each is block else each for each in senders]

    def transmit(self, slots):
        """Takes each slot's columns and senders. Returns its output packets, and the runs."""
        outputs, runs, latest = [], [], {}
        for place, (columns, senders) in enumerate(slots):
            payloads = np.zeros((len(columns), self.width), np.uint8)
            for block in filter(None, senders):
                packet = block.encoder.packets(block.number, 1)
                scaled = self.field.scale[columns[:, block.source, None], packet]
                is_binary = self.field.characteristic == 2
                payloads = payloads ^ scaled if is_binary else self.field.add[payloads, scaled]
                if (run := latest.get(block)) and run[2] + run[3] == place:
                    run[3] += 1
                else:
                    latest[block] = [block.label, block.number, place, 1]
                    runs.append(latest[block])
                block.number, block.sent = block.number + 1, block.sent + 1
            number = np.frombuffer((self.slot + place).to_bytes(8), np.uint8)
            outputs.append(np.hstack([np.tile(number, (len(columns), 1)), columns, payloads]))
        self.slot += len(slots)
        return outputs, b"".join(RUN.pack(*run) for run in runs)

    def commit(self, first, slots, outputs, runs, is_late=False):
        for bodies, (_, senders) in zip(outputs, slots, strict=True):
            self.system.stage(bodies)
            named = [each if each and each.handle is not None else INTERFERENCE for each in senders]
            self.batches.append((bodies[:, 8 : 8 + self.sources], named))
        taken = self.system.commit(first, len(slots), runs, self.labels, is_late)
        assert taken == sum(map(len, outputs)) and not self.system.staged_count

    def send(self, columns, senders, count=1):
        slots = [(np.array(columns, np.uint8), senders)] * count
        self.commit(self.slot, slots, *self.transmit(slots))

    def attempt(self, is_any_held=False):
        """Checks the rank, and that a set is offered exactly if some block is determined."""
        unknowns = {block: block.demand for block in self.undecoded}
        lacks = sum(max(0, self.system.progress(block.handle)[1]) for block in unknowns)
        attempt = self.system.attempt()
        offered = {self.blocks[handle] for handle in attempt.blocks} if attempt else set()
        for _ in range(DRAWS):
            rank, determined = rank_and_determined(unknowns, self.batches, self.order, self.rng)
            is_complete = offered or is_any_held or not determined
            if rank == sum(unknowns.values()) - lacks and offered <= determined and is_complete:
                return attempt
        pytest.fail(
            f"{lacks=} {len(offered)=}, but {unknowns.values()=} {rank=} {len(determined)=}"
        )

    def solve(self, attempt):
        messages = {}
        for handle, message in zip(attempt.blocks, attempt.solve(), strict=True):
            block = self.blocks[handle]
            if message is None:
                more = 1 + max(0, -self.system.progress(handle)[1])
                self.system.need_more(handle, more)
                block.demand += more
            else:
                assert np.array_equal(message, block.message)
                messages[handle], block.is_decoded = message, True
        self.system.resolve(messages)

    def decode(self):
        while attempt := self.attempt():
            self.solve(attempt)


def random_columns(rig, senders, density):
    """Independent ones, of which there may be none."""
    shape = rig.rng.integers(rig.sources + 1), rig.sources
    columns = rig.rng.integers(1, rig.order, shape, np.uint8) * (rig.rng.random(shape) < density)
    columns[:, [block is None for block in senders]] = 0
    return columns[reduced(columns.T, rig.field)[1]]


@pytest.mark.parametrize("seed", sampled(range(SYSTEMS), 3))
def test_it_offers_what_generic_codes_determine_and_gives_the_messages(seed):
    rng = np.random.default_rng(seed)
    sources, decoder = SOURCES[seed % len(SOURCES)], DECODERS[seed % len(DECODERS)]
    order, width = ORDERS[seed // 2 % len(ORDERS)], int(rng.choice([16, 64, 100, 333]))
    rig = Rig(sources, order, decoder, width, seed)
    longest, density = 3 + 24 // sources, rng.uniform(min(0.6, 1 / sources), min(1, 5 / sources))
    current, late, running = [None] * sources, [], []
    for _ in range(24):
        slots = []
        for _ in range(rng.integers(1, 5)):
            for source, block in enumerate(current):
                if not block or rng.random() < (0.5 if block.is_decoded else 0.1):
                    own = [each for each in rig.undecoded if each.source == source]
                    if len(own) > 2 or (own and rng.random() < 0.3):
                        current[source] = own[rng.integers(len(own))]
                    else:
                        k = int(rng.integers(1, longest))
                        current[source] = rig.open(source, k, is_announced=rng.random() < 0.9)
            senders = [block if rng.random() < 0.9 else None for block in current]
            slots.append((random_columns(rig, senders, density), senders))
        first, (outputs, runs) = rig.slot, rig.transmit(slots)
        if rng.random() < 0.3:  # some of each batch comes late
            parts = [np.split(bodies, [rng.integers(len(bodies) + 1)]) for bodies in outputs]
            outputs, rest = zip(*parts, strict=True)
            late.append((first, slots, rest, runs))
        rig.commit(first, slots, outputs, runs)
        if late and rng.random() < 0.4:
            rig.commit(*late.pop(rng.integers(len(late))), is_late=True)
        held = {handle for attempt in running for handle in attempt.blocks}
        for block in list(rig.blocks.values()):
            if block.handle not in held and rng.random() < (0.2 if block.is_decoded else 0.02):
                rig.forget(block)
        while running and rng.random() < 0.7:
            rig.solve(running.pop(rng.integers(len(running))))
        while attempt := rig.attempt(is_any_held=bool(running)):
            if rng.random() < 0.3:  # as on another thread, while the system goes on
                running.append(attempt)
            else:
                rig.solve(attempt)
    for attempt in running:
        rig.solve(attempt)
    rig.decode()
    assert all(rig.system.progress(block.handle)[0] == block.sent for block in rig.undecoded)
    for _ in range(60):
        firsts = {block.source: block for block in reversed(rig.undecoded)}
        if not firsts:
            break
        senders = [firsts.get(source) for source in range(sources)]
        rig.send(np.eye(sources)[sorted(firsts)], senders, count=8)
        rig.decode()
    assert not rig.undecoded and not rig.system.kept_count


@pytest.mark.parametrize("order", [2, in_soak(3), in_soak(256)])
def test_a_ring_of_staggered_blocks_is_determined_as_one_set(order):
    rig = Rig(order=order)
    ring = [rig.open(index % 2, 4 + index % 3) for index in range(40)]
    for block, following in zip(ring, [*ring[1:], ring[0]], strict=True):
        assert rig.attempt() is None
        senders = sorted([block, following], key=lambda each: each.source)
        rig.send([[1, 1]], senders, count=block.demand)
    assert set(rig.system.depends_on(ring[0].handle)) == {block.handle for block in ring[1:]}
    attempt = rig.attempt()
    assert len(attempt.blocks) == 40 and attempt.packets == sum(block.demand for block in ring)
    rig.solve(attempt)
    for block, following in zip(ring, [*ring[1:], ring[0]], strict=True):
        rig.send([[1, 1]], sorted([block, following], key=lambda each: each.source), count=12)
    rig.decode()
    assert not rig.undecoded


@pytest.mark.parametrize("decoder", DECODERS)
def test_a_decoded_block_is_cancelled_until_it_is_forgotten(decoder):
    rig = Rig(decoder=decoder, width=1280)
    known, first, second = rig.open(0, 8), rig.open(1, 8), rig.open(1, 8)
    rig.send([[1, 0]], [known, None], count=100)
    rig.decode()
    rig.send([[1, 1]], [known, first], count=100)
    rig.decode()
    rig.forget(known)
    rig.send([[1, 1]], [known, second], count=100)
    rig.decode()
    assert rig.undecoded == [second] and not rig.system.kept_count


@pytest.mark.parametrize("leaves", ["decoded", "forgotten"])
def test_a_block_keeps_no_batch_that_can_no_longer_help_it(leaves):
    rig = Rig(sources=3)
    waiting, stranger = rig.open(0, 50), rig.open(2, 5, is_announced=False)
    for _ in range(5):
        other = rig.open(1, 5)
        if leaves == "decoded":
            rig.send([[1, 0, 1], [0, 1, 0]], [waiting, other, stranger], count=30)
            rig.decode()
        else:
            rig.send([[1, 1, 0]], [waiting, other, None], count=30)
        rig.forget(other)
        assert not rig.system.kept_count
    assert rig.system.progress(waiting.handle) == (150, 50, 50, 50)


def test_a_set_with_too_many_always_inactive_packets_is_not_solved():
    code = BlockCode(1, ((1, 1),), 0, 2, 0, 64, 65, edition=2)
    for limit, is_solved in (130, True), (129, False):
        rig = Rig(limit=limit)
        rig.send([[1, 1]], [rig.open(source, 1, code=code) for source in (0, 1)])
        rig.blocks[1].number += 1  # or both would send the same combinations
        rig.send([[1, 1]], list(rig.blocks.values()), count=20)
        solved = [message is not None for message in rig.attempt().solve()]
        assert solved == [is_solved] * 2


def test_slots_are_counted_once():
    rig = Rig()
    a, b = rig.open(0, 20), rig.open(1, 20)
    rig.send([[1, 1]], [a, b], count=3)
    rig.send([[1, 0], [0, 1]], [a, b], count=2)
    rig.send([[1, 0]], [a, None])
    slots, first = [(np.array([[0, 1]], np.uint8), [a, b])], rig.slot
    outputs, runs = rig.transmit(slots)
    rig.commit(first, slots, [outputs[0][:0]], runs)
    rig.commit(first, slots, outputs, runs, is_late=True)
    assert rig.system.ranks[:3].tolist() == [1, 4, 2] and rig.system.full_slots == 6
    assert rig.system.tallies.tolist() == [[7, 6, 3, 4.5], [6, 6, 3, 4.5]]
    assert dict(rig.system.take_matrices()) == {(b"\1\1",): 3, (b"\1\0", b"\0\1"): 2}
    assert rig.system.take_matrices() == []


def test_packets_wait_for_their_report_in_any_order_and_those_that_missed_it_go():
    rig = Rig(sources=1)
    block, clean = rig.open(0, 3, code=BlockCode(3, ((1, 1),), 0, 2, 0, 0, 3, 2)), np.ones((1, 1))
    reports = [rig.transmit([(clean.astype(np.uint8), [block])] * 3) for _ in range(3)]
    (missed, _), (outputs, runs), (ahead, _) = reports[2], reports[0], reports[1]
    rig.system.stage(np.vstack([missed[0], *reversed(outputs), *ahead]))
    assert rig.system.commit(0, 3, runs, rig.labels, False) == 3 == rig.system.staged_count
    rig.system.discard_staged()
    rig.solve(rig.system.attempt())
    assert block.is_decoded and not rig.system.kept_count


def body(*column, width=24):
    return np.array([[0] * 8 + [*column] + [0] * width], np.uint8)


def report(*runs):
    return b"".join(RUN.pack(*run) for run in runs)


def opened(system, source, code, other=None):
    return system.open(source, graph_of(code), precode_of(other or code))


PLAIN, INACTIVE = BlockCode(4, WEIGHTS, 0), BlockCode(4, WEIGHTS, 0, inactive=1)
BAD_VALUES = {
    "a column of zeros": lambda s: s.stage(body(0, 0)),
    "a column outside the field": lambda s: s.stage(body(1, 2)),
    "a short packet": lambda s: s.stage(body(1, 1, width=23)),
    "an incomplete run": lambda s: s.commit(0, 4, report((1, 0, 0, 4))[:-1], {1: 0}, False),
    "a run beyond its slots": lambda s: s.commit(0, 4, report((1, 0, 2, 3)), {1: 0}, False),
    "overlap": lambda s: s.commit(0, 4, report((1, 0, 0, 2), (1, 2, 1, 2)), {1: 0}, False),
    "negative slots": lambda s: s.commit(0, -1, b"", {}, False),
    "no such source": lambda s: opened(s, 2, PLAIN),
    "another precode": lambda s: opened(s, 0, PLAIN, BlockCode(5, WEIGHTS, 0)),
    "inactive packets for BP": lambda s: opened(s, 0, INACTIVE),
    "a short message": lambda s: s.resolve({0: np.zeros((3, 24), np.uint8)}),
    "a message that is not bytes": lambda s: s.resolve({0: np.zeros((4, 24))}),
    "fewer equations": lambda s: s.need_more(0, -1),
    "too many equations": lambda s: s.need_more(0, 2**31 - 1),
}


@pytest.mark.parametrize("fault", BAD_VALUES)
def test_bad_input_is_refused_and_does_no_harm(fault):
    rig = Rig(decoder="bp-ge")
    block = rig.open(0, 4)
    with pytest.raises(ValueError):
        BAD_VALUES[fault](rig.system)
    assert rig.system.progress(block.handle) == (0, 4, 4, 4)
    rig.send([[1, 0]], [block, None], count=60)
    rig.decode()
    assert block.is_decoded and not rig.system.kept_count


@pytest.mark.parametrize("handle", [-1, 0, 1])
def test_a_block_that_is_not_there_is_refused(handle):
    rig = Rig()
    rig.forget(rig.open(0, 4))
    for call, *arguments in (
        (rig.system.progress, handle),
        (rig.system.depends_on, handle),
        (rig.system.forget, handle),
        (rig.system.need_more, handle, 1),
        (rig.system.resolve, {handle: np.zeros((4, 24), np.uint8)}),
        (rig.system.commit, 0, 1, report((1, 0, 0, 1)), {1: handle}, False),
    ):
        with pytest.raises(IndexError, match="no such block"):
            call(*arguments)


@pytest.mark.parametrize(("sources", "width"), [(0, 24), (17, 24), (2, 0), (2, 1 << 16)])
def test_unfit_dimensions_are_refused(sources, width):
    with pytest.raises(ValueError, match="must be from 1 to"):
        Rig(sources, width=width)


@pytest.mark.parametrize("seed", range(SYSTEMS // 6))
def test_arbitrary_packets_and_runs_leave_nothing_behind(seed):
    """Dependent columns, too many for a slot, numbers that wrap, and payloads that fit no code."""
    rig = Rig(SOURCES[seed % len(SOURCES)], ORDERS[seed % len(ORDERS)], seed=seed)
    rng, system, attempts = rig.rng, rig.system, 0
    for _ in range(150):
        if len(rig.blocks) < 2 * rig.sources:
            rig.open(int(rng.integers(rig.sources)), int(rng.integers(1, 9)))
        first = 0 if rng.random() < 0.8 else 2**64 - 3
        bodies = rng.integers(256, size=(40, 8 + rig.sources + rig.width), dtype=np.uint8)
        slots = np.repeat(rng.integers(9, size=40), rng.choice([1, 2, 20], 40))[:40]
        bodies[:, :8] = (np.uint64(first) + slots.astype("u8")).astype(">u8")[:, None].view("u1")
        columns = bodies[:, 8 : 8 + rig.sources]
        columns[:] = (
            columns % np.uint16(rig.order) * (rng.random(columns.shape) < 1.5 / rig.sources)
        )
        system.stage(bodies[columns.any(axis=1)])
        chosen = {block.source: block.label for block in rng.permutation([*rig.blocks.values()])}
        runs = [(label, 2**32 - rng.integers(1, 99), rng.integers(3), rng.integers(7))
                for label in [*chosen.values(), 0]]  # fmt: skip
        system.commit(first, 8, report(*runs), rig.labels, rng.random() < 0.2)
        while attempt := system.attempt():
            attempts += 1
            for handle, message in zip(attempt.blocks, attempt.solve(), strict=True):
                if message is None:
                    system.need_more(handle, 3)
                else:
                    system.resolve({handle: message})
        if rng.random() < 0.5:
            rig.forget(rng.choice([*rig.blocks.values()]))
    for block in list(rig.blocks.values()):
        rig.forget(block)
    system.discard_staged()
    assert attempts and not system.kept_count
