"""Which source holds each of the channel's names."""

from collections.abc import Sequence

from ncmad.errors import PeerError
from ncmad.protocol.machine import Machine
from ncmad.protocol.phy.slots import Seat
from ncmad.protocol.wire.link import Link, LinkLimit, contest
from ncmad.protocol.wire.messages import Status, Wait


class Seating:
    def __init__(self, machine: Machine, names: Sequence[str]) -> None:
        self._machine, self._names = machine, names
        self.seats: dict[str, Seat] = {}

    def of_link(self, link: Link) -> Seat | None:
        for seat in self.seats.values():
            if seat.link is link:
                return seat
        return None

    def of_streams(self, streams: Sequence[int]) -> list[Seat]:
        return [seat for seat in self.seats.values() if seat.stream in streams]

    def claim(self, name: str, link: Link, status: Status, now: float) -> bool:
        """Says whether the link now has the name. If not, it has been told why."""
        seat = self.seats.get(name)
        if seat is None or seat.link is not link:
            if self.of_link(link):
                raise PeerError("one link for two names")
            if seat and not self._unseats(seat, link, status, now):
                return False
            index = self._names.index(name)
            seat = self.seats[name] = Seat(link, index, status.instance, status.stream)
            self._machine.emit("join", now, f"source {name} joined", source=name)
        seat.stream, seat.limit = status.stream, LinkLimit(status.rate, status.saturated)
        return True

    def _unseats(self, seat: Seat, link: Link, status: Status, now: float) -> bool:
        verdict = contest(seat.link, link, seat.instance == status.instance, now)
        if verdict == "take":
            seat.link.close()
        elif verdict == "refuse":
            link.refuse("another source is using that name")
        else:
            link.send(Wait("another source may be using this name"))
        return verdict == "take"

    def vacate(self, now: float) -> list[Seat]:
        """Removes and returns the seats whose links have closed."""
        gone = {name: seat for name, seat in self.seats.items() if seat.link.closed}
        for name in gone:
            del self.seats[name]
            self._machine.emit("leave", now, f"source {name} left", source=name)
        return list(gone.values())
