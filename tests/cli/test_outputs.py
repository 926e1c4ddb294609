"""An output holds its own bytes and no others, even if it is standard output."""

import json
import subprocess

import pytest

from support.commands import command
from support.processes import NCMAD, TIMEOUT, eventually, ncmad


@pytest.mark.parametrize("name", ["-", "/dev/stdout"])
def test_a_pipe_to_standard_output_holds_only_the_stream(daemons, name):
    sink = daemons.start("sink", "--listen", 0, "--pipe", f"A={name}")
    eventually(lambda: "listening on" in sink.log() and sink.log().endswith("\n"))
    phy = daemons.phy(sink.log().partition("listening on")[2].split()[0])
    source = daemons.source("A", phy.address, "--stream", stdin=subprocess.PIPE)
    source.stdin.write("only this")
    assert daemons.result(source)["bytes"] == 9
    sink.terminate()
    assert sink.communicate(timeout=TIMEOUT)[0] == "only this"


def test_a_record_on_standard_output_is_only_json(tmp_path):
    lines = ncmad("run", "--size", 1000, "--virtual-time", "--record", "-", cwd=tmp_path)
    assert [json.loads(line) for line in lines.splitlines()][-1]["event"] == "result"


def test_the_trace_of_a_run_reaches_its_standard_output(tmp_path):
    trace = ncmad("run", "--size", 1000, "--record-trace", "/dev/stdout", cwd=tmp_path)
    assert "slot" in trace and "efficiency" not in trace
    (tmp_path / "trace.csv").write_text(trace)
    command("channel", "fit", "trace.csv", cwd=tmp_path)


@pytest.mark.parametrize(
    ("words", "error"),
    [
        ("run --record - --json", "--record and --json both write to standard output"),
        ("run --record x --record-trace ./x", "--record and --record-trace name one file"),
        ("sink --listen 0 --pipe A=- --record /dev/fd/1", "--record and --pipe A name one file"),
        ("sink --listen 0 --pipe A=/dev/stderr", "the log would mix with it"),
        ("sweep --channel lc2-04 --out /dev/fd/1", "a sweep reads its file back"),
    ],
)
def test_outputs_that_would_mix_are_refused(tmp_path, words, error):
    assert error in ncmad(*words.split(), status=2, cwd=tmp_path)


def test_a_pipe_that_the_log_is_redirected_into_is_refused():
    words = [*NCMAD, "sink", "--listen", "0", "--pipe", "A=-"]
    done = subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=TIMEOUT)
    assert done.returncode == 2 and b"redirect standard error" in done.stdout
