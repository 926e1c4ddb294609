import numpy as np
import pytest

from ncmad.protocol.wire.protection import protection_for
from support.kernels import EVERY_KERNEL
from support.specification import crc32c


def random_rows(count, width):
    return np.random.default_rng([count, width]).integers(0, 256, (count, width), np.uint8)


@pytest.mark.parametrize("kernel", EVERY_KERNEL)
def test_checksums_are_the_specifications_at_awkward_lengths(kernel, monkeypatch):
    monkeypatch.setenv("NCMAD_KERNEL", kernel)
    checksum = protection_for(None, b"")
    for length in [*range(20), *range(120, 200), 1300, 1303, 16411]:
        framed = random_rows(1 + length % 9, length + 6)
        before, rows = framed.copy(), framed[:, 1:-1]
        checksum.close(rows)
        for row in before:
            row[-5:-1] = list(crc32c(row[1:-5].tobytes()).to_bytes(4))
        assert np.array_equal(framed, before) and checksum.open(rows) == []


@pytest.mark.parametrize("kernel", EVERY_KERNEL)
def test_a_checksum_finds_a_wrong_bit_in_any_byte(kernel, monkeypatch):
    monkeypatch.setenv("NCMAD_KERNEL", kernel)
    checksum, rows, places = protection_for(None, b""), random_rows(3 * 301, 301), np.arange(301)
    checksum.close(rows)
    rows[3 * places, places] ^= (1 << places % 8).astype(np.uint8)
    assert checksum.open(rows) == list(3 * places)
