"""Slow cases that differ little: `make soak` runs them all, and `make test` a sample.

NCMAD_ALL_CASES=1 runs them all. Every test keeps at least one case in the sample.
"""

import os
from collections import Counter, defaultdict

import pytest

ALL_CASES = bool(os.environ.get("NCMAD_ALL_CASES"))

each_value_once = pytest.mark.each_value_once
"""For stacked parameters: enough combinations for every value of each to run."""


def sampled(cases, step):
    return list(cases)[:: 1 if ALL_CASES else step]


def in_soak(*values, id=None):
    """A case that the sample leaves out."""
    return pytest.param(*values, marks=pytest.mark.in_soak, id=id)


def sample_of(items):
    """The collected tests that `make test` runs."""
    by_test, chosen = defaultdict(list), set()
    for item in items:
        by_test[item.nodeid.partition("[")[0]].append(item)
    for cases in by_test.values():
        # Cases that the command line names may all be the soak's.
        cases = [case for case in cases if not case.get_closest_marker("in_soak")] or cases
        is_thinned = cases[0].get_closest_marker("each_value_once")
        chosen.update(_covering(cases) if is_thinned else cases)
    return [item for item in items if item in chosen]


def _covering(cases):
    """Takes the case with the most values that have not run, and then the least used ones."""
    values = {case: [(n, id(value)) for n, value in case.callspec.params.items()] for case in cases}
    uses = Counter()

    def merit(case):
        counts = [uses[value] for value in values[case]]
        return counts.count(0), -sum(counts)

    while merit(best := max(cases, key=merit))[0]:
        uses.update(values[best])
        yield best
