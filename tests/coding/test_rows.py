import numpy as np
import pytest

from ncmad.channel.field import field_of
from ncmad.coding._rows import Arithmetic
from ncmad.coding.program import Program
from support import oracles
from support.kernels import EVERY_KERNEL
from support.sampling import each_value_once


@pytest.mark.parametrize("kernel", EVERY_KERNEL)
@pytest.mark.parametrize("order", [2, 3, 4, 8, 16, 251, 256])
@pytest.mark.parametrize("in_strips", [False, True])
@each_value_once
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
        terms = oracles.gf(order)(matrix)[:, :, None] * oracles.symbols_of(table, order)
        assert np.array_equal(oracles.symbols_of(out[:, 1:-1], order), terms.sum(axis=1))
        assert (out[:, [0, -1]] == 7).all()


@pytest.mark.parametrize("kernel", EVERY_KERNEL)
@pytest.mark.parametrize("order", [2, 16, 256])
@pytest.mark.parametrize("in_strips", [False, True])
def test_a_long_sum_may_replace_one_of_its_rows(kernel, order, in_strips):
    rng = np.random.default_rng(order)
    runner = Arithmetic(field_of(order), kernel)
    for terms, width in (15, 256), (16, 256), (40, 600), (300, 1345):
        table = rng.integers(256, size=(terms, width)).astype(np.uint8)
        factors = rng.integers(1, order, size=(1, terms)).astype(np.uint8)
        scaled = oracles.gf(order)(factors.T) * oracles.symbols_of(table, order)
        runner.run(
            Program.product(np.array([3]), factors, np.arange(terms)), table, table, in_strips
        )
        assert np.array_equal(oracles.symbols_of(table[3:4], order)[0], scaled.sum(axis=0))


@pytest.mark.parametrize(("target", "term"), [(2, 0), (-1, 0), (0, 2), (0, -1)])
def test_a_program_cannot_leave_its_table(target, term):
    with pytest.raises(IndexError):
        program = Program.of(np.array([target]), np.array([0, 1]), np.array([term]))
        program.run(2, np.zeros((2, 8), np.uint8))
