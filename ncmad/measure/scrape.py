"""Reads one daemon's metrics. docs/metrics.md lists them."""

import http.client
import math
import socket
import threading
import time
from collections import defaultdict
from contextlib import closing, suppress
from dataclasses import dataclass, field

from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

from ncmad.daemon.address import Address
from ncmad.parsing import keyword

_TIMEOUT_SECONDS = 3.0  # a daemon serves one client at a time, and waits 2 s for a silent one
_MOST_BYTES = 1 << 22  # a sink with every source that it can name serves a fortieth of this
# Before there was ncmad_info, only these told the daemons apart.
_MARKS = {"packets_asked_total": "phy", "bad_blocks_total": "sink", "packets_sent_total": "source"}


@dataclass
class Scrape:
    address: Address
    at: float = 0
    error: str = ""
    samples: dict[str, list[Sample]] = field(default_factory=dict)
    """By name, without `ncmad_`."""

    def value(self, name: str, source: str | None = None) -> float | None:
        """The sum over all other labels, or None if there is no such sample."""
        found = [each.value for each in self.select(name, source)]
        return sum(found) if found else None

    def select(self, name: str, source: str | None = None) -> list[Sample]:
        return [
            each
            for each in self.samples.get(name, [])
            if source is None or keyword(each.labels.get("source", "")) == keyword(source)
        ]

    def labels(self, name: str, label: str, source: str | None = None) -> list[str]:
        return [each.labels[label] for each in self.select(name, source) if each.labels.get(label)]

    @property
    def daemon(self) -> str | None:
        return next((role for name, role in _MARKS.items() if name in self.samples), None)

    @property
    def source(self) -> str | None:
        """A source's own name. A released one tells it only once it has delivered something."""
        names = self.labels("info", "source") or self.labels("bytes_total", "source")
        return names[0] if names and self.daemon == "source" else None

    @property
    def drops(self) -> dict[str, int]:
        samples = self.select("drops_total")
        return {each.labels.get("reason", ""): int(each.value) for each in samples}

    def continues(self, earlier: "Scrape") -> bool:
        """Whether both readings come from the same process."""
        started = (each.value("process_start_time_seconds") for each in (self, earlier))
        return not (self.error or earlier.error) and len(set(started)) == 1


def _cut_off(peer: socket.socket) -> None:
    with suppress(OSError):
        peer.shutdown(socket.SHUT_RDWR)


def _fetch(address: Address) -> tuple[str, float]:
    """Never through a proxy. Also returns when the daemon was reading its counters."""
    with closing(http.client.HTTPConnection(*address, timeout=_TIMEOUT_SECONDS)) as connection:
        connection.connect()
        limit = threading.Timer(_TIMEOUT_SECONDS, _cut_off, [connection.sock])
        asked = time.monotonic()
        limit.start()
        try:
            connection.request("GET", "/metrics")
            response, answered = connection.getresponse(), time.monotonic()
            body = response.read(_MOST_BYTES)
        finally:
            limit.cancel()
            if time.monotonic() - asked >= _TIMEOUT_SECONDS:
                raise TimeoutError("timed out")
    if response.status != http.client.OK or len(body) == _MOST_BYTES:
        raise ValueError
    return body.decode(), (asked + answered) / 2


def scrape(address: Address) -> Scrape:
    """A failure is in the result's `error`."""
    foreign = Scrape(address, error="answers, but not with ncmad's metrics")
    samples = defaultdict(list)
    try:
        text, at = _fetch(address)
        for family in text_string_to_metric_families(text):
            for sample in family.samples:
                if math.isfinite(sample.value):
                    samples[sample.name.removeprefix("ncmad_")].append(sample)
    except OSError as error:
        hint = "; is that a daemon's --metrics?" * isinstance(error, ConnectionRefusedError)
        return Scrape(address, error=f"does not answer ({error.strerror or error}{hint})")
    except (http.client.HTTPException, ValueError, LookupError, OverflowError):
        return foreign
    result = Scrape(address, at, samples=dict(samples))
    return result if result.daemon else foreign
