from pathlib import Path

import pytest

from ncmad import InputError, load_channel, load_code
from ncmad.channel.file import builtin_names, default_channel

FILE = 'sources = ["A", "B"]\nfield = 4\n[outcomes]\n"A" = 0.25\n"A+3*B, B" = 0.75\n'


def test_builtin_channels():
    assert sum(name.startswith(("lc2-", "lc3-")) for name in builtin_names()) == 15
    for count in range(1, 17):
        assert len(load_channel(default_channel(count)).sources) == count


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_files_as_people_type_them(tmp_path, encoding):
    text = 'Sources = [" A", "B "]\nFIELD = "4"\n[Outcomes]\n" a" = "25 %"\n"a + 3 * b,B" = "3/4"\n'
    (tmp_path / "g").write_bytes(text.replace("\n", " \r\n").encode(encoding))
    assert load_channel(tmp_path / "g").outcomes == {"A": 0.25, "A+3*B, B": 0.75}
    text = '{"Degrees ": {"b": {" 3": "100%"},\r\n " a": {"1": "1/4", "2": 0.75}}}'
    (tmp_path / "c").write_bytes(text.encode(encoding))
    assert load_code(tmp_path / "c", "AB").degrees == {"A": {1: 0.25, 2: 0.75}, "B": {3: 1}}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("field", "feild", "unknown key 'feild'"),
        ('"A" =', '"C" =', "outcome 'C': unknown source 'C'"),
        ("0.25", "-0.25", "outcome 'A': probability -0.25 is negative"),
        ("0.25", "nan", "outcome 'A': nan is not a number"),
        ("0.25", "true", "outcome 'A': True is not a number"),
        ("0.25", '"1/0"', "not a number"),
        ("0.25", "0.15", 'sum to 0.9, not 1; add "none" = 0.1'),
        (", B", ", 2*A+B", "columns are linearly dependent"),
        ("3*B", "4*B", r"coefficient 4 is outside GF\(4\)"),
        ("3*B", "A", "source A appears twice"),
        ("3*B", "", "not a term"),
        ("= 4", "= 6", "field 6 is not a prime power"),
        ('"B"]', '"a"]', "repeat a name"),
        ('"B"]', '"../x"]', "source name"),
        ("[outcomes]", "[outcomes", "not valid TOML"),
        ('"A" =', "A+B =", r'line 4.*A\+B needs quotes: "A\+B" = 0.25'),
        ("0.25", "1/4", "1/4 needs quotes"),
        ("0.25", "0,25", "write 0,25 as 0.25"),
        ('"A", "B"', "A, B", "names need quotes"),
        ('"A" =', "“A” =", "straight quotes"),
    ],
)
def test_a_bad_channel_file_names_the_entry_and_cause(tmp_path, old, new, cause):
    (tmp_path / "g.toml").write_text(FILE.replace(old, new))
    with pytest.raises(InputError, match=rf"g\.toml: .*{cause}"):
        load_channel(tmp_path / "g.toml")


@pytest.mark.parametrize("name", ["lc2-99", Path("."), "x" * 5000, None, 3, "\0"])
def test_a_missing_channel_is_an_input_error(name):
    with pytest.raises(InputError):
        load_channel(name)
