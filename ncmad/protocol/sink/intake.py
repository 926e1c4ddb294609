"""Output packets and reports from the phy, sorted into their generations."""

from ncmad.arrays import Bytes
from ncmad.errors import PeerError
from ncmad.protocol.sink.scheduler import Scheduler
from ncmad.protocol.wire._frames import runs
from ncmad.protocol.wire.messages import Ran, Report


class Intake:
    def __init__(self) -> None:
        self.slots = self.outputs = 0
        self._arrived = 0

    def stage(self, scheduler: Scheduler, bodies: Bytes) -> None:
        if bodies.shape[1] <= 4:
            raise PeerError("an output packet without a label")
        self._arrived += len(bodies)
        self.outputs += len(bodies)
        for number, run in runs(bodies, 4):
            if generation := scheduler.generations.get(int.from_bytes(number)):
                generation.stage(run)

    def _reported(self, scheduler: Scheduler, report: Report | Ran) -> int:
        """Returns how many packets were lost."""
        passed = report.slot - scheduler.slot if scheduler.slot else report.slots
        self.slots += max(passed, report.slots)
        scheduler.slot = max(scheduler.slot, report.slot)
        arrived, self._arrived = self._arrived, 0
        return report.missing + max(0, report.outputs - arrived)

    def land(self, scheduler: Scheduler, report: Report, now: float) -> None:
        flights = scheduler.grants.land(report, self._arrived, now)
        lost = self._reported(scheduler, report)
        for flight in flights:
            ran = report.slots if flight.id == report.grant else flight.count
            if flight.owner:
                flight.owner.land(flight.count, ran, flight.senders, lost)
                flight.owner.note_start(now - ran * scheduler.phy.slot_time)

    def ran(self, scheduler: Scheduler, ran: Ran, now: float) -> None:
        scheduler.eager.ran(ran, self._reported(scheduler, ran), now)
