"""Output packets and reports from the phy, sorted into their generations."""

from ncmad.arrays import Bytes
from ncmad.errors import PeerError
from ncmad.protocol.sink.scheduler import Scheduler
from ncmad.protocol.wire._frames import run_starts
from ncmad.protocol.wire.messages import Report


class Intake:
    def __init__(self) -> None:
        self.slots = self.outputs = 0
        self._arrived = 0

    def stage(self, scheduler: Scheduler, bodies: Bytes) -> None:
        if bodies.shape[1] <= 4:
            raise PeerError("an output packet without a label")
        self._arrived += len(bodies)
        self.outputs += len(bodies)
        starts = run_starts(bodies, 4)
        for start, stop in zip(starts, [*starts[1:], len(bodies)], strict=True):
            if generation := scheduler.generations.get(int.from_bytes(bodies[start, :4].tobytes())):
                generation.stage(bodies[start:stop])

    def land(self, scheduler: Scheduler, report: Report, now: float) -> None:
        scheduler.slot = max(scheduler.slot, report.slot)
        lost = report.missing + max(0, report.outputs - self._arrived)
        for flight in scheduler.grants.land(report, self._arrived, now):
            ran = report.slots if flight.id == report.grant else flight.count
            self.slots += ran
            if flight.owner:
                flight.owner.land(flight.count, ran, flight.senders, lost)
        self._arrived = 0
