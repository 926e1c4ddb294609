import numpy as np
import pytest

from ncmad import BlockCode, InputError
from ncmad.coding.block import degree_weights


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        ({"edition": 0}, "edition must be from 1 to 2, not 0"),
        ({"edition": 3}, "edition must be from 1 to 2, not 3"),
        ({"edition": 1, "inactive": 5}, "inactive must be from 0 to 4"),
        ({"dense": 4, "inactive": 3}, "inactive must be from 4 to 9"),
        ({"sparse": 1, "inactive": 6}, "inactive must be from 0 to 5"),
        ({"dense": 65, "inactive": 65}, "dense must be from 0 to 64"),
        ({"k": 4097, "inactive": 4097}, "inactive must be from 0 to 4096"),
    ],
)
def test_a_shape_that_cannot_be_decoded_is_refused(shape, cause):
    with pytest.raises(InputError, match=cause):
        BlockCode(**{"k": 5, "weights": ((1, 1),), "seed": 0, "edition": 2} | shape)


def test_a_long_tail_of_degrees_keeps_its_mean():
    soliton = {1: 0.01} | {d: 0.99 / (d * (d - 1)) for d in range(2, 5000)}
    degrees, weights = np.transpose(degree_weights(soliton))
    assert len(degrees) <= 256
    mean = sum(degree * share for degree, share in soliton.items())
    assert np.average(degrees, weights=weights) == pytest.approx(mean, rel=0.02)
