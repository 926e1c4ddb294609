import galois
import numpy as np
import pytest

from ncmad import BlockCode, Encoder, InputError
from ncmad.channel.field import field_of, is_field
from ncmad.coding import buffers
from ncmad.coding._dense import Eliminator
from ncmad.coding._rows import Arithmetic, kernels
from ncmad.coding.block import degree_weights
from ncmad.coding.program import Program, arithmetic
from support import oracles

ORDERS = [order for order in range(2, 257) if galois.is_prime_power(order)]


def test_the_fields_are_the_prime_powers():
    assert [order for order in range(300) if is_field(order)] == ORDERS


@pytest.mark.parametrize("order", ORDERS)
def test_tables_agree_with_galois(order):
    reference, field = galois.GF(order, compile="python-calculate"), field_of(order)
    a, b = np.random.default_rng(order).integers(1, order, (2, 150))
    assert np.array_equal(field.add[a, b], reference(a) + reference(b))
    assert np.array_equal(field.multiply[a, b], reference(a) * reference(b))
    assert np.array_equal(field.negate[a], -reference(a))
    assert np.array_equal(field.invert[a], reference(a) ** -1)


def symbols_of(packets, order):
    if order not in (2, 4, 16):
        return oracles.gf(order)(packets)
    shifts = np.arange(0, 8, order.bit_length() - 1)
    return oracles.gf(order)((packets[:, :, None] >> shifts).reshape(len(packets), -1) % order)


@pytest.mark.parametrize("kernel", kernels())
@pytest.mark.parametrize("order", [2, 3, 4, 8, 16, 251, 256])
@pytest.mark.parametrize("in_strips", [False, True])
def test_kernels_agree_with_galois_at_awkward_lengths(kernel, order, in_strips):
    rng = np.random.default_rng(order)
    runner = Arithmetic(field_of(order), kernel)
    for width in (1, 15, 16, 33, 63, 64, 129, 255, 257, 512, 1345):
        table = rng.integers(256 if field_of(order).bits == 8 else order, size=(4, width + 1))
        table = table.astype(np.uint8)[:, 1:]
        matrix = rng.integers(order, size=(9, 4)).astype(np.uint8)
        matrix[0], matrix[1, 0] = 0, 1
        out = np.full((9, width + 2), 7, np.uint8)
        runner.run(
            Program.product(np.arange(9), matrix, np.arange(4)), table, out[:, 1:-1], in_strips
        )
        terms = oracles.gf(order)(matrix)[:, :, None] * symbols_of(table, order)
        assert np.array_equal(symbols_of(out[:, 1:-1], order), terms.sum(axis=1))
        assert (out[:, [0, -1]] == 7).all()


@pytest.mark.parametrize(("target", "term"), [(2, 0), (-1, 0), (0, 2), (0, -1)])
def test_a_program_cannot_leave_its_table(target, term):
    with pytest.raises(IndexError):
        program = Program.of(np.array([target]), np.array([0, 1]), np.array([term]))
        program.run(2, np.zeros((2, 8), np.uint8))


@pytest.mark.parametrize("order", [3, 256])
def test_elimination_accepts_exactly_the_rank_raising_rows(order):
    eliminator = Eliminator(arithmetic(order), 12)
    rng = np.random.default_rng(order)
    rows = np.zeros((25, eliminator.width), np.uint8)
    rows[:, :12] = rng.integers(order, size=(25, 12)) * (rng.random((25, 12)) < 0.2)
    ranks = [oracles.rank(rows[:count, :12], order) for count in range(26)]
    assert eliminator.add(rows).tolist() == (np.diff(ranks) > 0).tolist()


@pytest.mark.parametrize("order", [2, 5])
def test_coded_packets_follow_the_specification(order):
    code = BlockCode(20, ((1, 3), (2, 9), (7, 4), (500, 1)), 2**63 + 5, order, 6, 4, 7)
    encoder = Encoder(code, bytes(range(70)), 16)
    inputs = symbols_of(encoder._inputs, order)
    for check in oracles.checks(code):
        assert not inputs[check].sum(axis=0).any()
    first = 2**32 - 41
    for number, packet in enumerate(symbols_of(encoder.packets(first, 40), order), first):
        assert np.array_equal(packet, inputs[oracles.coded_neighbours(code, number)].sum(axis=0))


def test_a_long_tail_of_degrees_keeps_its_mean():
    soliton = {1: 0.01} | {d: 0.99 / (d * (d - 1)) for d in range(2, 5000)}
    degrees, weights = np.transpose(degree_weights(soliton))
    assert len(degrees) <= 256
    mean = sum(degree * share for degree, share in soliton.items())
    assert np.average(degrees, weights=weights) == pytest.approx(mean, rel=0.02)


def test_an_oversized_message_is_refused():
    with pytest.raises(InputError, match="33 bytes, but 2 packets hold 32"):
        Encoder(BlockCode(2, ((1, 1),), 0), bytes(33), 16)


def test_a_buffer_is_reused_only_after_its_last_view_dies():
    view = buffers.table(100, 1280)[3:, 5:]
    address = view.ctypes.data
    assert buffers.table(100, 1280)[3:, 5:].ctypes.data != address
    del view
    assert buffers.table(100, 1280)[3:, 5:].ctypes.data == address
