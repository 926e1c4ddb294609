import pytest

import ncmad
from ncmad import InputError, block_codes
from ncmad.limits import DECODERS

BP = DECODERS[:3]


@pytest.mark.parametrize(
    ("outcomes", "refusing"),
    [
        ({"A": 0.5, "B": 0.5}, DECODERS),
        ({"A": 0.5, "B+C": 0.5}, BP),
        ({"A+B+C, B+C": 0.4, "A+B": 0.3, "B+C": 0.3}, BP[:2]),
        ({"A": 0.4, "A+B": 0.3, "B+C": 0.3}, ()),
    ],
)
def test_undecodable_channels_are_refused(outcomes, refusing):
    channel = ncmad.Channel(["A", "B", "C"], outcomes)
    for decoder in DECODERS:
        if decoder in refusing:
            with pytest.raises(InputError, match="never"):
                block_codes(channel, 10, decoder)
        else:
            assert len(block_codes(channel, 10, decoder)) == 3
