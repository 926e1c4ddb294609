"""Passes one run of slots after another through the back end, and counts them."""

from ncmad.access.policy import Policy
from ncmad.protocol.phy._queues import count_present
from ncmad.protocol.phy.accounts import Accounts
from ncmad.protocol.phy.backend import Backend, Run
from ncmad.protocol.phy.clock import SlotClock
from ncmad.protocol.timers import NEVER


class SlotRunner:
    def __init__(self, backend: Backend, clock: SlotClock, policy: Policy | None = None) -> None:
        self.backend, self.clock = backend, clock
        self.policy = policy
        """Without one, every source sends whenever it can."""
        self.accounts = Accounts(backend.channel.sources)
        self._current: Run | None = None
        self.ends_at = NEVER
        self.idle = self.paused = 0
        """Slots of a clock that passed unused: while a source had work, and while none had."""
        self.asked = self.missing = 0
        """Packets that were wanted for a slot, and those of them that had not come."""

    @property
    def depends_on_senders(self) -> bool:
        """Whether one source's packets cost the others something."""
        return self.backend.reacts or self.policy is not None

    @property
    def is_free(self) -> bool:
        return not self._current and self.backend.has_room

    def begin(self, run: Run, after_pause: bool, asked: int, missing: int, now: float) -> None:
        """`after_pause` says that nobody had work in the slots that passed before it."""
        clock, slots = self.clock, run.sent.slots
        if slots:
            self.idle += 0 if after_pause else run.slot - clock.next
            self.paused += run.slot - clock.next if after_pause else 0
        senders, used = run.sent.senders, slots
        counts = [slots] * len(senders)
        if run.sent.present is not None:
            counts, used = count_present(run.sent.present)
        if clock.slot_time and not self.policy:  # a slot that a policy left empty was not idle
            self.idle += slots - used
        self.asked, self.missing = self.asked + asked, self.missing + missing
        self.accounts.note_slots(senders, counts)
        self._current = run
        self.ends_at = clock.start_of(run.slot + slots) if slots and clock.slot_time else now
        self.backend.begin(run)

    def finish(self, now: float) -> None:
        """Ends the current run, if there is one."""
        if run := self._current:
            self._current, self.ends_at = None, NEVER
            self.clock.next = run.slot + run.sent.slots if run.sent.slots else self.clock.next
            self.backend.end(run, now)
