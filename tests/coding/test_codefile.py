import pytest

from ncmad import InputError, load_code

CODE = '{"degrees": {"A": {"1": 0.25, "2": 0.75},\n "B": {"3": 1}}}\n'


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("degrees", "degree", "unknown key 'degree'"),
        ('"B"', '"C"', "unknown source 'C'"),
        ('"B"', '"a"', "given twice"),
        ('"2"', '"1"', "given twice"),
        ('"2"', '"0"', "degrees.A: degree '0'"),
        ("0.75", "-0.75", "degrees.A: degree '2': probability -0.75 is negative"),
        ("0.75", "0.5", "degrees.A: probabilities sum to 0.75"),
        (',\n "B": {"3": 1}', "", "no entry for source B"),
        ("}}}", '}}, "version": 2}', "version"),
        ("}}}", '}}, "eta": {"A": 1}}', "eta.A"),
        ("}}}", "},}}", "no comma before a closing bracket"),
        ("}}}", "}}", "not valid JSON"),
    ],
)
def test_a_bad_code_file_names_the_entry_and_cause(tmp_path, old, new, cause):
    (tmp_path / "c.json").write_text(CODE.replace(old, new))
    with pytest.raises(InputError, match=rf"c\.json: .*{cause}"):
        load_code(tmp_path / "c.json", "AB")
