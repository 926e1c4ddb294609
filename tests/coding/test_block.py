import numpy as np
import pytest

from ncmad.coding.block import degree_weights


def test_a_long_tail_of_degrees_keeps_its_mean():
    soliton = {1: 0.01} | {d: 0.99 / (d * (d - 1)) for d in range(2, 5000)}
    degrees, weights = np.transpose(degree_weights(soliton))
    assert len(degrees) <= 256
    mean = sum(degree * share for degree, share in soliton.items())
    assert np.average(degrees, weights=weights) == pytest.approx(mean, rel=0.02)
