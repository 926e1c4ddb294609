"""Regenerates ncmad/coding/catalogue.json; coding/catalogue.py explains its grid.

    python tools/catalogue.py

Each design is for one source whose neighbours' packets become known as a Mobius function of its
own. The inverse of such a function is another, so two sources with lags w and 1 - w fit together.
"""

import json
import math
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from ncmad.theory.design import optimise, ripple_margin, rounded_degrees
from ncmad.theory.search import Goal, Search

# The fraction that BP must reach, which the precode of that block length can finish.
ETAS = {64: 0.9, 256: 0.95, 1024: 0.97, 4096: 0.98, 16384: 0.985}
CLEAN = [0.01, 0.03, 0.06, 0.12, 0.2, 0.33, 0.5, 0.7, 1]
LAG = [0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.98]
PATH = Path(__file__).parents[1] / "ncmad/coding/catalogue.json"


class Neighbours:
    sources = 1

    def __init__(self, clean, lag):
        known = (np.arange(4000) + 0.5) / 4000
        self.clean = clean
        self.bend = math.exp(brentq(lambda b: self.theirs(known, math.exp(b)).mean() - lag, -9, 9))

    @staticmethod
    def theirs(known, bend):
        return bend * known / (1 + (bend - 1) * known)

    def values(self, known):
        return self.clean + (1 - self.clean) * self.theirs(known, self.bend)

    def slopes(self, known):
        return ((1 - self.clean) * self.bend / (1 + (self.bend - 1) * known) ** 2)[:, :, None]


def degrees(k, clean, lag):
    goal, eta = Goal(np.ones(1), np.zeros(1)), ETAS[k]
    search = Search(Neighbours(clean, lag), goal, eta, ripple_margin(k, eta), k)
    shares = rounded_degrees(search, optimise(search, 1, 1, lambda _: None))[0]
    return {str(degree): round(share, 4) for degree, share in shares.items() if share >= 5e-5}


def main():
    table = [[[degrees(k, clean, lag) for lag in LAG] for clean in CLEAN] for k in ETAS]
    text = json.dumps({"k": list(ETAS), "clean": CLEAN, "lag": LAG, "degrees": table})
    PATH.write_text(text.replace("], ", "],\n").replace(" ", "") + "\n")


if __name__ == "__main__":
    main()
