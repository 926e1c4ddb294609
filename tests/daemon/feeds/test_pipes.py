import io
import os
import select
import sys
import tempfile
from types import SimpleNamespace

import pytest

from ncmad.daemon.feeds.files import PipedEntry, gather
from ncmad.errors import InputError, RunError


def content(entry):
    with entry.open(0) as reader:
        return reader.read()


@pytest.mark.parametrize("buffering", [0, -1])
def test_a_pause_in_nonblocking_input_is_not_its_end(monkeypatch, buffering):
    reading, writing = os.pipe()
    os.set_blocking(reading, False)
    later = [b"second", b"first "]

    def write_more(_timeout):
        os.write(writing, later.pop()) if later else os.close(writing)

    waiting = SimpleNamespace(register=lambda *_: None, poll=write_more)
    monkeypatch.setattr(select, "poll", lambda: waiting)
    with open(reading, "rb", buffering) as pipe:
        entry = PipedEntry(b"log", pipe)
    assert (entry.size, content(entry)) == (12, b"first second")


def test_process_substitution_is_not_consumed_before_a_mistake_is_found(tmp_path):
    reading, writing = os.pipe()
    os.write(writing, b"piped")
    os.close(writing)
    with pytest.raises(InputError, match="missing: No such file"):
        gather([f"/dev/fd/{reading}", str(tmp_path / "missing")], "stdin", print)
    [entry] = gather([f"/dev/fd/{reading}"], "stdin", print)
    os.close(reading)
    assert content(entry) == b"piped"


def test_closed_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", None)
    with pytest.raises(InputError, match="standard input is closed"):
        gather(["-"], "stdin", print)


def test_a_read_error_is_not_blamed_on_the_spool(tmp_path):
    with (
        open(os.open(tmp_path / "f", os.O_WRONLY | os.O_CREAT), "rb") as pipe,
        pytest.raises(RunError, match="cannot read the input for log: Bad file descriptor"),
    ):
        PipedEntry(b"log", pipe)


@pytest.mark.parametrize("size", [1, 100_000])
def test_a_full_temporary_folder_is_named(monkeypatch, tmp_path, size):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda dir: open("/dev/full", "wb"))  # noqa: SIM115
    with pytest.raises(RunError, match=f"cannot spool log in {tmp_path}: No space left"):
        PipedEntry(b"log", io.BytesIO(bytes(size)))


def test_an_unusable_temporary_folder_is_not_replaced_in_silence(monkeypatch, tmp_path):
    monkeypatch.setenv("TMPDIR", str(tmp_path / "missing"))
    with pytest.raises(RunError, match="missing: No such file"):
        PipedEntry(b"log", io.BytesIO(b"data"))
