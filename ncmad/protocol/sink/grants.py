"""Hands out slots to the open generations, over one link to a phy."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import partial

from ncmad.errors import PeerError
from ncmad.protocol.sink.flow import Flight, Flow
from ncmad.protocol.sink.generation import Generation
from ncmad.protocol.sink.stream import COMMON
from ncmad.protocol.wire.link import Link
from ncmad.protocol.wire.messages import PACING, Describe, Grant, Report


class Grants:
    def __init__(self, link: Link, phy: Describe, buffer: int, packet_size: int) -> None:
        self._link, self._packet_size = link, packet_size
        reliable = PACING in link.features
        self.flows: defaultdict[int, Flow[Generation]] = defaultdict(
            partial(Flow, phy.slot_time, phy.buffer, buffer, packet_size, reliable)
        )
        """By cohort."""
        self.latest = self.epoch = 0

    def fill(self, cohort: int, generations: Iterable[Generation], now: float) -> None:
        """Fills the cohort's window, oldest generation first."""
        flow = self.flows[cohort]
        size = flow.grant_size
        ready = [
            (generation, senders)
            for generation in (generations if flow.room > 0 else ())
            if not generation.busy and (senders := generation.senders(cohort, now))
        ]
        for generation, senders in ready:
            wanted, pending = generation.wanted(senders), generation.pending(senders)
            if pending and wanted < size and generation.need(senders) < 2 * size:
                wanted *= wanted > math.sqrt(pending)  # else wait, and ask once
            while wanted > 0 and flow.room >= min(wanted, size):
                self._send(flow, generation, senders, min(wanted, size), now)
                wanted -= size
            if wanted > 0:
                return
        # A clock's slots pass whether used or not.
        while ready and cohort == COMMON and flow.running_dry and flow.room >= size:
            neediest = max(ready, key=lambda each: each[0].need(each[1]) - each[0].pending(each[1]))
            self._send(flow, *neediest, size, now)

    def _send(
        self, flow: Flow[Generation], generation: Generation, senders: int, count: int, now: float
    ) -> None:
        streams = [m.stream for at, m in enumerate(generation.members) if senders >> at & 1]
        paced = all(PACING in stream.features for stream in streams)
        self.latest += 1
        flow.launch(Flight(self.latest, generation, count, senders, now, paced))
        slots = generation.number, generation.granted, count, self._packet_size
        self._link.send(Grant(self.latest, self.epoch, *slots, [stream.id for stream in streams]))
        generation.grant(senders, count)

    def probe(self, now: float) -> float:
        """Where a report can be lost, asks for another. Returns when that may next be due."""
        if now >= (flow := self.flows[COMMON]).probe_at:
            self.latest += 1
            flow.launch(Flight(self.latest, None, 0, 0, now, False))
            self._link.send(Grant(self.latest, self.epoch, 0, 0, 0, self._packet_size, []))
        return flow.probe_at

    def land(self, report: Report, arrived: int, now: float) -> list[Flight[Generation]]:
        if report.grant > self.latest:
            raise PeerError("a report of a grant that was never made")
        return [
            flight for flow in self.flows.values() for flight in flow.land(report, arrived, now)
        ]

    def abandon(self) -> None:
        """The link is gone, and with it the reports. What has arrived still counts."""
        for flow in self.flows.values():
            for flight in flow.abandon():
                if flight.owner:
                    flight.owner.land(flight.count, 0, flight.senders, 0)
