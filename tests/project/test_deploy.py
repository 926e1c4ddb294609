"""deploy/: the units as systemd reads them and as they run, and the namespace testbed."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from string import Template

import pytest

from ncmad.daemon.keys import read_key
from ncmad.errors import InputError
from support.processes import ROOT, TIMEOUT, arrived, eventually, ncmad, random_file
from support.sampling import in_soak

UNITS = sorted((ROOT / "deploy").glob("*.service"))
PROGRAMS = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
NOBODY = 65534
GF3 = 'sources = ["A", "B"]\nfield = 3\n[outcomes]\n"A" = 0.3\n"B" = 0.3\n"A+2*B" = 0.4\n'


def run(*command):
    settings = {"capture_output": True, "text": True, "timeout": TIMEOUT}
    return subprocess.run(list(map(str, command)), env=os.environ | PROGRAMS, **settings)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.stem)
def test_systemd_accepts_the_unit_and_finds_it_hardened(unit):
    verdict = run("systemd-analyze", "verify", unit)
    assert verdict.returncode == 0 and "ncmad" not in verdict.stderr, verdict.stderr
    rating = run("systemd-analyze", "security", "--offline=true", unit).stdout
    assert float(re.search(r"exposure level for \S+: ([\d.]+)", rating)[1]) <= 2.5


def with_free_ports(text):
    with ExitStack() as stack:
        for address in set(re.findall(r"127\.0\.0\.1:\d+", text)):
            kind = socket.SOCK_STREAM if ":94" in address else socket.SOCK_DGRAM
            (probe := stack.enter_context(socket.socket(type=kind))).bind(("127.0.0.1", 0))
            text = text.replace(f'"{address}"', f'"127.0.0.1:{probe.getsockname()[1]}"')
    return text


def start_unit(daemons, root, name, instance=""):
    """Does for the unit's command what systemd would, with `root` in place of /."""
    text = (ROOT / f"deploy/ncmad-{name}.service").read_text().replace("%i", instance)
    settings = dict(re.findall(r"^(\w+)=(.*)$", text.replace("/etc/", f"{root}/etc/"), re.M))
    state = root / "var" / settings.get("StateDirectory", "none")
    state.mkdir(parents=True)
    credential, origin = settings["LoadCredential"].split(":")
    shutil.copy(origin, root / credential)
    drop = []
    if not os.geteuid():
        for path in (state, root / credential):
            os.chown(path, NOBODY, NOBODY)
        # It may still read, because root's Python may live in root's home.
        drop = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
        drop += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
        if run(*drop, "true").returncode:
            pytest.skip("cannot become an unprivileged user here")
    places = {"STATE_DIRECTORY": state, "CREDENTIALS_DIRECTORY": root}
    command = Template(settings["ExecStart"]).substitute(places).split()
    return daemons.spawn([*drop, *command], PROGRAMS | {"HOME": "/nonexistent"}, cwd="/"), state


@pytest.mark.parametrize("channel", [None, in_soak(GF3)], ids=["binary", "ternary"])
def test_the_units_commands_run_unprivileged_with_the_example_configuration(daemons, channel):
    with tempfile.TemporaryDirectory() as folder:
        (root := Path(folder)).chmod(0o755)
        (etc := root / "etc/ncmad").mkdir(parents=True)
        config = with_free_ports((ROOT / "deploy/ncmad.toml").read_text())
        if channel:
            (etc / "ternary.toml").write_text(channel)
            config = config.replace('"lc3-03"', '"ternary.toml"')
        (etc / "ncmad.toml").write_text(config)
        ncmad("keygen", etc / "key")
        (sink, out), (phy, _) = (start_unit(daemons, root, name) for name in ("sink", "phy"))
        processes = [daemons.listening(sink), daemons.listening(phy)]
        for name in "AB":
            source, outbox = start_unit(daemons, root, "source@", name)
            path = random_file(outbox / f"{name}.bin", 300_000)
            eventually(lambda n=name, p=path, s=source: arrived(out, n, p) or s.poll() is not None)
            assert arrived(out, name, path), source.log()
            processes.append(source)
        for process in reversed(processes):
            process.terminate()
            assert process.wait(TIMEOUT) == 0


def can_make_a_lan():
    script = "ip link add type veth && ip link add type bridge && nft add table inet t"
    return (
        not os.geteuid()
        and shutil.which("unshare")
        and not run("unshare", "-nm", "sh", "-c", script).returncode
    )


@pytest.mark.skipif(not can_make_a_lan(), reason="needs root, network namespaces and nftables")
def test_the_testbed_delivers_through_loss_and_cleans_up():
    before = run("ip", "netns").stdout
    done = run(ROOT / "deploy/testbed.sh", "--loss", 10, "--timeout", 60)
    assert done.returncode == 0, done.stderr
    lost = re.search(r"3 sources delivered identical data; the LAN lost (\d+)", done.stdout)
    assert int(lost[1]) > 1000 and run("ip", "netns").stdout == before


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.stem)
def test_a_missing_key_is_named_and_ends_the_restarts(unit, tmp_path):
    settings = dict(re.findall(r"^(\w+)=(.*)$", unit.read_text(), re.M))
    name, _, fallback = settings["SetCredential"].partition(":")
    (tmp_path / name).write_text(fallback)
    origin = settings["LoadCredential"].removeprefix(f"{name}:")
    with pytest.raises(InputError, match=f"{origin}: the key file is missing"):
        read_key(tmp_path / name)
    assert settings["RestartPreventExitStatus"] == "2"
    assert settings["SyslogIdentifier"].startswith(unit.stem.rstrip("@"))


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_the_units_allow_the_calls_that_the_daemons_make():
    listing = run("systemd-analyze", "syscall-filter").stdout
    groups = dict(re.findall(r"^(@\S+)\n((?: .*\n)+)", listing, re.M))

    def calls(name):
        members = re.findall(r"^ +([@\w-]+)$", groups.get(name, ""), re.M)
        return {name}.union(*map(calls, members))

    needed = "inotify_init1 inotify_add_watch syncfs linkat renameat2 prlimit64 timerfd_create"
    for unit in UNITS:
        allowed, denied = re.findall(r"^SystemCallFilter=~?(.*)$", unit.read_text(), re.M)
        assert set(needed.split()) <= calls(allowed) - calls(denied)
