"""Summaries of samples."""

import math
from collections.abc import Sequence

import numpy as np


def percentiles(values: Sequence[float]) -> dict[str, float]:
    p50, p95, p99 = np.percentile(values, [50, 95, 99]).tolist()
    return {
        "count": len(values),
        "mean": float(np.mean(values)),
        "p50": p50,
        "p95": p95,
        "p99": p99,
    }


def mean_with_interval(values: Sequence[float]) -> dict[str, float | None]:
    """The mean and Student's 95% confidence interval for it; None where too few samples allow."""
    if len(values) < 2:
        return {"mean": float(values[0]) if values else None, "low": None, "high": None}
    from scipy.special import stdtrit

    mean, error = float(np.mean(values)), float(np.std(values, ddof=1)) / math.sqrt(len(values))
    half = float(stdtrit(len(values) - 1, 0.975)) * error
    return {"mean": mean, "low": mean - half, "high": mean + half}
