"""Designs a code: several searches from different curves, the best refined and then certified."""

import itertools
import math
import os
import random
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ncmad.arrays import Floats
from ncmad.channel.matrix import format_set, subset_sums
from ncmad.channel.model import Channel
from ncmad.coding.arguments import (
    Whole,
    by_source,
    callback,
    is_series,
    real,
    refusal,
    series,
    text,
    whole,
)
from ncmad.coding.channel_argument import ChannelLike, channel_of
from ncmad.coding.choice import check_decodable
from ncmad.coding.codefile import Code
from ncmad.errors import InputError, RunError
from ncmad.limits import DEFAULT_ETA, MAX_DEGREE
from ncmad.parsing import keyword, match_name
from ncmad.theory.convergence import Convergence
from ncmad.theory.lif import ChannelYields, analysed_decoder
from ncmad.theory.search import Candidate, Goal, Search

# Constraints can fail between grid points, so fixed rates are sought a little too high.
_FIXED_SLACK = 1e-4
_BACK_OFFS = (3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1)
_UNNAMED_WEIGHT = 1e-3
_RIPPLE = 0.9
_ETAS = 0.5, 0.999
_LARGEST = 1e300


def ripple_margin(k: int | None, eta: float) -> float:
    return min(_RIPPLE / math.sqrt(k), 0.7 * math.sqrt(1 - eta)) if k else 0


def _etas(channel: Channel, eta: object) -> Floats:
    names = channel.sources
    if isinstance(eta, Mapping):
        named = by_source("eta", eta, names, *_ETAS)
        return np.array([named.get(name, DEFAULT_ETA) for name in names])
    rule = f"a number, one for each of {len(names)} sources, or a mapping from their names"
    values = series("eta", eta, rule) if is_series(eta) else [eta] * len(names)
    if len(values) != len(names):
        raise refusal("eta", rule, eta)
    return np.array([real("eta", value, *_ETAS) for value in values])


def _goal(
    channel: Channel, eta: Floats, objective: str, fixed: Floats, ratio: Sequence[float] | None
) -> Goal:
    """The search works with C_s, and a rate is eta_s C_s."""
    names, relative = channel.sources, eta / eta.max()
    excess = subset_sums(fixed) - channel.mean_ranks
    if violated := [mask for mask in range(1, len(excess)) if excess[mask] > 1e-12]:
        mask = min(violated, key=int.bit_count)
        raise InputError(
            f"the fixed rates break the bound on {format_set(mask, names)}: "
            f"{subset_sums(fixed)[mask]:.6g} is more than {channel.mean_ranks[mask]:.6g}"
        )
    weights = (fixed == 0).astype(float)
    if keyword(text("objective", objective)) != "sum":
        chosen = names.index(match_name(objective, ["sum", *names], "objective"))
        if fixed[chosen]:
            raise InputError(f"the rate of {names[chosen]} cannot be both fixed and maximised")
        weights[np.arange(len(names)) != chosen] *= _UNNAMED_WEIGHT
    if ratio is None:
        weights = weights if weights.any() else weights + 1
        return Goal(weights * relative, fixed / eta * (1 + _FIXED_SLACK))
    ratio = [real("ratio", part, 0, _LARGEST) for part in series("ratio", ratio, "a list")]
    if len(ratio) != len(names) or min(ratio) <= 0 or (weights != 1).any():
        raise InputError(
            f"a ratio needs {len(names)} positive parts, and no fixed rate or other objective"
        )
    return Goal(weights, fixed, np.array(ratio) / sum(ratio) / relative)


def _lags(sources: int) -> list[Floats]:
    """Asymmetric starts too, since a symmetric channel's best code is not symmetric."""
    orders = list(itertools.permutations(range(sources)))
    orders = random.Random(0).sample(orders, min(len(orders), 6)) if sources > 1 else []
    lags = (0.1, 0.3, 0.7) if sources < 3 else (0.15, 0.5) if sources < 5 else (0.3,)
    return [np.zeros(sources)] + [lag * np.array(order) for lag in lags for order in orders]


def optimise(
    search: Search, sources: int, jobs: int | None, progress: Callable[[float], None]
) -> Candidate:
    """Ever fewer candidates get ever finer curves. The result does not depend on `jobs`."""
    corners = 8 + 2 * sources
    candidates = [search.start(lags, corners) for lags in _lags(sources)]
    # Candidates kept, corners, steps, first radius and tolerance.
    stages = [
        (len(candidates), corners, 60, 0.2, 5e-5),
        (6, corners * 3 // 2, 60, 0.05, 1e-5),
        (2, corners * 5 // 2, 100, 0.02, 2e-6),
    ]
    pool = ThreadPoolExecutor(jobs or os.cpu_count())  # HiGHS releases the GIL
    try:
        for number, (kept, corners, *limits) in enumerate(stages):
            starts = [search.subdivide(candidate, corners) for candidate in candidates[:kept]]
            futures = [pool.submit(search.improve, start, *limits) for start in starts]  # type: ignore[arg-type]
            candidates = []
            for future in futures:
                candidates.append(future.result())
                progress((number + len(candidates) / len(futures)) / len(stages))
            candidates.sort(key=lambda candidate: -candidate.merit)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return candidates[0]


def rounded_degrees(search: Search, best: Candidate) -> list[dict[int, float]]:
    distributions = []
    for shares in np.round(best.shares, 7):
        shares[shares.argmax()] += 1 - shares.sum()
        terms = zip(search.degrees.tolist(), shares.tolist(), strict=True)
        distributions.append({degree: round(share, 7) for degree, share in terms if share})
    return distributions


def design(
    channel: ChannelLike,
    *,
    eta: float | Sequence[float] | Mapping[str, float] = DEFAULT_ETA,
    objective: str = "sum",
    fixed: Mapping[str, float] | None = None,
    ratio: Sequence[float] | None = None,
    decoder: str = "bp-ge",
    iterations: Whole | None = None,
    max_degree: Whole | None = None,
    k: Whole | None = None,
    jobs: Whole | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> Code:
    """The best code found, with rates that the convergence iteration has confirmed.

    It maximises the sum rate or the rate of the source `objective`, with the rates `fixed` or all
    rates in `ratio`. With `k`, it leaves the ripple that blocks of that length need. `eta` is for
    all sources or for each, and `iterations` limits the second stage of bp-bp.
    """
    channel, progress = channel_of(channel), callback("progress", progress)
    etas = _etas(channel, eta)
    k = None if k is None else whole("k", k, 1, 1 << 63)
    most = MAX_DEGREE if max_degree is None else whole("max_degree", max_degree, 1, MAX_DEGREE)
    jobs = None if jobs is None else whole("jobs", jobs)
    check_decodable(channel, analysed_decoder(channel, decoder, iterations))
    named = {} if fixed is None else by_source("fixed", fixed, channel.sources, 0, _LARGEST)
    if not all(rate > 0 for rate in named.values()):
        raise InputError(f"fixed rates must be positive, not {named}")
    held = np.array([named.get(name, 0) for name in channel.sources], float)
    goal = _goal(channel, etas, objective, held, ratio)
    yields = ChannelYields(channel, decoder, iterations)
    margin = np.array([ripple_margin(k, each) for each in etas.tolist()])
    search = Search(yields, goal, etas, margin, min(k or most, most))
    best = optimise(search, len(held), jobs, progress)
    degrees = rounded_degrees(search, best)
    found = etas * (best.capacities if goal.ratio is None else best.merit * goal.ratio)
    for back_off in _BACK_OFFS:
        rates = np.where(held > 0, held, np.floor(found * (1 - back_off) * 1e7) / 1e7)
        if (Convergence(yields, degrees, rates / etas, margin).rounds(etas)[-1] >= etas).all():
            tables = degrees, etas.tolist(), rates.tolist()
            return Code(*(dict(zip(channel.sources, table, strict=True)) for table in tables))  # type: ignore[arg-type]
    reached = ", ".join(f"{n}={r:.4f}" for n, r in zip(channel.sources, found, strict=True))
    raise RunError(f"found no code for those rates with {decoder}; the nearest has {reached}")
