"""A LAN of network namespaces, with a cable from the phy's host to each other host. Needs root."""

import filecmp
import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from table import NCMAD

_numbers = itertools.count()
TIMEOUT = 120


def _on_input(table, rule):
    return f"table inet {table} {{ chain in {{ type filter hook input priority 0; {rule}; }}; }}"


def losing(share):
    """For nftables."""
    rule = f"meta l4proto udp numgen random mod 1000 < {round(1000 * share)} drop"
    return _on_input("loss", rule)


class Lan(ExitStack):
    def __init__(self, folder, sources="AB"):
        super().__init__()
        tools = ("ip", "tc", "nft", "iperf3", "ping", "ethtool")
        if os.geteuid() or not all(map(shutil.which, tools)):
            packages = "iproute2 nftables iperf3 iputils-ping ethtool"
            sys.exit(f"this part needs root, and: apt install {packages}")
        self._name, self.hosts = f"ncmad-{os.getpid()}-{next(_numbers)}", ["sink", *sources]
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(dir=folder)))

    def __enter__(self):
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            for host in ("phy", *self.hosts):
                subprocess.run(["ip", "netns", "add", f"{self._name}-{host}"], check=True)
                self.callback(subprocess.run, ["ip", "netns", "delete", f"{self._name}-{host}"])
            for host in self.hosts:
                ends = f"name to-{host} type veth peer to-phy netns {self._name}-{host}"
                self.run("phy", f"ip link add {ends}")
                for here, there in (("phy", host), (host, "phy")):
                    self.run(here, f"ip address add {self.address(here, there)}/24 dev to-{there}")
                    self.run(here, f"ip link set to-{there} up")
            on_failure.pop_all()
        return self

    def address(self, host, seen_from):
        cable = self.hosts.index(seen_from if host == "phy" else host)
        return f"10.74.{cable}.{1 + (host == 'phy')}"

    def _on(self, host, words):
        words = words.split() if isinstance(words, str) else words
        return ["ip", "netns", "exec", f"{self._name}-{host}", *map(str, words)]

    def run(self, host, words):
        return subprocess.run(
            self._on(host, words), capture_output=True, text=True, check=True, timeout=TIMEOUT
        )

    def start(self, host, words, **settings):
        """A process that ends with the LAN."""
        command = self._on(host, words)
        process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **settings)
        self.enter_context(process)
        self.callback(process.terminate)
        return process

    def lose(self, share):
        """On every cable, in both directions."""
        for host in ("phy", *self.hosts) if share else ():
            self.run(host, ["nft", losing(share)])

    def narrow(self, sender, receiver, megabits, queue):
        """`queue` is in bytes. The bucket holds two packets, or 0.2 ms."""
        shape = f"rate {megabits}mbit burst {max(3100, round(megabits * 25))} limit {round(queue)}"
        self.run(sender, f"tc qdisc replace dev to-{receiver} root tbf {shape}")

    def police(self, sender, receiver, megabits):
        """A bucket of one second, and no queue. It judges each packet, so nothing is offloaded."""
        self.run(sender, f"ethtool -K to-{receiver} tso off gso off tx-udp-segmentation off")
        rule = f"iif to-{sender} limit rate over {round(megabits / 8e-6)} bytes/second drop"
        self.run(receiver, ["nft", _on_input("policer", rule)])

    def tcp(self, sender, receiver, seconds, control):
        """Goodput in bytes a second, as the receiver counts it."""
        server = self.start(
            receiver, "iperf3 --server --one-off --forceflush", stderr=subprocess.DEVNULL
        )
        server.stdout.readline()
        client = f"iperf3 --json -c {self.address(receiver, sender)} -t {seconds} -C {control}"
        result = json.loads(self.run(sender, client).stdout)
        return result["end"]["sum_received"]["bits_per_second"] / 8


class Transfer:
    """One file from each source. `sink_flags` and `phy_flags` are lists, `settings` variables."""

    def __init__(self, lan, paths, channel, sink_flags=(), phy_flags=(), **settings):
        self._lan, self._paths = lan, dict(zip(lan.hosts[1:], paths, strict=False))
        self._environment = os.environ | settings
        sink = f"{lan.address('sink', 'phy')}:7400"
        self._sink = self._start(
            "sink", "sink", "--insecure", f"--listen={sink}", f"--out={lan.folder}/out",
            f"--expect={len(paths)}", *sink_flags,
        )  # fmt: skip
        phy = self._start(
            "phy", "phy", "--insecure", "--listen=0.0.0.0:7401", f"--sink={sink}",
            f"--channel={channel}", *phy_flags,
        )  # fmt: skip
        self._sink.stdout.readline(), phy.stdout.readline()
        self._sources = {
            name: self._start(
                name, "source", f"--id={name}", f"--phy={lan.address('phy', name)}:7401", path
            )
            for name, path in self._paths.items()
        }

    def _start(self, host, *words):
        words = [*NCMAD, *words, f"--record={self._lan.folder}/{host}.jsonl"]
        return self._lan.start(host, words, env=self._environment, stderr=subprocess.DEVNULL)

    def arrived(self):
        """The bytes that have reached the sink's host."""
        table = Path(f"/proc/{self._sink.pid}/net/dev").read_text()
        return int(table.split("to-phy:")[1].split()[0])

    def sent(self):
        """The bytes that the sources' hosts have sent, lost or not."""
        counter = "cat /sys/class/net/to-phy/statistics/tx_bytes"
        return sum(int(self._lan.run(name, counter).stdout) for name in self._paths)

    def under_way(self):
        deadline = time.monotonic() + TIMEOUT
        while self.arrived() < 100_000 and time.monotonic() < deadline:
            time.sleep(0.01)
        return self

    def events(self, host, kind):
        lines = (self._lan.folder / f"{host}.jsonl").read_text().split("\n")[:-1]
        return [event for event in map(json.loads, lines) if event["event"] == kind]

    def goodput(self, names=None):
        """In bytes a second, from the first slot until these sources' files are stored."""
        paths = {name: self._paths[name] for name in names or self._paths}
        for name, path in paths.items():
            assert self._sources[name].wait(TIMEOUT) == 0
            assert filecmp.cmp(path, self._lan.folder / "out" / name / path.name, shallow=False)
        self._sink.terminate()
        self._sink.wait()
        end = max(each["t"] for each in self.events("sink", "stored") if each["source"] in paths)
        seconds = end - self.events("sink", "start")[0]["t"]
        return sum(path.stat().st_size for path in paths.values()) / seconds


@contextmanager
def narrowed(folder, hop, megabits, queue, sources="A"):
    with Lan(folder, sources) as lan:
        lan.narrow(*hop, megabits, queue)
        yield lan
