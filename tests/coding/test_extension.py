import numpy as np
import pytest

from ncmad.channel.field import field_of
from ncmad.coding._rows import Arithmetic
from ncmad.coding.extension import extension_of
from ncmad.coding.program import Program
from support import oracles
from support.kernels import EVERY_KERNEL


@pytest.mark.parametrize("kernel", EVERY_KERNEL)
@pytest.mark.parametrize("order", [2, 4, 16])
def test_every_product_agrees_with_galois(order, kernel):
    elements, every = oracles.check_elements(order), np.arange(256, dtype=np.uint8)
    assert len(set(elements.tolist())) == 256
    products = np.empty((256, 256), np.uint8)
    program = Program.product(every, every[:, None], np.zeros(1))
    Arithmetic(extension_of(order), kernel).run(program, every[None], products, False)
    assert np.array_equal(elements[products], elements[:, None] * elements)


@pytest.mark.parametrize("order", [2, 4, 16])
def test_the_channels_elements_scale_a_byte_as_they_did(order):
    assert np.array_equal(extension_of(order).scale[:order], field_of(order).scale[:order])
