import pytest

from ncmad import InputError
from ncmad.parsing import parse_duration, parse_size


def test_units():
    assert [parse_duration(text) for text in ("250us", "1 MS", "30", "2m")] == [
        25e-5,
        1e-3,
        30,
        120,
    ]
    assert [parse_size(text) for text in ("15", "64kB", "1.5MiB")] == [15, 64000, 3 << 19]
    for text in ("-1", "1 day", "", "nan"):
        with pytest.raises(InputError):
            parse_duration(text)
