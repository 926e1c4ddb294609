"""A testbed that carries IP between namespaces, for as long as one command runs."""

import json
import math
import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ncmad.channel.file import understood
from ncmad.channel.model import Channel
from ncmad.daemon.fifos import descriptor_of
from ncmad.daemon.observers.record import header
from ncmad.daemon.waiting import Stopwatch
from ncmad.errors import RunError
from ncmad.measure.children import START_SECONDS, Child, Children
from ncmad.measure.live import delays_file, record_file
from ncmad.measure.live_run import LiveRun
from ncmad.measure.real_time import flags, start_sink_and_phy
from ncmad.measure.records import Line, RecordedRun
from ncmad.namespaces import FOR_STATUS, SCRATCH
from ncmad.namespaces.isolation import isolated
from ncmad.namespaces.network import DEVICE, Network
from ncmad.protocol.source.producer import DROPS_OF_TRAFFIC

# As in deploy/ncmad.toml.
_SINK_METRICS = "127.0.0.1:9400"
_PHY_METRICS = "127.0.0.1:9401"
_FIRST_SOURCE_METRICS_PORT = 9410
# A source is ready once its first block has crossed the channel. Only a fade outlasts all these.
_READY_SECONDS = 5.0
_READY_SLOTS = 200
_READY_LINK_DELAYS = 40
_DELAY_DECIMALS = 4  # of seconds, as they are shown; counting them so bounds a long run's memory


@dataclass
class Carried:
    """One source's IP packets that crossed the channel."""

    bytes: int = 0
    drops: int = 0
    delays: Counter[float] = field(default_factory=Counter)
    _delay_sum: float = 0
    _first: float = math.inf
    _last: float = 0

    def take(self, line: Line) -> None:
        if line["event"] == "stored":
            self.bytes += line["bytes"]
        elif line["event"] == "delivered":
            delays = line.get("delays", [])
            self.delays.update(round(delay, _DELAY_DECIMALS) for delay in delays)
            self._delay_sum += sum(delays)
            self._first = min(self._first, line["t"] - max(delays, default=0))
            self._last = line["t"]
        elif line["event"] == "totals" and "drops" in line:
            self.drops = sum(line["drops"].get(reason, 0) for reason in DROPS_OF_TRAFFIC)

    @property
    def packets(self) -> int:
        return self.delays.total()

    @property
    def seconds(self) -> float:
        """From the first packet's arrival until the last was acknowledged."""
        return self._last - self._first

    @property
    def mean_delay(self) -> float:
        return self._delay_sum / self.packets

    def delay_percentile(self, percent: float) -> float:
        delays, counts = list(self.delays), list(self.delays.values())
        return float(np.percentile(delays, percent, weights=counts, method="inverted_cdf"))


class Testbed:
    """Checks the options and the machine. `carried` is complete once `running` has ended."""

    def __init__(self, run: LiveRun, warn: Callable[[str], None]) -> None:
        self._run, self._warn = run, warn
        self._channel: Channel = run.checked_channel()
        self.network = Network(self._channel.sources, warn)
        self.carried = {name: Carried() for name in self._channel.sources}
        self._sources: list[Child] = []
        for text in understood(self._channel):
            warn(text)

    def _share_trace_file(self) -> list[int]:
        """To the phy, /dev/fd/63 is another file."""
        if not (path := self._run.record_trace) or (own := descriptor_of(path)) is None:
            return []
        self._run = replace(self._run, record_trace=Path(f"/dev/fd/{(shared := os.dup(own))}"))
        return [shared]

    @contextmanager
    def running(self) -> Iterator[Callable[[Callable[[], bool]], None]]:
        """Gives a function that follows the daemons until its argument says to stop."""
        run, record, shared = self._run, RecordedRun("shell"), self._share_trace_file()
        with record_file(run.record) as write, delays_file(run.delays, record):

            def take(line: Line) -> None:
                write(line)
                if line["event"] == "stored":
                    self.carried[line["source"]].take(line)
                elif line["daemon"].startswith("source "):
                    self.carried[line["daemon"].removeprefix("source ")].take(line)
                    if run.delays and line["event"] in ("header", "delivered"):
                        record.daemons[line["daemon"]].take(line)

            take(header("shell", {"channel_name": run.channel_name}))
            daemons = Children(take, self._warn, sched_batch=False, apart=True, shared=shared)
            with isolated(), closing(daemons):
                self._start(daemons)
                yield lambda done: self._follow(daemons, done)

    def _start(self, daemons: Children) -> None:
        run, network = self._run, self.network
        network.make_devices()
        network.name_hosts()
        routes = [f"--route={h.name}={a}" for h in network.sources for a in network.addresses(h)]
        phy = start_sink_and_phy(
            daemons, run, self._channel, SCRATCH,
            [f"--tun={DEVICE}", *routes, f"--metrics={_SINK_METRICS}"],
            [f"--metrics={_PHY_METRICS}"],
        )  # fmt: skip
        metrics = [_SINK_METRICS, _PHY_METRICS]
        for port, host in enumerate(network.sources, _FIRST_SOURCE_METRICS_PORT):
            metrics.append(f"127.0.0.1:{port}")
            words = ["source", f"--id={host.name}", f"--phy={phy}", f"--tun={host.first_device}"]
            words += [f"--metrics={metrics[-1]}", *flags(run, "key")]
            self._sources.append(daemons.start(f"source {host.name}", words))
        addresses = {host.name: host.ipv4 for host in network.sources}
        FOR_STATUS.write_text(json.dumps({"metrics": metrics, "addresses": addresses}))
        self._follow(daemons, lambda: all(s.has_started for s in self._sources), START_SECONDS)
        network.move_devices()
        self._await_sources(daemons)

    def _await_sources(self, daemons: Children) -> None:
        run, sources, waited = self._run, self._sources, Stopwatch()
        limit = _READY_SECONDS + _READY_SLOTS * run.slot_time + _READY_LINK_DELAYS * run.link_delay
        self._follow(daemons, lambda: all(s.is_ready for s in sources) or waited.read() > limit)
        for name in (source.name for source in sources if not source.is_ready):
            self._warn(f"nothing of {name} has crossed the channel yet; going on without waiting")

    def _follow(self, daemons: Children, done: Callable[[], bool], limit: float = math.inf) -> None:
        daemons.wait(lambda: any(each.ended for each in self._sources) or done(), limit)
        if stopped := [each.name for each in self._sources if each.ended]:
            raise RunError(f"{stopped[0]}: stopped unexpectedly")
