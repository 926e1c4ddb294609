"""Real TUN devices, in network namespaces of the tests' own."""

import os
import re
import shutil
import subprocess
import sys
from string import Template

import pytest

from ncmad.cli.main import parse
from ncmad.errors import InputError
from support import releases
from support.processes import NCMAD, ROOT, TIMEOUT, eventually, ncmad

NOBODY = 65534
# It may still read, because root's Python may live in root's home.
AS_NOBODY = [
    "setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups",
    "--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search",
]  # fmt: skip
# As udev makes it; containers often have it for root alone.
CLONE_DEVICE = "mount -t tmpfs none /dev/net && mknod -m 666 /dev/net/tun c 10 200"
SINK = "sink", "--listen=10.78.0.1:7400", "--insecure", "--tun=ncmad0", "--route=A=10.77.0.2"
PHY = "phy", "--listen=10.78.0.1:7401", "--insecure", "--sink=10.78.0.1:7400", "--channel=lc2-04"
SOURCE = "source", "--id=A", "--phy=10.78.0.1:7401"
ECHO = """
import socket
server = socket.create_server(("10.77.0.1", 7007))
print(flush=True)
peer = server.accept()[0]
while data := peer.recv(65536):
    peer.sendall(data)
"""
BEACON = """
import socket, time
for _ in range(1000):
    socket.socket(type=socket.SOCK_DGRAM).sendto(b"", ("10.77.0.1", 9))
    time.sleep(0.05)
"""
TALK = """
import random, socket, sys
peer = socket.create_connection(("10.77.0.1", 7007), 60)
for line in sys.stdin:
    peer.sendall(data := random.Random(line).randbytes(50_000))
    print(peer.makefile("rb").read(len(data)) == data, flush=True)
"""


def has_devices():
    script = f"{CLONE_DEVICE} && ip tuntap add mode tun && ip link add type veth"
    command = ["unshare", "-nm", "sh", "-c", f"{script} && {' '.join(AS_NOBODY)} true"]
    has_tools = not os.geteuid() and all(map(shutil.which, ("unshare", "nsenter", "ping")))
    return has_tools and not subprocess.run(command, capture_output=True).returncode


needs_devices = pytest.mark.skipif(not has_devices(), reason="needs root, namespaces and TUN")


class Host:
    """A network namespace, which lasts as long as the test."""

    def __init__(self, daemons):
        script = f"{CLONE_DEVICE} && ip link set lo up && echo && exec sleep {TIMEOUT * 2}"
        holder = daemons.spawn(["unshare", "-nm", "sh", "-c", script])
        assert holder.stdout.readline(), holder.log()
        self.daemons, self.pid = daemons, holder.pid
        self._enter = ["nsenter", f"--target={holder.pid}", "--net", "--mount", "--wd=/"]

    def run(self, script):
        command = [*self._enter, "sh", "-ec", script]
        return subprocess.run(command, check=True, capture_output=True, timeout=TIMEOUT).stdout

    def spawn(self, *command, **settings):
        return self.daemons.spawn([*self._enter, *AS_NOBODY, *command], **settings)

    def start(self, *words, **settings):
        return self.spawn(*NCMAD, *words, **settings)

    def make_device(self, address):
        """With the commands of deploy/'s unit."""
        unit = (ROOT / "deploy/tun/ncmad-tun.service").read_text()
        script = "\n".join(re.findall("^ExecStart=(.*)", unit, re.M))
        self.run(Template(script).substitute(ADDRESS=address).replace("r ncmad", f"r {NOBODY}"))

    def failure(self, process, status):
        assert process.wait(TIMEOUT) == status, process.log()
        return process.log()


@needs_devices
def test_without_privileges_tcp_survives_a_restart_of_each_daemon(daemons):
    near, far = Host(daemons), Host(daemons)
    far.run(f"ip link add eth0 up type veth peer eth0 netns {near.pid}")
    for host, number in ((far, 1), (near, 2)):
        host.make_device(f"10.77.0.{number}/24")
        host.run(f"ip address add 10.78.0.{number}/24 dev eth0; ip link set eth0 up")
    starters = {
        "phy": lambda: far.start(*PHY, "--slot-time=1ms"),
        "sink": lambda: far.start(*SINK),
        "source": lambda: near.start(*SOURCE, "--tun=ncmad0"),
    }
    running = {name: start() for name, start in starters.items()}
    assert far.spawn(sys.executable, "-Sc", ECHO).stdout.readline()
    near.run("ping -c 1 -w 60 10.77.0.1")
    talk = near.spawn(sys.executable, "-Sc", TALK, stdin=subprocess.PIPE)
    with talk.stdin:
        for name in (None, *starters):
            if name:
                running[name].terminate()
                assert running[name].wait(TIMEOUT) == 0
            print(name, file=talk.stdin, flush=True)
            if name:
                running[name] = starters[name]()
            assert talk.stdout.readline() == "True\n", talk.log()
    near.run("ip link delete ncmad0")
    assert "cannot read device ncmad0: it was deleted" in near.failure(running["source"], 1)


@needs_devices
@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("true", f"can run `ip tuntap add dev t mode tun user {NOBODY}`"),
        ("ip tuntap add t mode tun user 1", "device t: it belongs to another user or group"),
        ("ip tuntap add t mode tap", "device t: it is not a TUN device"),
        ("chmod 600 /dev/net/tun", "/dev/net/tun: Permission denied; it should have mode 0666"),
        (f"ip tuntap add t mode tun user {NOBODY}; ip link set dev t mtu 999", "MTU of 999, and"),
    ],
    ids=["missing", "foreign", "tap", "closed", "mtu"],
)  # fmt: skip
def test_a_device_that_cannot_be_used_is_explained(daemons, script, cause):
    (host := Host(daemons)).run(script)
    assert cause in host.failure(host.start("sink", "--listen=0", "--tun=t", "--route=A=::/0"), 2)


@needs_devices
@releases.needed
@pytest.mark.parametrize("release", [releases.FIRST, releases.SECOND])
@pytest.mark.parametrize("old", ["phy", "sink"])
def test_a_released_peer_is_named_as_too_old(daemons, old, release):
    (host := Host(daemons)).make_device("10.77.0.2/24")
    host.run("ip address add 10.78.0.1/32 dev lo")
    versions = {"phy": {}, "sink": {}, old: releases.variables(release)}
    host.start(*SINK[:3], "--out=/dev/net/out", env=versions["sink"])
    host.start(*PHY, env=versions["phy"])
    said = host.failure(host.start(*SOURCE, "--tun=ncmad0"), 1)
    assert f"the {old} is too old to carry IP; upgrade it" in said


@needs_devices
def test_a_source_advises_against_an_mtu_that_delays_other_flows(daemons):
    (host := Host(daemons)).make_device("10.77.0.2/24")
    host.run("ip address add 10.78.0.1/32 dev lo; ip link set ncmad0 mtu 60000")
    host.run(f"ip tuntap add idle0 mode tun user {NOBODY}")
    sink = host.start(*SINK, "--tun=idle0")
    host.start(*PHY, "--slot-time=1ms")
    source = host.start(*SOURCE, "--tun=ncmad0")
    host.spawn(sys.executable, "-Sc", BEACON)
    eventually(lambda: "MTU of 60000, so one packet takes several blocks" in source.log())
    eventually(lambda: "the TUN device did not take them" in sink.log())
    assert "device idle0 is down; run `ip link set dev idle0 up`" in sink.log()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--tun=" + "x" * 16], "not a device's name"),
        (["--tun=tun%d"], "not a device's name"),
        (["--route=A=10.0.0.2/24"], "write 10.0.0.0/24 for the network, or 10.0.0.2 for the one"),
        (["--route=A=10.0.0.256"], "not an IP prefix"),
        (["--route=A=fe80::1%eth0"], "not an IP prefix"),
    ],
)
def test_a_bad_name_or_prefix_is_refused(words, cause):
    with pytest.raises(InputError, match=cause):
        parse(["sink", "--listen=0", *words])


def test_a_device_needs_a_route():
    assert "--tun needs a --route" in ncmad("sink", "--listen=0", "--tun=t", status=2)


def test_routes_in_a_configuration_file(tmp_path):
    text = '[sink]\ntun = "t"\nroute = { A = ["10.0.0.2", "fd00::/64"], B = "10.0.1.0/24" }'
    (path := tmp_path / "c.toml").write_text(text)
    args = parse(["sink", "--listen=0", f"--config={path}"])[1]
    routes = [f"{name}={prefix}" for name, prefix in args.route]
    assert (args.tun, routes) == ("t", ["A=10.0.0.2/32", "A=fd00::/64", "B=10.0.1.0/24"])


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
@pytest.mark.parametrize(("role", "unit"), [("sink", "ncmad-sink"), ("source", "ncmad-source@")])
def test_a_unit_with_its_drop_in_stays_hardened_and_may_open_the_device(tmp_path, role, unit):
    for path in (ROOT / f"deploy/{unit}.service", ROOT / "deploy/tun/ncmad-tun.service"):
        shutil.copy(path, tmp_path)
    (folder := tmp_path / f"{unit}.service.d").mkdir()
    shutil.copy(drop_in := ROOT / f"deploy/tun/{role}.conf", folder)
    verdict, rating = (
        subprocess.run(
            ["systemd-analyze", *verb, folder.with_suffix("")], capture_output=True, text=True
        )
        for verb in (["verify"], ["security", "--offline=true"])
    )
    assert verdict.returncode == 0 and "ncmad" not in verdict.stderr, verdict.stderr
    assert "/dev/net/tun:rw" in rating.stdout
    assert float(re.search(r"exposure level for \S+: ([\d.]+)", rating.stdout)[1]) <= 2.5
    command = re.findall("^ExecStart=/usr/bin/env ncmad (.+)", drop_in.read_text(), re.M)[0]
    words = command.replace("/etc/ncmad", str(ROOT / "deploy")).replace("%i", "A").split()
    assert parse(words)[1].tun == "ncmad0"
