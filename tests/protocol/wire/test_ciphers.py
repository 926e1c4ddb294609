from concurrent.futures import ThreadPoolExecutor
from ctypes import CDLL
from importlib import metadata

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ncmad.protocol.wire import ciphers
from ncmad.protocol.wire._aead import CryptographyGcm, IntelGcm

KEY = bytes(range(32))


@pytest.fixture(params=ciphers.LOADERS)
def library(request):
    return ciphers.load(request.param) or pytest.skip(f"{request.param} is not installed")


@pytest.fixture
def reloaded():
    ciphers.load.cache_clear()
    yield
    ciphers.load.cache_clear()


def random_rows(count, width):
    return np.random.default_rng([count, width]).integers(0, 256, (count, width), np.uint8)


def sealed(rows):
    """By the oracle."""
    cipher = AESGCM(KEY)
    made = (row[:16] + cipher.encrypt(row[4:16], row[16:-16], row[:16]) for row in map(bytes, rows))
    return np.array([np.frombuffer(row, np.uint8) for row in made])


def test_datagrams_are_the_oracles_at_awkward_lengths(library):
    cipher = library(KEY)
    for length in [*range(1, 300), *range(760, 780), 1288, 1536, 8191, 65475]:
        plain = random_rows(1 + length % 19, length + 32)
        rows = plain.copy()
        cipher.close(rows)
        assert np.array_equal(rows, sealed(plain))
        assert cipher.open(rows) == [] and np.array_equal(rows[:, :-16], plain[:, :-16])


def test_a_wrong_bit_in_any_byte_blanks_that_datagram_alone(library):
    plain, places = random_rows(2 * 301 - 1, 301), np.arange(301)
    rows = sealed(plain)
    rows[2 * places, places] ^= (1 << places % 8).astype(np.uint8)
    assert library(KEY).open(rows) == list(2 * places)
    assert np.array_equal(rows[1::2, :-16], plain[1::2, :-16]) and not rows[::2, 16:-16].any()


def test_another_key_opens_nothing(library):
    assert library(KEY[::-1]).open(sealed(random_rows(3, 99))) == [0, 1, 2]


@pytest.mark.parametrize("width", [2, 31, 32, 70_000])
def test_a_datagram_of_an_impossible_size_is_neither_opened_nor_sealed(library, width):
    assert library(KEY).open(random_rows(2, width)) == [0, 1]
    with pytest.raises(ValueError, match=f"cannot encrypt a datagram of {width} bytes"):
        library(KEY).close(random_rows(2, width))


def test_a_short_key_is_refused(library):
    with pytest.raises(ValueError, match="32 bytes, not 16"):
        library(KEY[:16])


def test_threads_that_share_a_seal_get_the_right_bytes_or_an_error(library):
    cipher, plain = library(KEY), random_rows(500, 1320)
    expected = sealed(plain)

    def attempt(rows):
        try:
            cipher.close(rows)
        except RuntimeError:
            return np.array_equal(rows, plain)
        return np.array_equal(rows, expected)

    with ThreadPoolExecutor(2) as pool:
        assert all(pool.map(attempt, [plain.copy() for _ in range(20)]))


def test_intels_library_is_used_where_it_is_installed():
    if not list(metadata.distributions(name="ipp-crypto")):
        pytest.skip("ipp-crypto is not installed")
    assert isinstance(ciphers.cipher_for(KEY, b"", b""), IntelGcm)


@pytest.mark.parametrize("path", ["/no/such/library.so", "libm.so.6"])
def test_a_missing_or_unfit_library_is_passed_over(path, reloaded, monkeypatch):
    monkeypatch.setattr(ciphers, "CDLL", lambda _: CDLL(path))
    assert isinstance(ciphers.cipher_for(KEY, b"", b""), CryptographyGcm)
