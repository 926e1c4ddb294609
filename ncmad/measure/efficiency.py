"""A live run's slots against the fewest that any code needs, and what that figure assumes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ncmad.channel.field import field_of
from ncmad.channel.model import Channel
from ncmad.channel.reacting import Fitted
from ncmad.measure.delay_bound import covered, least_busy_slots, queues_of
from ncmad.measure.delays import ROUNDING, in_slots
from ncmad.measure.records import RecordedRun
from ncmad.medium.occurred import recorded

_OCCURRED = "the matrices that occurred; another choice of senders may need fewer slots"
_NO_LOSS = "a receiver that decodes every packet, so it is loose at a low SNR"
_ESTIMATED = "this run's own output packets per slot, so it is an estimate and compares no runs"


class SlotBound(NamedTuple):
    slots: int | None
    paused: int
    """The slots in which nobody had anything to send. They are not a cost."""
    assumes: str | None = None
    """None if it holds for any code and any choice of senders."""

    @property
    def is_exact(self) -> bool:
        return self.slots is not None and self.assumes != _ESTIMATED

    def efficiency(self, slots: int) -> float | None:
        busy = slots - self.paused
        return self.slots / busy if self.slots is not None and busy > 0 else None


def packet_bytes(run: RecordedRun) -> int:
    """The payload of a packet; after a restart that changed it, of the largest."""
    size: int = max(header["packet_size"] for header in run.daemons["sink"].headers)
    return field_of(run.channel.field).message_bytes(size) if run.channel else size


def file_bound(
    run: RecordedRun, drawn: Channel | None, sizes: Mapping[str, int], paused: int
) -> SlotBound:
    """The bound for data that is all there from the start. `drawn` repeats the phy's draws."""
    phy, channel = run.daemons["phy"], run.channel
    assert channel
    packets = [-(-sizes.get(name, 0) // packet_bytes(run)) for name in channel.sources]
    if not paused and run.reacts and len(phy.lives) == 1:
        bound = recorded(phy.events["occurred"], channel).bound_slots(packets, channel.field)
        if bound is not None:
            return SlotBound(bound, 0, _OCCURRED)
    if not paused and drawn and not run.reacts:
        return SlotBound(drawn.bound_slots(packets, phy.header["seed"]), 0)
    ran = phy.total("slots") - phy.total("idle_slots") - paused
    needed = ran * share_in_time(run) * min(1, sum(packets) / max(1, phy.total("outputs")))
    return SlotBound(round(needed), paused, _ESTIMATED)


def share_in_time(run: RecordedRun) -> float:
    """The share of packets that reached the phy in time for their slot.

    Where senders interfere, a late packet left its slot to the others, so it is no loss.
    """
    phy = run.daemons["phy"]
    missing: int = 0 if run.reacts else phy.total("packets_missing")
    return 1 - missing / max(1, int(phy.total("packets_asked")))


def message_bound(run: RecordedRun, drawn: Channel | None) -> SlotBound:
    """For messages on a slot clock: it depends on their arrivals and the draws, not on the run.

    A slot is busy from the first that a message could have had until the phy passes on its
    acknowledgement. The phy's own count of pauses would excuse a message that it has not heard of.
    """
    phy = run.daemons["phy"]
    events = [in_slots(run, name) for name in drawn.sources] if drawn else []
    if not (drawn and (queues := queues_of(events))):
        return SlotBound(None, phy.total("paused_slots"))
    slots, slot_time = phy.total("slots"), phy.header["slot_time"]
    outside = 2 * phy.header["link_delay"] - 2 * ROUNDING
    spans = [
        (first, min(slots, math.floor(line["slot"] + (line["delay"] - outside) / slot_time)))
        for queue, lines in zip(queues, events, strict=True)
        for (first, _), line in zip(queue, lines, strict=True)
    ]
    bound = least_busy_slots(drawn, phy.header["seed"], queues, packet_bytes(run))
    return SlotBound(bound, slots - covered(spans), _NO_LOSS if isinstance(drawn, Fitted) else None)
