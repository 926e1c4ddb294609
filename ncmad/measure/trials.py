"""One seeded trial: draw a channel, feed a scheme slot by slot, and count."""

import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ncmad import limits
from ncmad.access.choice import lone_successes, planning_channel, policy_of
from ncmad.access.copies import Copies
from ncmad.arrays import Bytes
from ncmad.channel.field import field_of
from ncmad.channel.model import Channel
from ncmad.channel.radio import Radio, check_heard
from ncmad.channel.sampling import long_fade_slots
from ncmad.coding.block import block_seed, check_edition
from ncmad.coding.choice import block_codes, check_decodable, generation_codes
from ncmad.coding.codefile import Code
from ncmad.coding.encoder import check_packet_size
from ncmad.coding.memory import check_memory
from ncmad.errors import InputError, RunError
from ncmad.measure.dense_codes import RS_LENGTH, DenseCode
from ncmad.measure.reception import Choosing, Reception, Watching, reception_on
from ncmad.measure.schemes import Coupled, Scheme, Separate
from ncmad.measure.taking_turns import TAKING_TURNS, check_reacts, take_turns
from ncmad.medium.drawn import medium_of
from ncmad.medium.interface import Medium

# A trial fails after this many times the bound. Schemes that discard packets may need far more.
_TIMEOUT_FACTORS = {
    "lc": 10,
    "rlc": 10,
    "clean-only": 100,
    "successive": 100,
    "tdma": 10,
    "aloha": 30,
}
_TIMEOUT_EXTRA_SLOTS = 2000
_POLICY_SLOWNESS = 3  # times the slots of TDMA; ALOHA needs up to e times as many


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
    finishing: bool = False
    """Whether to find each source's finishing slot, which may take a second pass."""
    access: str | Copies = limits.DEFAULT_ACCESS

    @property
    def slot_limit(self) -> int | None:
        """The slots after which a trial has failed, unless that depends on its draw."""
        return RS_LENGTH if self.scheme == "rs" else self.slots

    @cached_property
    def heard(self) -> Channel:
        """The channel as the scheme's receiver gets it. `clean-only` has no network decoding."""
        channel = self.channel
        if self.scheme != "clean-only":
            return channel
        if isinstance(channel, Radio):
            return Radio(channel.sources, replace(channel.link, coupled=False), channel.fit)
        return channel.origin.uncoupled or channel

    @cached_property
    def planned(self) -> Channel:
        """The channel that the codes are chosen for."""
        is_together = self.access == limits.DEFAULT_ACCESS
        return self.heard if is_together else planning_channel(self.heard, self.access)

    @cached_property
    def slots_in_turns(self) -> int:
        return round(float(np.divide(self.ks, lone_successes(self.heard)).sum()))

    def _check_access(self) -> None:
        if self.access == limits.DEFAULT_ACCESS:
            return
        if self.scheme in TAKING_TURNS:
            raise InputError(f"the scheme {self.scheme} has its own access; give no other")
        if self.scheme == "rs" or self.slots:
            what = "rs" if self.scheme == "rs" else "a fixed number of slots"
            raise InputError(f"{what} needs the access together, with a packet in every slot")

    def __post_init__(self) -> None:
        if self.trials < 1 or self.seed < 0:
            raise InputError("trials must be positive, and the seed not negative")
        check_edition(self.edition)
        self._check_access()
        if self.scheme in TAKING_TURNS:
            check_reacts(self.channel, self.scheme)
            lone_successes(self.channel)
            if self.packet_size is not None:
                raise InputError(f"{self.scheme} has an ideal code, which carries no payload")
        else:
            check_heard(self.planned)
            check_decodable(self.planned, self.decoder if self.scheme == "lc" else "inactivation")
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
        if self.scheme == "rlc" and self.finishing:
            # Each source has a second system, of rows twice as long as it has unknowns.
            symbols = sum(2 * (sum(self.ks) - k) ** 2 for k in self.ks)
            if symbols // (8 if self.channel.field == 2 else 1) > limits.MAX_DECODING_BYTES:
                raise InputError("rlc lacks the memory to find so many sources' finishing slots")


class Trial(NamedTuple):
    decoded: bool
    slots: int
    bound: int | None
    """None where the scheme itself keeps the matrices poor."""
    seconds: float
    bytes: int
    inactivations: int
    recovered: list[float]
    """With a fixed number of slots, the share of each source's packets that LT codes give BP."""
    finished: list[int | None]
    """If asked for, the slots after which each source was decoded, or None if it never was."""


def _scheme(experiment: Experiment, seed: int, precoded: bool = True) -> Scheme:
    channel, ks, edition = experiment.planned, experiment.ks, experiment.edition
    if experiment.scheme in ("rlc", "rs"):
        return DenseCode(ks, channel.field, seed, experiment.scheme == "rs")
    if experiment.scheme == "lc":
        codes = block_codes(channel, ks, experiment.decoder, experiment.code, seed, edition)
        if not precoded:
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


def _messages(experiment: Experiment, scheme: Scheme, seed: int) -> list[Bytes]:
    if not experiment.packet_size:
        return []
    size = field_of(scheme.order).message_bytes(experiment.packet_size)
    generator = np.random.default_rng([seed, 1])
    messages = [np.frombuffer(generator.bytes(k * size), np.uint8) for k in experiment.ks]
    scheme.load(messages, experiment.packet_size)
    return messages


def _timeout_slots(experiment: Experiment, expected: int) -> int:
    """The slots after which a trial has failed."""
    fade = long_fade_slots(experiment.channel)
    return _TIMEOUT_FACTORS[experiment.scheme] * expected + _TIMEOUT_EXTRA_SLOTS + fade


def _trial_in_turns(experiment: Experiment, medium: Medium, seed: int) -> Trial:
    limit = _timeout_slots(experiment, experiment.slots_in_turns)
    finished = take_turns(medium, experiment.scheme, experiment.ks, seed, limit)
    slots = max(each or limit for each in finished)
    return Trial(None not in finished, slots, None, 0, 0, 0, [], finished)


def _receive(
    scheme: Scheme, reception: Reception, limit: int, at_once: int | None = None
) -> tuple[int, float]:
    """Runs until all is decoded, or to the limit. Returns the slots and the decoding time."""
    started = time.thread_time()
    scheme.start()
    slots, seconds = 0, time.thread_time() - started
    step = reception.first_step(at_once)
    while step := min(step, limit - slots):
        batches = reception.slots(slots, step, limit)
        started = time.thread_time()
        used = scheme.add(batches)
        slots, step = slots + step, scheme.shortfall()
        seconds += time.thread_time() - started
        if not step:
            slots = int(batches.numbers[used - 1]) + 1
        step = reception.next_step(step)
    return slots, seconds


def _recovered(experiment: Experiment, medium: Medium, seed: int, slots: int) -> list[float]:
    """The theorem is about the LT code alone, so this is another pass, without the precode."""
    scheme = _scheme(experiment, seed, precoded=False)
    assert isinstance(scheme, Coupled)
    _receive(scheme, reception_on(medium, scheme, experiment.ks, False), slots, slots)
    return [float(scheme.decoder.recovered(s).mean()) for s in range(len(experiment.ks))]


def _finished(experiment: Experiment, medium: Medium, seed: int, slots: int) -> list[int | None]:
    """Another pass, since small steps would change the first one's time and inactivations."""
    scheme = _scheme(experiment, seed)
    _receive(scheme, reception := Watching(medium, scheme, experiment.ks, False), slots)
    return reception.finished


def _reception(experiment: Experiment, medium: Medium, scheme: Scheme, seed: int) -> Reception:
    channel, ks, payload = medium.channel, experiment.ks, bool(experiment.packet_size)
    access = experiment.access if isinstance(experiment.access, str) else experiment.access.fresh()
    if policy := policy_of(access, channel.sources, channel.field, medium.reacts, seed):
        expected = _POLICY_SLOWNESS * experiment.slots_in_turns
        return Choosing(medium, scheme, ks, payload, policy, expected)
    return reception_on(medium, scheme, ks, payload)


def run_trial(experiment: Experiment, number: int) -> Trial:
    seed = experiment.seed + (number << 64)
    medium = medium_of(experiment.heard, seed, (number, experiment.trials), threads=1)
    if experiment.scheme in TAKING_TURNS:
        return _trial_in_turns(experiment, medium, seed)
    scheme = _scheme(experiment, seed)
    messages = _messages(experiment, scheme, seed)
    reception = _reception(experiment, medium, scheme, seed)
    limit = experiment.slot_limit or _timeout_slots(experiment, reception.expected)
    slots, seconds = _receive(scheme, reception, limit, experiment.slots)

    if decoded := not scheme.shortfall():
        started = time.thread_time()
        results = [scheme.message(source) for source in range(len(messages))]
        seconds += time.thread_time() - started
        if not all(map(np.array_equal, results, messages)):
            raise RunError(f"trial {number} decoded a wrong message")
    size, inactivations = sum(map(len, messages)) * decoded, scheme.inactivations
    bound, finished = reception.bound(), reception.finished
    is_watched = isinstance(reception, Watching)
    del scheme, reception  # a further pass needs their memory
    if experiment.finishing and not is_watched:
        finished = _finished(experiment, medium, seed, slots)
    recovered = _recovered(experiment, medium, seed, limit) if experiment.slots else []
    return Trial(decoded, slots, bound, seconds, size, inactivations, recovered, finished)


def run_trials(experiment: Experiment, numbers: range) -> list[Trial]:
    return [run_trial(experiment, number) for number in numbers]
