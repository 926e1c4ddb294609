import galois
import numpy as np
import pytest

from ncmad.channel.field import field_of, is_field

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
