import os

import pytest

from ncmad.daemon.feeds import files
from ncmad.daemon.feeds.files import gather
from ncmad.errors import InputError
from support.processes import random_file


def gathered(*paths):
    passed = {}
    entries = gather(list(map(str, paths)), "stdin", passed.__setitem__)
    return sorted(entry.name for entry in entries), passed


def test_trouble_inside_a_folder_stays_with_its_entry(tmp_path, forbidden, monkeypatch):
    for name in (
        "good",
        "private",
        "shut/f",
        "bad\nname",
        "bad\tfolder/f",
        "gone",
        "left/f",
        "z/f",
    ):
        random_file(tmp_path / "d" / name, 1)
    (tmp_path / "d/private").chmod(0)
    (tmp_path / "d/shut").chmod(0)
    (tmp_path / "d/loop").symlink_to("loop")
    is_plain = files.is_plain

    def vanishing(child):
        if child.name in (b"gone", b"left"):
            os.rename(child.path, tmp_path / child.name.decode())
            return True
        return is_plain(child)

    monkeypatch.setattr(files, "is_plain", vanishing)
    names, passed = gathered(tmp_path / "d")
    (tmp_path / "d/shut").chmod(0o700)
    assert names == [b"d/good", b"d/z/f"]
    assert all("control character" in passed.pop(n) for n in (b"d/bad\nname", b"d/bad\tfolder"))
    assert passed == {
        **dict.fromkeys([b"d/private", b"d/shut"], "cannot read it: Permission denied"),
        **dict.fromkeys([b"d/gone", b"d/left"], "cannot read it: No such file or directory"),
    }


def test_a_named_path_that_is_unreadable(tmp_path, forbidden):
    good, private = random_file(tmp_path / "good", 1), random_file(tmp_path / "private", 1)
    private.chmod(0)
    assert gathered(private, good) == ([b"good"], {b"private": "cannot read it: Permission denied"})
    with pytest.raises(InputError, match=r"private: .*Permission denied"):
        gathered(private)


@pytest.mark.parametrize(
    ("path", "told"),
    [
        ("missing", "missing: No such file"),
        ("loop", "loop: Too many levels"),
        ("/", "no name to arrive under"),
        ("/dev/null", "not a file, a folder or a pipe"),
        ("good", "both arrive as good"),
    ],
)
def test_a_mistake_in_the_paths_stops_everything(tmp_path, path, told):
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(InputError, match=told):
        gathered(random_file(tmp_path / "good", 1), tmp_path / path)


def test_a_deleted_current_folder(tmp_path, monkeypatch):
    good = random_file(tmp_path / "good", 1)
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    (tmp_path / "here").rmdir()
    assert gathered(good) == ([b"good"], {})
    with pytest.raises(InputError, match="cannot find the current folder"):
        gathered(".")
