"""`ncmad shell`, in real namespaces."""

import csv
import json
import os
import pty
import re
import select
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from ncmad.cli.commands import COMMANDS
from ncmad.cli.main import parse
from ncmad.errors import InputError, RunError
from ncmad.measure.records import group_runs, parse_record
from ncmad.namespaces.network import Network
from support.processes import NCMAD, ROOT, TIMEOUT, eventually, is_running, ncmad, random_file

SHELL = [*NCMAD, "shell", "--slot-time=1ms"]
SOURCES = int(os.environ.get("NCMAD_SHELL_SOURCES", 2))

# Serves the folder over IPv4 and IPv6. Each source's host then fetches from it, and posts to it.
CLIENT = """
import http.client, sys
for host in "sink", "[fd77::1]":
    for request in ("GET", "/file"), ("POST", "/", open("file", "rb").read()):
        connection = http.client.HTTPConnection(f"{host}:80")
        connection.request(*request)
        sys.stdout.buffer.write(connection.getresponse().read())
"""
SERVER = f"""
import http.server, os, socket, subprocess, sys, threading
class Handler(http.server.SimpleHTTPRequestHandler):
    def do_POST(self):
        with open(f"posted-{{self.client_address[0]}}", "wb") as file:
            file.write(self.rfile.read(int(self.headers["Content-Length"])))
        self.send_response(200)
        self.end_headers()
    def log_message(self, *_):
        pass
class Server(http.server.HTTPServer):
    address_family = socket.AF_INET6
threading.Thread(target=Server(("::", 80), Handler).serve_forever, daemon=True).start()
for name in sys.argv[1:]:
    with open(f"fetched-{{name}}", "wb") as file:
        on_source = ["ip", "netns", "exec", name, sys.executable]
        subprocess.run([*on_source, "-c", {CLIENT!r}], stdout=file, check=True)
    print(name, socket.gethostbyname(name), flush=True)
subprocess.run([*on_source, "-m", "ncmad", "status", "--json"], check=True)
sys.exit(7)
"""


def as_user(tun_mode="666"):
    return (
        [] if os.geteuid() else [sys.executable, ROOT / "tests/support/ordinary_user.py", tun_mode]
    )


def require_namespaces(before, folder):
    environment = os.environ | {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"}
    script = "ip tuntap add t mode tun && mount -t sysfs sysfs /sys && test -d /proc/sys/net/ipv6"
    words = [*before, "env", "unshare", "-rmnpf", "--mount-proc", "sh", "-c", script]
    done = subprocess.run(words, capture_output=True, text=True, cwd=folder, env=environment)
    if done.returncode:
        pytest.skip(f"needs namespaces, iproute2, a TUN device and IPv6: {done.stderr[-200:]}")


def write_channel(folder, names):
    outcomes = "".join(f'"{name}" = "1/{len(names)}"\n' for name in names)
    text = f"sources = {json.dumps(names, ensure_ascii=False)}\n[outcomes]\n{outcomes}"
    (path := folder / "channel.toml").write_text(text, encoding="utf-8")
    return f"--channel={path}"


@pytest.fixture
def one_source(tmp_path):
    require_namespaces([], tmp_path)
    return [*SHELL, write_channel(tmp_path, ["A"])]


def descendants(pid):
    listing = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [each for child in listing for each in (child, *descendants(child))]


def traces_on_the_host():
    made = "/run/ncmad-shell", "/run/netns/sink", "/sys/class/net/ncmad0"
    changed = "/etc/hosts", "/etc/nsswitch.conf", "/proc/sys/net/ipv4/ip_forward"
    return [*map(os.path.exists, made), *(Path(path).read_text() for path in changed)]


@pytest.mark.parametrize("user", ["root", "ordinary"])
def test_a_file_crosses_over_http(tmp_path, user):
    if user == "root" and os.geteuid():
        pytest.skip("needs root")
    before = as_user() if user == "ordinary" else []
    require_namespaces(before, tmp_path)
    names = ["küche_2.a-b", *(f"s{n}" for n in range(SOURCES - 1))][: 1 if before else None]
    data, host = random_file(tmp_path / "file", 60_000).read_bytes(), traces_on_the_host()
    options = write_channel(tmp_path, names), "--record=record", "--delays=delays"
    done = subprocess.run(
        [*before, *SHELL, *options, "--", sys.executable, "-c", SERVER, *names],
        cwd=tmp_path, capture_output=True, text=True, timeout=TIMEOUT,
    )  # fmt: skip
    assert done.returncode == 7, done.stderr
    assert traces_on_the_host() == host
    *resolved, status = done.stdout.splitlines()
    _, run = group_runs([("record", parse_record(2 * (tmp_path / "record").read_text()))])
    rows = list(csv.DictReader((tmp_path / "delays").read_text().splitlines()))
    for number, name in enumerate(names, 2):
        assert (tmp_path / f"fetched-{name}").read_bytes() == 2 * data
        for address in f"::ffff:10.77.0.{number}", f"fd77::{number}":
            assert (tmp_path / f"posted-{address}").read_bytes() == data
        assert resolved[number - 2] == f"{name} 10.77.0.{number}"
        source = json.loads(status)["sources"][name]
        assert (source["address"], source["connected"]) == (f"10.77.0.{number}", True)
        [summary] = [
            line.split() for line in done.stderr.splitlines() if line.startswith(f"{name} ")
        ]
        delays = [float(row["delay"]) for row in rows if row["source"] == name]
        at_sink = run.at_sink("stored", name)
        assert int(summary[1]) == len(delays) == sum(line["count"] for line in at_sink)
        carried = sum(line["bytes"] for line in at_sink)
        assert summary[2:4] == [f"{carried / 1000:.1f}", "kB"] and carried > 2 * len(data)
        assert float(summary[8]) == pytest.approx(1000 * sum(delays) / len(delays), abs=0.06)
    assert (tmp_path / "record").stat().st_uid == (65534 if before else os.geteuid())


@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_nothing_outlives_it(daemons, one_source, number, status):
    host, script = (
        traces_on_the_host(),
        "setsid ip netns exec A sleep 999 & echo up; exec sleep 999",
    )
    process = daemons.spawn([*one_source, "--", "sh", "-c", script])
    assert process.stdout.readline() == "up\n"
    started = descendants(process.pid)
    assert len(started) == 6  # the first process, 3 daemons, 2 sleeps
    process.send_signal(number)
    assert process.wait(TIMEOUT) == status
    eventually(lambda: not any(map(is_running, started)))
    assert traces_on_the_host() == host
    assert ("throughput" in process.log()) == (number == signal.SIGINT)


class Terminal:
    def __init__(self, words, environment):
        self.pid, self._end = pty.fork()
        if not self.pid:
            os.execvpe(words[0], words, os.environ | environment)
        self._seen = ""

    def answers(self, keys, pattern):
        os.write(self._end, keys.encode())
        deadline = time.monotonic() + TIMEOUT
        while not (found := re.search(pattern, self._seen)):
            assert select.select([self._end], [], [], deadline - time.monotonic())[0], self._seen
            self._seen += os.read(self._end, 4096).decode()
        self._seen = self._seen[found.end() :]
        return found

    def close(self):
        os.close(self._end)
        os.waitpid(self.pid, 0)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_an_interactive_shell_has_job_control(one_source):
    terminal = Terminal(["sh", "-i"], {"SHELL": "/bin/sh", "PS1": "outside> ", "TERM": "xterm"})
    try:
        terminal.answers(f"PS1='in''side> ' {shlex.join(one_source)}\n", r"(?s)10.77.0.2.*inside> ")
        terminal.answers("sh -c 'echo $((6 * 7)); exec sleep 999'\n", "42")
        terminal.answers("\x1a", "(?s)Stopped.*inside> ")
        terminal.answers("kill -STOP $$\n", "(?s)Stopped.*outside> ")
        terminal.answers("fg\n", "inside> ")
        terminal.answers("kill -KILL %1; wait\n", "inside> ")
        terminal.answers(f"{shlex.join(NCMAD)} status\n", "(?s)10.77.0.2 +0 bit/s.*10.77.0.2 ")
        terminal.answers("\x03", "inside> ")
        terminal.answers("exit 5\n", "(?s)throughput.*outside> ")
        assert terminal.answers("echo status $?\n", r"status (\d+)")[1] == "5"
    finally:
        terminal.close()


def test_a_source_in_a_fade_does_not_keep_the_command_from_starting(one_source, tmp_path):
    (channel := tmp_path / "faded.toml").write_text(
        'sources = ["A"]\n[outcomes]\nnone = 1\nA = 1e-9'
    )
    script = "import sys, ncmad.measure.shell as s, ncmad.cli.main as m; s._READY_SECONDS = 0; \
sys.exit(m.main())"
    words = [
        sys.executable,
        "-c",
        script,
        "shell",
        "--slot-time=1ms",
        f"--channel={channel}",
        "absent",
    ]
    done = subprocess.run(words, capture_output=True, text=True, timeout=TIMEOUT)
    assert "nothing of source A has crossed the channel yet" in done.stderr
    assert "cannot run absent: No such file" in done.stderr and done.returncode == 127


def test_it_names_a_tun_device_that_it_may_not_open(tmp_path):
    if os.geteuid():
        pytest.skip("needs root, to make such a device")
    require_namespaces(as_user(), tmp_path)
    done = subprocess.run([*as_user("600"), *SHELL], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "chmod 666 /dev/net/tun" in done.stderr


def test_it_names_the_setting_that_forbids_user_namespaces(one_source):
    # The limit is that of a user namespace of our own, where the command then has no capabilities.
    script = 'echo 0 > /proc/sys/user/max_user_namespaces && exec setpriv --bounding-set=-all "$@"'
    words = ["unshare", "-r", "sh", "-c", script, "sh", *one_source, "true"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 1
    assert re.search("needs user namespaces.*user.max_user_namespaces is 0", done.stderr)


def test_it_names_iproute2(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    with pytest.raises(RunError, match="needs the program ip: install iproute2"):
        Network(["A"], pytest.fail)


def test_names_that_cannot_be_a_hosts():
    with pytest.raises(InputError, match="a source named Sink would hide"):
        Network(["A", "Sink"], pytest.fail)
    with pytest.raises(pytest.fail.Exception, match=r"name 7 as an address; use 10\.77\.0\.3"):
        Network(["A", "7"], pytest.fail)


def test_the_commands_words_and_output_are_its_own():
    words = ["iperf3", "--json", "-k", "--", "", "--channel"]
    assert parse(["shell", "-k", "8", "--", *words])[1].command == words
    assert "standard output is the command's" in ncmad("shell", "--record=-", status=2)
    assert set(COMMANDS["shell"].options[1:]) <= set(COMMANDS["run"].options)
