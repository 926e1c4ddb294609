import numpy as np
import pytest

from ncmad import BlockCode, Channel, Encoder, InputError, block_codes
from ncmad.coding.block import graph_of, precode_of
from ncmad.coding.program import arithmetic
from support import oracles


@pytest.mark.parametrize("order", [2, 5])
def test_coded_packets_follow_the_specification(order):
    code = BlockCode(20, ((1, 3), (2, 9), (7, 4), (500, 1)), 2**63 + 5, order, 6, 4, 7)
    encoder = Encoder(code, bytes(range(70)), 16)
    inputs = oracles.symbols_of(encoder._inputs.table, order)
    for check in oracles.checks(code):
        assert not inputs[check].sum(axis=0).any()
    first = 2**32 - 41
    for number, packet in enumerate(oracles.symbols_of(encoder.packets(first, 40), order), first):
        assert np.array_equal(packet, inputs[oracles.coded_neighbours(code, number)].sum(axis=0))


@pytest.mark.parametrize("order", [2, 3, 4, 8, 16, 251, 256])
@pytest.mark.parametrize("k", [1, 16, 17, 70, 400])
def test_edition_2_follows_the_specification(order, k):
    [code] = block_codes(Channel(["A"], {"A": 1}, order), k, edition=2)
    data, numbers = np.random.default_rng(k).bytes(2 * k), range(max(0, k - 3), k + 20)
    packets = Encoder(code, data, 16).packets(numbers.start, len(numbers))
    assert list(map(bytes, packets)) == oracles.coded_packets(code, data, 16, numbers)


def test_a_short_block_gives_the_same_packets_in_any_order():
    [code], message = block_codes("erasure", 5, edition=2), bytes(range(80))
    whole, rising = Encoder(code, message, 16).packets(0, 12), Encoder(code, message, 16)
    assert whole[:5].tobytes() == message
    assert np.array_equal([rising.packets(number, 1)[0] for number in range(12)], whole)
    assert np.array_equal(Encoder(code, message, 16).packets(5, 1)[0], whole[5])


def test_an_oversized_message_is_refused():
    with pytest.raises(InputError, match="33 bytes, but 2 packets hold 32"):
        Encoder(BlockCode(2, ((1, 1),), 0), bytes(33), 16)


def test_the_kernels_refuse_a_table_that_does_not_fit():
    code = BlockCode(4, ((1, 1),), 0, sparse=2)
    inputs, message = np.zeros((6, 16), np.uint8), np.zeros(64, np.uint8)
    for table in inputs[:5], inputs[:, :15], inputs[:, ::2]:
        with pytest.raises(ValueError, match="table"):
            precode_of(code).fill(table, message)
        with pytest.raises(ValueError, match="table"):
            graph_of(code).encode(arithmetic(2), 0, 6, inputs, table)


def test_a_long_run_of_packets_equals_its_short_pieces():
    """Only the first is large enough to be written past the caches."""
    [code] = block_codes("erasure", 1000, edition=2)
    encoder = Encoder(code, np.random.default_rng(0).bytes(1000 * 1344), 1344)
    pieces = [encoder.packets(first, 100) for first in range(0, 4000, 100)]
    assert np.array_equal(encoder.packets(0, 4000), np.concatenate(pieces))


@pytest.mark.parametrize("edition", [1, 2])
def test_a_block_beyond_the_caches_is_encoded_as_its_narrow_columns_are(edition):
    [code] = block_codes("erasure", 1000, edition=edition)
    message = np.random.default_rng(0).integers(256, size=(990, 16384), dtype=np.uint8)
    packets = Encoder(code, message, 16384).packets(0, 300)
    for columns in slice(16), slice(-16, None):
        narrow = Encoder(code, message[:, columns].copy(), 16).packets(0, 300)
        assert np.array_equal(packets[:, columns], narrow)
