"""The figures of a simulation, from its trials, and what a reader must know about them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ncmad.access.choice import access_advice
from ncmad.arrays import Floats
from ncmad.channel.reacting import Reacting, SenderTables
from ncmad.limits import DEFAULT_ACCESS
from ncmad.measure.statistics import Estimate
from ncmad.measure.taking_turns import TAKING_TURNS
from ncmad.measure.trials import Experiment, Trial
from ncmad.measure.uncertainty import Uncertainty

_NEAR_THE_LIMIT = 6  # standard deviations of the slots; within them, a further trial might fail
_BOUND_ON_REACTING = (
    "the bound and efficiency are of the matrices that occurred with these senders and this "
    "receiver; a scheme in which sources take turns can need fewer slots"
)
_BOUND_OF_POLICY = (
    "the bound and efficiency are of the matrices that occurred with this policy's senders, and "
    "do not judge the policy; compare policies by throughput"
)
_DERIVED_PACKETS = (
    "the channel has no [uncoupled] tables, so clean-only keeps any clean packets that its "
    "receiver derived from coupled ones; `ncmad channel fading` writes those tables"
)
_NO_TIMING_INTERVAL = "the decoding time has no confidence interval, since the host's speed drifts"


def _column(trials: Sequence[Trial], name: str) -> Floats:
    return np.array([getattr(trial, name) or 0 for trial in trials], float)


def _might_fail(experiment: Experiment, slots: Floats, decoded: Floats, step: float) -> bool:
    # A few trials can be alike by chance, so the spread is at least that of a Poisson count.
    limit, spread = experiment.slot_limit, max(slots.std(), np.sqrt(slots.mean() * step))
    return not decoded.all() or bool(limit and limit < slots.mean() + _NEAR_THE_LIMIT * spread)


def _packet_slots(experiment: Experiment, slots: Floats) -> float:
    """The slots that one more packet of a source takes."""
    return max(1.0, float(slots.mean()) / max(experiment.ks))


def _mean_bound(experiment: Experiment, bounds: Floats) -> Estimate:
    """From the bounds alone, so that all schemes report the same for the same draws."""
    over, step = Uncertainty(experiment.channel, bounds), _packet_slots(experiment, bounds)
    return over.ratio(bounds, np.sign(bounds), (step, step + over.fade))


def _notes(experiment: Experiment, uncertainty: Uncertainty) -> Iterator[str]:
    channel = experiment.channel
    if isinstance(channel, Reacting) and experiment.scheme not in TAKING_TURNS:
        bound = _BOUND_ON_REACTING if experiment.access == DEFAULT_ACCESS else _BOUND_OF_POLICY
        yield from [bound] * (len(channel.sources) > 1)
    if experiment.scheme == "lc":
        yield from access_advice(channel, experiment.access)
    if experiment.scheme == "clean-only" and experiment.heard is channel:
        columns = (column for matrix, _ in channel.weighted() for column in matrix)
        if isinstance(channel, SenderTables) and any(sum(map(bool, c)) > 1 for c in columns):
            yield _DERIVED_PACKETS
    if uncertainty.note:
        yield uncertainty.note
    if experiment.packet_size:
        yield _NO_TIMING_INTERVAL


def summarise(experiment: Experiment, trials: Sequence[Trial]) -> dict[str, Any]:
    """A failed trial costs efficiency and throughput its slots. The mean of `slots` omits it."""
    slots, decoded, bounds = (_column(trials, name) for name in ("slots", "decoded", "bound"))
    packets, bounded, mean = sum(experiment.ks), np.sign(bounds), float(slots.mean())
    over = Uncertainty(experiment.channel, slots)
    # A rare trial needs one packet more or less, or meets a fade, or fails.
    step = _packet_slots(experiment, slots)
    fails = _might_fail(experiment, slots, decoded, step)
    worse, better = 1.0 if fails else step / mean, max(step / mean, 1 - float(decoded.mean()))
    rate, longer = packets / mean, step + over.fade
    slower = max(worse, longer / mean)
    summary: dict[str, Any] = {
        "trials": len(trials),
        "failures": len(trials) - int(decoded.sum()),
        "edition": experiment.edition,
        "slots": over.ratio(slots * decoded, decoded, (step, longer)),
        "bound_slots": _mean_bound(experiment, bounds),
        "efficiency": over.ratio(bounds * decoded, slots * bounded, (worse, better), 1),
        "throughput": over.ratio(packets * decoded, slots, (slower * rate, better * rate)),
        "inactivations": over.ratio(_column(trials, "inactivations") * decoded, decoded, (1, 1)),
    }
    if experiment.packet_size:
        seconds = _column(trials, "seconds")
        each = float(seconds[decoded > 0].mean()) if decoded.any() else None
        summary["decode_seconds"] = {"mean": each, "low": None, "high": None}
        summary["decode_bytes_per_second"] = float(_column(trials, "bytes").sum() / seconds.sum())
    if experiment.slots:
        # BP may stall early or run to the end, however alike the trials so far were.
        shares = np.array([trial.recovered for trial in trials]).T
        summary["recovered"] = {
            name: over.mean(share, (float(share.mean()), 1 - float(share.mean())), 1)
            for name, share in zip(experiment.channel.sources, shares, strict=True)
        }
    return summary | {"notes": list(_notes(experiment, over))}
