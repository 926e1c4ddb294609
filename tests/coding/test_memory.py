import re

import pytest

from ncmad import BlockCode, Channel, Decoder, InputError, block_codes, simulate
from ncmad.limits import MAX_K


def apart(sources, order):
    names = [f"s{number}" for number in range(sources)]
    return Channel(names, dict.fromkeys(names, 1 / sources), order)


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize(("sources", "order"), [(3, 2), (16, 2), (1, 256), (2, 3), (16, 4)])
def test_too_long_a_block_is_refused_with_the_longest_that_is_not(sources, order, edition):
    channel = apart(sources, order)
    with pytest.raises(InputError, match="8 GB") as refused:
        simulate(channel, MAX_K, edition=edition)
    most = int(re.search(r"at most (\d+) for each", str(refused.value))[1])
    assert len(block_codes(channel, most, edition=edition)) == sources
    with pytest.raises(InputError, match=str(most)):
        block_codes(channel, most + 1, edition=edition)
    with pytest.raises(InputError, match=str(most)):
        Decoder([BlockCode(most + 1, ((1, 1),), 0, order, edition=edition)] * sources)
    assert block_codes(channel, MAX_K, "bp-ge", edition=edition)[0].k == MAX_K


def test_two_binary_sources_have_no_such_limit_unless_payloads_are_simulated():
    assert block_codes("lc2-04", MAX_K)[1].k == MAX_K
    with pytest.raises(InputError, match="with payloads of 1280 bytes"):
        simulate("lc2-04", MAX_K, payload=True)
