import numpy as np
import pytest

from ncmad import (
    load_channel,
    simulate,
)
from support.oracles import random_channel


@pytest.mark.parametrize(("k", "least"), [(1024, 0.88), (4096, 0.93)])
def test_the_automatic_code_suits_plain_bp(k, least):
    assert simulate(load_channel("lc2-04"), k, decoder="bp-ge")["efficiency"]["mean"] >= least


@pytest.mark.parametrize(("sources", "number"), [(5, 1), (6, 4), (7, 3)])
def test_automatic_codes_keep_full_rank_under_heavy_coupling(sources, number):
    channel = random_channel(np.random.default_rng([sources, number]), sources)
    assert simulate(channel, 1024, trials=8)["efficiency"]["mean"] > 0.997


def test_long_blocks_keep_full_rank():
    assert simulate(load_channel("lc2-09"), 16384, trials=3)["efficiency"]["mean"] > 0.999
