"""Ordinary trouble ends in one line and the right status, or does not end a service at all."""

import os
import resource
import signal
import socket
import subprocess
import sys

import pytest

from ncmad.cli.main import main
from support.processes import NCMAD, TIMEOUT, arrived, eventually, ncmad, random_file


@pytest.fixture
def silent():
    """The address of a port of ours, at which nothing answers."""
    with socket.socket(type=socket.SOCK_DGRAM) as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.mark.parametrize(
    ("script", "status", "told"),
    [
        ('"$@" channel list >&-', 1, "standard output: Bad file descriptor"),
        ('"$@" channel list >/dev/full', 1, "standard output: No space left on device"),
        ('"$@" run - <&-', 2, "-: standard input is closed"),
        ('"$@" nonsense 2>/dev/full', 2, ""),
        ('mkdir d; cd d; rmdir ../d; "$@" report r', 1, "the current folder has been deleted"),
    ],
)
def test_broken_surroundings(tmp_path, script, status, told):
    command = ["sh", "-c", script, "sh", *NCMAD]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=TIMEOUT)
    assert (done.returncode, done.stderr) == (status, told and f"ncmad: {told}\n")


@pytest.mark.parametrize(
    "line",
    [
        "channel show . ", "channel fit .", "channel show lc2-04 --out .", "report .", "keygen .",
        "run --record .", "run --code .", "sink --config .", "sweep --channel lc2-04 --out .",
        "channel show \udcff", "analyze --channel lc2-04 --code \udcff",
    ],
)  # fmt: skip
def test_a_folder_or_a_strange_name_for_a_file(tmp_path, monkeypatch, capsys, line):
    monkeypatch.chdir(tmp_path)
    assert main(line.split()) == 2
    [told] = capsys.readouterr().err.splitlines()
    assert told.startswith("ncmad: ") and ("." if "." in line else "\\udcff") in told


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_while_spooling(daemons, silent, number):
    source = daemons.source("A", silent, "-", stdin=subprocess.PIPE)
    source.stdin.write("x" * 2**21)  # more than a pipe holds, so the source is reading
    source.stdin.flush()
    source.send_signal(number)
    assert daemons.result(source, 1) == {"ok": False, "error": "interrupted"}


def test_a_sink_outlasts_a_held_port_and_closed_pipes(daemons, tmp_path):
    def few_files():
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (200, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
        )

    with socket.socket(type=socket.SOCK_DGRAM) as held:
        held.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{held.getsockname()[1]}"
        command = [*NCMAD, "sink", "--listen", address, "--out", daemons.out]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        sink = subprocess.Popen(command, preexec_fn=few_files, **pipes)
        sink.stdout.close()
        told = sink.stderr.readline()
        sink.stderr.close()
    try:
        assert b"Address already in use; still trying" in told
        soft, hard = resource.prlimit(sink.pid, resource.RLIMIT_NOFILE)
        assert soft == min(hard, 65536)
        source = daemons.source(
            "A", daemons.phy(address).address, path := random_file(tmp_path / "a", 9)
        )
        assert daemons.result(source)["ok"] and arrived(daemons.out, "A", path)
        sink.send_signal(signal.SIGHUP)
        assert sink.wait(TIMEOUT) == 0
    finally:
        sink.kill()
        sink.wait()


def test_stopping_a_watcher_is_no_success_while_a_named_path_is_unsent(daemons, tmp_path, silent):
    (watched := tmp_path / "w").mkdir()
    source = daemons.source("A", silent, random_file(tmp_path / "a", 1), "--watch", watched)
    eventually(lambda: "still trying" in source.log())
    source.terminate()
    assert "before everything was stored" in daemons.result(source, 1)["error"]


def test_a_source_imports_no_other_role():
    script = "import sys, ncmad.cli.source; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-P", "-c", script], text=True)
    for name in ("protocol.sink", "protocol.phy", "channel.file", "prometheus", "feeds.watch"):
        assert name not in loaded


def test_run_names_a_refused_file_once_and_lets_the_other_source_finish(tmp_path):
    random_file(tmp_path / "out/A/clash", 5)
    paths = random_file(tmp_path / "clash", 6), random_file(tmp_path / "other", 1_000_000)
    told = ncmad("run", *paths, "--out", tmp_path / "out", "--slot-time=1ms", status=1)
    assert len([line for line in told.splitlines() if "clash" in line]) == 1
    assert arrived(tmp_path / "out", "B", paths[1])


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_run_names_the_records_that_it_cannot_write():
    told = ncmad("run", "--size=1kB", "--record=/dev/full", "--record-trace=/dev/full", status=1)
    assert told.count("phy: cannot write /dev/full: No space left on device") == 1
    assert told.endswith("ncmad: cannot write /dev/full: No space left on device\n")


def test_every_troubled_file_is_named_once_by_each_side_that_knows(daemons, tmp_path):
    for number in range(60):
        random_file(daemons.out / f"A/d/{number}.bin", 5)
        random_file(tmp_path / f"d/{number}.bin", 6)
        (tmp_path / f"d/{number}.link").symlink_to("nowhere")
    sink = daemons.sink()
    source = daemons.source("A", daemons.phy(sink.address).address, tmp_path / "d")
    assert "59 more" in daemons.result(source, 1)["error"]
    *lines, _summary = source.log().splitlines()
    for log, ending in (sink.log(), "bin"), ("".join(lines), "bin"), (source.log(), "link"):
        assert [log.count(f"d/{number}.{ending}") for number in range(60)] == [1] * 60


def test_a_watcher_gives_up_for_good_on_a_later_versions_state(tmp_path, silent):
    (tmp_path / ".ncmad-a.sent").write_text('{"version": 2}\n')
    told = ncmad("source", "--id=A", "--phy", silent, "--watch", tmp_path, status=2)
    assert ".ncmad-a.sent was written by a later version" in told
