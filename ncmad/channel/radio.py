"""A simulated radio as a channel. H is an outcome of the waveform, so its g(H) has to be fitted."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ncmad.arrays import Bytes, Counts, Flags, Floats
from ncmad.channel.doppler import coherence_slots, lasting_gains
from ncmad.channel.gains import Capture, Gains, drawn_gains
from ncmad.channel.matrix import Matrix, format_matrix, subset_ranks
from ncmad.channel.model import Channel
from ncmad.channel.reacting import Fitted
from ncmad.cores import cores
from ncmad.errors import InputError
from ncmad.limits import DEFAULT_PACKET_SIZE, DEFAULT_RADIO_SAMPLES
from ncmad.radio.waveform import receive

_BYTES_AT_ONCE, _GAINS_AT_ONCE = 1 << 21, 1 << 20
# A fit that only plans decodes this many bytes, which takes about 0.1 s of one core.
_PLANNING_BYTES = 1 << 20
_PLANNING_SAMPLES = 16, 1000
# It goes on, up to so many times as long, while it has hardly seen some source get through.
_MOST_PLANNING_STEPS, _SEEN_ENOUGH = 8, 4
_GOLDEN = (5**0.5 - 1) / 2
_BOUND_STEP = 32, 4096


@dataclass(frozen=True)
class Link:
    """The settings of a `[radio]` table."""

    snr: tuple[float, ...]
    rayleigh: bool = True
    coupled: bool = True
    cancel: bool = True
    capture: Capture | None = None
    doppler: float | None = None
    """The largest Doppler shift times the slot time. None draws each slot's gains anew."""


class Fit(NamedTuple):
    packet_size: int = DEFAULT_PACKET_SIZE
    samples: int | None = DEFAULT_RADIO_SAMPLES
    """None is enough to plan with, and quick."""
    seed: int = 0


class Decoded(NamedTuple):
    """Output packets, one per row. `slots` count from the first of the run."""

    slots: Counts
    columns: Bytes
    payloads: Bytes | None


class Radio(Fitted):
    """Where no packets are given, it sends random ones."""

    def __init__(self, sources: tuple[str, ...], link: Link, fit: Fit | None = None) -> None:
        self.sources, self.field, self.link, self.fit = sources, 2, link, fit or Fit()
        self._everyone = (1 << len(sources)) - 1
        self._counts: dict[int, Counter[Matrix]] = {}

    def __repr__(self) -> str:
        return f"<radio: {self.summary}>"

    def fitted(self, fit: Fit) -> "Radio":
        return self if fit == self.fit else Radio(self.sources, self.link, fit)

    @property
    def summary(self) -> str:
        """What was understood, for a person to check."""
        link, pairs = self.link, zip(self.sources, self.link.snr, strict=True)
        gains = "Rayleigh fading" if link.rayleigh else "no fading"
        if link.doppler:
            coherence = float(f"{coherence_slots(link.doppler):.2g}")
            gains += (
                f" by Clarke's model, with a Doppler shift of {link.doppler:g} cycles a slot "
                f"(coherence time {coherence:,g} slots)"
            )
        if link.capture:
            slots, _, subcarriers = link.capture.gains.shape
            gains = f"{slots:,} slots of given gains" + f" on {subcarriers} subcarriers" * (
                subcarriers > 1
            )
        off = ["no coupled packets"] * (not link.coupled) + ["no cancelling"] * (not link.cancel)
        doubts = [f"warning: {text}" for text in link.capture.doubts] if link.capture else []
        return "; ".join(
            ["simulated", ", ".join(f"{s} at {db:g} dB" for s, db in pairs), gains, *off, *doubts]
        )

    def _gains(self, seed: int, first: int, count: int, start: int | None) -> Gains:
        """A capture is replayed from its slot `start`. None is for a fit, which samples it evenly.

        A fit also draws lasting fades anew in each slot: g(H) is the same, and far more precise.
        """
        if capture := self.link.capture:
            slots, length = first + np.arange(count), len(capture.gains)
            rows = slots * _GOLDEN % 1 * length if start is None else (start + slots) % length
            gains: Gains = capture.gains[rows.astype(np.int64)]
        elif self.link.doppler and start is not None:
            gains = lasting_gains(len(self.sources), self.link.doppler, seed, first, count)
        else:
            gains = drawn_gains(len(self.sources), self.link.rayleigh, seed, first, count)
        gains *= (10 ** (np.array(self.link.snr)[:, None] / 20)).astype(np.float32)
        return gains

    def _random_packets(self, seed: int, first: int, count: int) -> Bytes:
        words = len(self.sources), -(-self.fit.packet_size // 8)
        bits = np.random.PCG64([seed, 4]).advance(first * words[0] * words[1])
        packets: Bytes = bits.random_raw((count, *words)).view(np.uint8)
        return packets[:, :, : self.fit.packet_size].swapaxes(0, 1)

    def receive(
        self, seed: int, first: int, present: Flags, packets: Bytes | None = None,
        start: int | None = 0, threads: int | None = None,
    ) -> Decoded:  # fmt: skip
        """A run of slots from `first` on. `present` and `packets` are by source and slot."""
        link, size = self.link, self.fit.packet_size if packets is None else packets.shape[2]
        gains_each = link.capture.gains[0].size if link.capture else 1
        step, parts = max(1, min(_BYTES_AT_ONCE // size, _GAINS_AT_ONCE // gains_each)), []
        for at in range(0, max(1, present.shape[1]), step):
            heard = present[:, at : at + step]
            slot, count = first + at, heard.shape[1]
            sent = self._random_packets(seed, slot, count) if packets is None else packets[:, at:]
            slots, columns, payloads = receive(
                np.ascontiguousarray(sent[:, :count]),
                self._gains(seed, slot, count, start) * heard.T[:, :, None],
                seed, slot, link.coupled, link.cancel, threads or cores(),
            )  # fmt: skip
            parts.append(
                (slots + at, columns, payloads[:, : 0 if packets is None else size].copy())
            )
        slots, columns, payloads = map(np.concatenate, zip(*parts, strict=True))
        return Decoded(slots, columns, None if packets is None else payloads)

    def _slot_matrices(
        self, senders: int, seed: int, first: int, count: int, start: int | None
    ) -> list[Matrix]:
        present = (senders >> np.arange(len(self.sources)) & 1).astype(bool)[:, None]
        slots, columns, _ = self.receive(seed, first, present.repeat(count, 1), None, start)
        matrices: list[Matrix] = [()] * count
        for slot, column in zip(slots.tolist(), map(bytes, columns), strict=True):
            matrices[slot] += (column,)
        return matrices

    def _sample(self, senders: int) -> Counter[Matrix]:
        size, samples, seed = self.fit
        step = _PLANNING_BYTES // (size * ((1 << senders.bit_count()) - 1))
        step = _BOUND_STEP[1] if samples else int(np.clip(step, *_PLANNING_SAMPLES))
        counts, most = Counter[Matrix](), samples or _MOST_PLANNING_STEPS * step
        while left := min(step, most - counts.total()):
            counts.update(self._slot_matrices(senders, seed, counts.total(), left, None))
            seen = sum(
                n * subset_ranks(m, len(self.sources), 2).astype(int) for m, n in counts.items()
            )
            alone = [1 << s for s in range(len(self.sources)) if senders >> s & 1]
            if not samples and np.take(seen, alone).min() >= _SEEN_ENOUGH:
                break
        return counts

    def _counted(self, senders: int) -> Counter[Matrix]:
        if senders not in self._counts:
            self._counts[senders] = self._sample(senders)
        return self._counts[senders]

    def when(self, senders: int) -> Channel:
        counts = self._counted(senders)
        shares = {format_matrix(m, self.sources): n / counts.total() for m, n in counts.items()}
        return Channel(self.sources, sorted(shares.items()))

    @property
    def fitted_slots(self) -> int:
        return self._counted(self._everyone).total()

    def _first_slots(self, missing: Floats, seed: int) -> int:
        slots = 0
        while (missing > 0).any():
            step = int(np.clip(missing.max() / len(self.sources), *_BOUND_STEP))
            for matrix in self._slot_matrices(self._everyone, seed, slots, step, 0):
                slots += bool((missing > 0).any())
                missing = missing - subset_ranks(matrix, len(self.sources), 2)
        return slots


def check_heard(channel: Channel) -> None:
    """Refuses a fitted channel on which some source was never heard beside the others."""
    for source, name in enumerate(channel.sources):
        if not isinstance(channel, Fitted) or channel.mean_ranks[1 << source]:
            continue
        if isinstance(channel, Radio):
            raise InputError(
                f"source {name} never got through in {channel.fitted_slots:,} slots in which all "
                f"sent {channel.fit.packet_size}-byte packets; raise its snr, send shorter ones, "
                "or try --access adaptive"
            )
        advice = '; it does alone, so try access="adaptive"' * bool(channel.when(1 << source).beta)
        raise InputError(f"source {name} never got through while all sent{advice}")


def for_packets(channel: Channel, packet_size: int) -> Channel:
    """A radio for packets of this size, whose g(H) is only to plan with. Others as they are."""
    return channel.fitted(Fit(packet_size, None)) if isinstance(channel, Radio) else channel
