"""The field of edition 2's dense checks.

A payload byte of GF(2), GF(4) or GF(16) packs several symbols. Read as the coefficients of a
polynomial, they are one element of GF(256), and the channel's elements are its constants: they keep
their numbers, and scale a byte as they did. So one set of tables serves the channel and the checks.
"""

from functools import cache

import numpy as np

from ncmad.channel.field import Field, field_of

# x to the power of a byte's symbols, as a byte. Each modulus makes x primitive.
_OVERFLOW = {2: 0x1D, 4: 0x1B, 16: 0x19}


@cache
def extension_of(order: int) -> Field:
    """GF(256) built over GF(order) where bytes allow it, and otherwise GF(order) itself."""
    if order not in _OVERFLOW:
        return field_of(order)
    bits, carried = order.bit_length() - 1, field_of(order).scale[:, _OVERFLOW[order]].tolist()
    powers = [1]
    while len(powers) < 255:
        top, rest = divmod(powers[-1] << bits, 256)
        powers.append(rest ^ carried[top])
    return Field(256, np.array(powers, np.uint8))
