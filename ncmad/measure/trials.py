"""One seeded trial: draw a channel, feed a scheme slot by slot, and count."""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ncmad import limits
from ncmad.arrays import Bytes
from ncmad.channel.field import field_of
from ncmad.channel.model import Channel
from ncmad.coding.batches import Batches
from ncmad.coding.block import block_seed, check_edition
from ncmad.coding.choice import block_codes, check_decodable, generation_codes
from ncmad.coding.codefile import Code
from ncmad.coding.encoder import check_packet_size
from ncmad.coding.memory import check_memory
from ncmad.errors import InputError, RunError
from ncmad.measure.schemes import RS_LENGTH, Coupled, DenseCode, Scheme, Separate
from ncmad.medium.drawn import medium_of
from ncmad.medium.interface import Medium, Transmission

# A trial fails after this many times the bound. Schemes that discard packets may need far more.
_PATIENCE = {"lc": 10, "rlc": 10, "clean-only": 100, "successive": 100}
_PATIENCE_SLOTS = 2000
_SLOTS_AHEAD = 64


@dataclass(frozen=True)
class Experiment:
    channel: Channel
    ks: tuple[int, ...]
    trials: int
    scheme: str = "lc"
    decoder: str = limits.DEFAULT_DECODER
    code: Code | None = None
    packet_size: int | None = None
    """None runs without payloads."""
    slots: int | None = None
    seed: int = 0
    edition: int = limits.NEWEST_EDITION

    def __post_init__(self) -> None:
        if self.trials < 1 or self.seed < 0:
            raise InputError("trials must be positive, and the seed not negative")
        check_edition(self.edition)
        check_decodable(self.channel, self.decoder if self.scheme == "lc" else "inactivation")
        if self.packet_size is not None:
            check_packet_size(self.packet_size)
        if self.scheme == "lc" and self.decoder == "inactivation":
            check_memory(self.ks, self.channel.field, self.packet_size or 0)
        if self.code and self.scheme != "lc":
            raise InputError(f"a code applies to the scheme lc, not to {self.scheme}")
        if self.slots and (
            self.scheme != "lc" or self.decoder == "inactivation" or self.packet_size
        ):
            raise InputError("a fixed number of slots needs a BP decoder, lc and no payload")
        if self.scheme == "rs" and self.channel.field not in (2, 256):
            raise InputError("rs works over GF(256), so the channel's field must be 2 or 256")
        if self.scheme == "rs" and max(self.ks) > RS_LENGTH:
            raise InputError(
                f"rs has only {RS_LENGTH} coded packets, so K cannot be {max(self.ks)}"
            )
        if self.scheme == "rlc" and sum(self.ks) > limits.MAX_DENSE_UNKNOWNS:
            raise InputError(f"rlc solves at most {limits.MAX_DENSE_UNKNOWNS} packets in all")


class Trial(NamedTuple):
    decoded: bool
    slots: int
    bound: int
    seconds: float
    bytes: int
    inactivations: int
    recovered: list[float]


def _scheme(experiment: Experiment, seed: int) -> Scheme:
    channel, ks, edition = experiment.channel, experiment.ks, experiment.edition
    if experiment.scheme in ("rlc", "rs"):
        return DenseCode(ks, channel.field, seed, experiment.scheme == "rs")
    if experiment.scheme == "lc":
        codes = block_codes(channel, ks, experiment.decoder, experiment.code, seed, edition)
        if experiment.slots:  # the theorem is about the LT code alone
            codes = [replace(code, sparse=0) for code in codes]
        return Coupled(codes, experiment.decoder)
    alone = np.array([0.0, 1.0])
    codes = [
        generation_codes(
            alone, channel.field, [k], "inactivation", [block_seed(source, seed)], edition=edition
        )[0]
        for source, k in enumerate(ks)
    ]
    return Separate(codes, experiment.scheme == "successive")


class _Reception:
    """The batches of a trial, drawn a little ahead of the receiver."""

    def __init__(self, medium: Medium, scheme: Scheme, payload: bool, end: int) -> None:
        self._medium, self._scheme = medium, scheme
        self._payload, self._end = payload, end
        self._drawn_to = 0

    def slots(self, first: int, count: int) -> Batches:
        if first + count > self._drawn_to:
            self._drawn_to = min(first + count + _SLOTS_AHEAD, self._end)
            self._batches = self._draw(first, self._drawn_to - first)
        start, stop = self._batches.numbers.searchsorted([first, first + count]).tolist()
        return self._batches.take(slice(start, stop))

    def _draw(self, first: int, count: int) -> Batches:
        sources, packets = range(len(self._medium.channel.sources)), None
        if self._payload:
            packets = np.stack([self._scheme.packets(source, first, count) for source in sources])
        sent = Transmission(first, count, sources, packets, field=self._scheme.order)
        return self._medium.carry(first, sent)


def _messages(experiment: Experiment, scheme: Scheme, seed: int) -> list[Bytes]:
    if not experiment.packet_size:
        return []
    size = field_of(scheme.order).message_bytes(experiment.packet_size)
    generator = np.random.default_rng([seed, 1])
    messages = [np.frombuffer(generator.bytes(k * size), np.uint8) for k in experiment.ks]
    scheme.load(messages, experiment.packet_size)
    return messages


def run_trial(experiment: Experiment, number: int) -> Trial:
    seed = experiment.seed + (number << 64)
    medium = medium_of(experiment.channel, seed, (number, experiment.trials))
    bound, scheme = medium.bound_slots(experiment.ks), _scheme(experiment, seed)
    messages = _messages(experiment, scheme, seed)
    limit = experiment.slots or RS_LENGTH
    if experiment.scheme != "rs" and not experiment.slots:
        limit = _PATIENCE[experiment.scheme] * bound + _PATIENCE_SLOTS
    reception = _Reception(medium, scheme, bool(messages), limit)

    started = time.thread_time()
    scheme.start()
    slots, step, seconds = 0, experiment.slots or bound, time.thread_time() - started
    while step := min(step, limit - slots):
        batches = reception.slots(slots, step)
        started = time.thread_time()
        used = scheme.add(batches)
        slots, step = slots + step, scheme.shortfall()
        seconds += time.thread_time() - started
        if not step:
            slots = int(batches.numbers[used - 1]) + 1

    if decoded := not scheme.shortfall():
        started = time.thread_time()
        results = [scheme.message(source) for source in range(len(messages))]
        seconds += time.thread_time() - started
        if not all(map(np.array_equal, results, messages)):
            raise RunError(f"trial {number} decoded a wrong message")
    recovered = []
    if experiment.slots and isinstance(scheme, Coupled):
        recovered = [float(scheme.decoder.recovered(s).mean()) for s in range(len(experiment.ks))]
    size = sum(map(len, messages)) * decoded
    return Trial(decoded, slots, bound, seconds, size, scheme.inactivations, recovered)


def run_trials(experiment: Experiment, numbers: range) -> list[Trial]:
    return [run_trial(experiment, number) for number in numbers]
