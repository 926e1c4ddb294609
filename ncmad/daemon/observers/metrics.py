"""Prometheus metrics. docs/metrics.md lists them."""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, make_wsgi_app
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector

from ncmad import __version__
from ncmad.daemon.address import Address
from ncmad.daemon.host import Observer
from ncmad.errors import InputError
from ncmad.limits import MAX_METRIC_SOURCES
from ncmad.protocol.events import (
    BlockDecoded,
    Delivered,
    Event,
    Failed,
    Refused,
    SourceEvent,
    Stored,
)
from ncmad.protocol.machine import Machine

_COUNTERS = {
    "slots": "Slots that the channel has run.",
    "idle_slots": "Slots of the clock that passed unused while the sink had work.",
    "slow_link_slots": "Idle slots that passed while a link was too slow for the clock.",
    "outputs": "Output packets.",
    "packets_asked": "Coded packets that were wanted for a slot.",
    "packets_missing": "Coded packets that did not come in time for their slot.",
    "packets_sent": "Coded packets sent.",
    "marked": "IP packets that CoDel marked with ECN in place of a drop.",
    "returned": "IP packets on the way back from the sink.",
    "returned_bytes": "Bytes of the IP packets on the way back from the sink.",
    "bad_blocks": "Blocks that failed their hash.",
    "decode_seconds": "Processor time in the decoder; for short blocks, elapsed time.",
}
_GAUGES = {
    "sources": "Sources connected.",
    "slot_seconds": "The length of a slot, or 0 without a clock.",
    "open_generations": "The most blocks that any source has open.",
    "queued": "Files and messages that are not yet stored.",
    "queued_bytes": "Bytes of the IP packets in the source's queue.",
}
_BY_SOURCE = (
    (CounterMetricFamily, "slots", "Slots in which the source sent."),
    (CounterMetricFamily, "bytes", "Bytes of the source's blocks that the sink has decoded."),
    (CounterMetricFamily, "packets_lost", "Coded packets lost on their way to the phy."),
    (GaugeMetricFamily, "queued_bytes", "Bytes of the source's stream that are not yet decoded."),
)
_DELAY_BUCKETS = [0.001 * 2**power for power in range(18)]


def _source_metrics(by_source: dict[str, dict[str, Any]]) -> Iterator[Metric]:
    """The phy's, with every source that its channel names."""
    for family, key, text in _BY_SOURCE:
        metric = family(f"ncmad_source_{key}", text, labels=["source"])
        for name, totals in by_source.items():
            if key in totals:
                metric.add_metric([name], totals[key])
        yield metric
    connected = GaugeMetricFamily(
        "ncmad_source_connected", "Whether the source is connected.", labels=["source", "address"]
    )
    delay = SummaryMetricFamily(
        "ncmad_source_delay_seconds", "From a block's announcement until it is decoded.",
        labels=["source"],
    )  # fmt: skip
    waiting = GaugeMetricFamily(
        "ncmad_source_waiting_seconds", "Its wait for a block to be decoded.", labels=["source"]
    )
    for name, totals in by_source.items():
        connected.add_metric([name, totals["address"]], bool(totals["address"]))
        if "blocks" in totals:
            delay.add_metric([name], totals["blocks"], totals["delay"])
            since = totals["waiting_since"]
            waiting.add_metric([name], 0 if since is None else time.monotonic() - since)
    yield from (connected, delay, waiting)


def _identity(machine: Machine) -> Metric:
    labels = {
        "daemon": type(machine).__name__.lower(),
        "source": getattr(machine, "name", ""),
        "version": __version__,
    }
    metric = GaugeMetricFamily("ncmad_info", "Which daemon this is.", labels=list(labels))
    metric.add_metric(list(labels.values()), 1)
    return metric


class _Totals(Collector):
    def __init__(self, machine: Machine) -> None:
        self._machine = machine

    def collect(self) -> Iterator[Metric]:
        totals = self._machine.totals()
        yield _identity(self._machine)
        if "by_source" in totals:
            yield from _source_metrics(totals["by_source"])
        for names, family in ((_COUNTERS, CounterMetricFamily), (_GAUGES, GaugeMetricFamily)):
            for name in names.keys() & totals.keys():
                yield family(f"ncmad_{name}", names[name], totals[name])
        for name, text, label, counts in (
            ("drops", "Datagrams dropped.", "reason", dict(self._machine.drops)),
            ("batches", "Batches, by the rank of their matrix.", "rank", totals.get("ranks", {})),
        ):
            metric = CounterMetricFamily(f"ncmad_{name}", text, labels=[label])
            for value, count in counts.items():
                metric.add_metric([value], count)
            yield metric


class _Handler(WSGIRequestHandler):
    timeout = 2

    def log_message(self, format: str, *args: Any) -> None:
        pass


class _Server(WSGIServer):
    """Serves one scrape at a time, so that clients cannot make threads pile up."""

    stopping: threading.Event

    def server_bind(self) -> None:
        # The base class looks up the host's name, which takes seconds where there is no DNS.
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.socket.bind(self.server_address)
        self.server_name, self.server_port = self.socket.getsockname()[:2]
        self.setup_environ()

    def get_request(self) -> tuple[socket.socket, Any]:
        try:
            return self.socket.accept()
        except OSError:
            self.stopping.wait(0.1)  # without descriptors, the waiting client would make it spin
            raise

    def handle_error(self, request: Any, client_address: Any) -> None:
        pass


class Metrics(Observer):
    def __init__(self, machine: Machine, address: Address) -> None:
        registry = CollectorRegistry()
        registry.register(_Totals(machine))
        ProcessCollector(registry=registry)
        common: dict[str, Any] = {"labelnames": ["source"], "registry": registry}
        self._bytes = Counter("ncmad_bytes", "Bytes verified and stored.", **common)
        self._files = Counter("ncmad_files", "Files and messages verified and stored.", **common)
        self._failures = Counter("ncmad_failures", "Files or sources refused.", **common)
        self._delay = Histogram(
            "ncmad_delay_seconds", "Delay of a block at the sink, or of a file at a source.",
            buckets=_DELAY_BUCKETS, **common,
        )  # fmt: skip
        self._sources: set[str] = set()
        _Server.address_family, resolved = address.resolve()[0]
        try:
            server = _Server(resolved, _Handler)
        except OSError as error:
            raise InputError(f"cannot serve metrics on {address}: {error.strerror}") from None
        server.set_app(make_wsgi_app(registry))
        self.address = Address(server.server_name, server.server_port)
        self._server, server.stopping = server, threading.Event()
        self._thread = threading.Thread(target=self._serve, name="metrics", daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        while not self._server.stopping.is_set():
            self._server.handle_request()

    def stop(self) -> None:
        """For a process that lives on. It blocks until a scrape in progress ends."""
        self._server.stopping.set()
        with suppress(OSError):
            self._server.socket.shutdown(socket.SHUT_RDWR)  # wakes the thread
        self._thread.join()
        self._server.server_close()

    def event(self, event: Event) -> None:
        if not isinstance(event, SourceEvent):
            return
        if len(self._sources) < MAX_METRIC_SOURCES:
            self._sources.add(event.source)
        source = event.source if event.source in self._sources else "(other)"
        if isinstance(event, Stored | Delivered):
            self._bytes.labels(source).inc(event.bytes)
            self._files.labels(source).inc(1 if event.count is None else event.count)
        if isinstance(event, BlockDecoded | Delivered):
            histogram = self._delay.labels(source)
            for delay in (isinstance(event, Delivered) and event.delays) or [event.delay]:
                histogram.observe(delay)
        if isinstance(event, Refused | Failed):
            self._failures.labels(source).inc()
