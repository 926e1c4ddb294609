"""The schemes that a simulation can run: ours, and the baselines to compare it with.

Each one encodes, and decodes with the same kernels as ours.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ncmad.arrays import Bytes, Counts
from ncmad.channel.field import field_of
from ncmad.coding import buffers
from ncmad.coding._dense import Eliminator
from ncmad.coding.batches import Batches
from ncmad.coding.block import BlockCode
from ncmad.coding.encoder import Encoder
from ncmad.coding.joint import JointDecoder
from ncmad.coding.program import Program, arithmetic

RS_LENGTH = 255
_ROWS_AT_ONCE = 512


class Scheme(ABC):
    order: int
    """The field in which packets are combined."""
    inactivations = 0

    @abstractmethod
    def load(self, messages: Sequence[Bytes], packet_size: int) -> None:
        """Gives the sources their messages. Without this, only the graphs are simulated."""

    @abstractmethod
    def packets(self, source: int, first: int, count: int) -> Bytes: ...

    @abstractmethod
    def start(self) -> None:
        """Sets up the receiver."""

    @abstractmethod
    def add(self, batches: Batches) -> int:
        """Returns how many of the output packets it read."""

    @abstractmethod
    def shortfall(self) -> int:
        """Slots that can be added at once without missing the one that finishes. 0 when done."""

    def finished(self, source: int) -> bool:
        return not self.shortfall()

    def slots_unfinished(self) -> int:
        """Slots that can be added at once without missing one that finishes any source."""
        return self.shortfall()

    @abstractmethod
    def message(self, source: int) -> Bytes: ...


class _Fountain(Scheme):
    def __init__(self, codes: Sequence[BlockCode]) -> None:
        self._codes, self.order = codes, codes[0].field
        self._encoders: list[Encoder] = []

    def load(self, messages: Sequence[Bytes], packet_size: int) -> None:
        pairs = zip(self._codes, messages, strict=True)
        self._encoders = [Encoder(code, message, packet_size) for code, message in pairs]

    def packets(self, source: int, first: int, count: int) -> Bytes:
        return self._encoders[source].packets(first, count)


class Coupled(_Fountain):
    def __init__(self, codes: Sequence[BlockCode], decoder: str) -> None:
        super().__init__(codes)
        self._name = decoder

    def start(self) -> None:
        self.decoder = JointDecoder(self._codes, self._name)

    def add(self, batches: Batches) -> int:
        used = self.decoder.receive(batches).used
        self.decoder.solve()
        self.inactivations = self.decoder.inactivations
        return used

    def shortfall(self) -> int:
        if self.decoder.done:
            return 0
        if self._name != "inactivation":  # plain BP stops reading by itself
            return max(code.k for code in self._codes) // 4 + 16
        return 1

    def finished(self, source: int) -> bool:
        return self.decoder.decoded[source]

    def slots_unfinished(self) -> int:
        return 1

    def message(self, source: int) -> Bytes:
        return self.decoder.block(source)


class Separate(_Fountain):
    """A fountain code per source, fed with clean packets. `cancels` finished sources or not."""

    def __init__(self, codes: Sequence[BlockCode], cancels: bool) -> None:
        super().__init__(codes)
        self._cancels = cancels

    def start(self) -> None:
        self._decoders = [JointDecoder([code]) for code in self._codes]
        self._numbers: list[set[int]] = [set() for _ in self._codes]
        self._coupled: list[Batches] = []
        self._cancellers: dict[int, Encoder | None] = {}

    def add(self, batches: Batches) -> int:
        fresh = [batches]
        while fresh:
            finished = [decoder.done for decoder in self._decoders]
            for burst in fresh:
                self._sort(self._cancelled(burst))
            fresh = []
            if self._cancels and finished != [decoder.done for decoder in self._decoders]:
                fresh, self._coupled = self._coupled, []
        self.inactivations = sum(decoder.inactivations for decoder in self._decoders)
        return len(batches.numbers)

    def _cancelled(self, burst: Batches) -> Batches:
        field = field_of(self.order)
        for source, decoder in enumerate(self._decoders):
            if not (self._cancels and decoder.done and burst.columns[:, source].any()):
                continue
            if burst.payloads is not None:
                size, rows = burst.payloads.shape[1], np.arange(len(burst.numbers))
                if not (encoder := self._cancellers.get(source)):
                    encoder = Encoder(self._codes[source], decoder.block(0), size)
                    self._cancellers[source] = encoder
                offsets = (burst.numbers - burst.numbers[0]).astype(np.int64)
                known = encoder.packets(int(burst.numbers[0]), int(offsets[-1]) + 1)
                factors = np.c_[
                    np.ones(len(rows), np.uint8), field.negate[burst.columns[:, source]]
                ]
                program = Program.product(rows, factors, np.c_[rows, len(rows) + offsets])
                program.run(self.order, np.concatenate([burst.payloads, known]), burst.payloads)
            burst.columns[:, source] = 0
        return burst

    def _sort(self, burst: Batches) -> None:
        involved = np.count_nonzero(burst.columns, axis=1)
        if self._cancels and (involved > 1).any():
            self._coupled.append(burst.take(involved > 1))
        for source, decoder in enumerate(self._decoders):
            rows = np.flatnonzero((involved == 1) & (burst.columns[:, source] != 0))
            numbers = dict(zip(burst.numbers[rows].tolist(), rows.tolist(), strict=True))
            new = [row for number, row in numbers.items() if number not in self._numbers[source]]
            if new and not decoder.done:
                self._numbers[source].update(numbers)
                clean = burst.take(np.array(new))
                decoder.receive(clean._replace(columns=clean.columns[:, [source]]))
                decoder.solve()

    def shortfall(self) -> int:
        states = zip(self._codes, self._numbers, self._decoders, strict=True)
        return min((max(1, c.k - len(seen)) for c, seen, d in states if not d.done), default=0)

    def finished(self, source: int) -> bool:
        return self._decoders[source].done

    def message(self, source: int) -> Bytes:
        return self._decoders[source].block(0)


class DenseCode(Scheme):
    """Random linear or Reed-Solomon codes, solved jointly by Gaussian elimination."""

    def __init__(self, ks: Sequence[int], order: int, seed: int, reed_solomon: bool) -> None:
        self._ks, self._seed, self._reed_solomon = ks, seed, reed_solomon
        self.order = 256 if reed_solomon else order
        self._bases = np.cumsum([0, *ks]).tolist()
        self._messages: list[Bytes] = []

    def _generator(self, source: int, first: int, count: int) -> Bytes:
        """The coefficients of a source's coded packets, one packet in each row."""
        k = self._ks[source]
        if self._reed_solomon:  # the message polynomial, evaluated at first + 1 and on
            points = np.arange(first + 1, first + count + 1)
            rows = np.ones((count, k), np.uint8)
            for power in range(1, k):
                rows[:, power] = field_of(256).multiply[rows[:, power - 1], points]
            return rows
        words = -(-k // 8)
        bits = np.random.PCG64([self._seed, source]).advance(first * words)
        symbols: Bytes = bits.random_raw((count, words)).view(np.uint8)[:, :k]
        reduced = symbols & 1 if self.order == 2 else symbols % np.uint16(self.order)
        return reduced.astype(np.uint8, copy=False)

    def load(self, messages: Sequence[Bytes], packet_size: int) -> None:
        to_symbols = field_of(self.order).to_symbols
        pairs = zip(messages, self._ks, strict=True)
        self._messages = [to_symbols(data.reshape(k, -1), packet_size) for data, k in pairs]

    def _multiply(self, matrix: Bytes, packets: Bytes) -> Bytes:
        table = buffers.table(len(packets) + len(matrix), packets.shape[1])
        table[: len(packets)] = packets
        for start in range(0, len(matrix), _ROWS_AT_ONCE):
            part = matrix[start : start + _ROWS_AT_ONCE]
            targets = len(packets) + start + np.arange(len(part))
            Program.product(targets, part, np.arange(len(packets))).run(self.order, table)
        return table[len(packets) :]

    def packets(self, source: int, first: int, count: int) -> Bytes:
        return self._multiply(self._generator(source, first, count), self._messages[source])

    def start(self) -> None:
        self._eliminator = Eliminator(arithmetic(self.order), self._bases[-1], self.order == 2)
        self._payloads: list[Bytes] = []
        self._solved: Bytes | None = None

    def add(self, batches: Batches) -> int:
        for start in range(0, len(batches.numbers), _ROWS_AT_ONCE):
            part = batches.take(slice(start, start + _ROWS_AT_ONCE))
            accepted = self._eliminator.add(self._equations(part))
            if part.payloads is not None:
                self._payloads.append(part.payloads[accepted])
        return len(batches.numbers)

    def _equations(self, batches: Batches) -> Bytes:
        first = int(batches.numbers[0])
        offsets: Counts = batches.numbers.astype(np.int64) - first
        blocks = []
        for source, factors in enumerate(batches.columns.T):
            block = self._generator(source, first, int(offsets[-1]) + 1)[offsets]
            block[factors == 0] = 0
            scaled = factors > 1
            block[scaled] = field_of(self.order).multiply[factors[scaled, None], block[scaled]]
            blocks.append(block)
        rows = np.hstack(blocks)
        rows = np.packbits(rows, axis=1, bitorder="little") if self.order == 2 else rows
        return np.pad(rows, ((0, 0), (0, self._eliminator.width - rows.shape[1])))

    def shortfall(self) -> int:
        return -((self._eliminator.rank - self._eliminator.unknowns) // len(self._ks))

    def message(self, source: int) -> Bytes:
        if self._solved is None:
            pivots, combinations = self._eliminator.solution()
            ordered = combinations[np.argsort(pivots)]
            self._solved = self._multiply(ordered, np.concatenate(self._payloads))
        packets = self._solved[self._bases[source] : self._bases[source + 1]]
        return field_of(self.order).from_symbols(packets).reshape(-1)
