"""The congestion controller: send at the rate that the path has delivered, now and then probe
above it, and then drain what the probe queued.

It is modelled on "BBR Congestion Control" (Cardwell, Swett and Beshay, draft-ietf-ccwg-bbr).
docs/congestion.md draws the states, and says where it differs from the draft and why.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from ncmad.protocol.transport.base_delay import EMPTY_QUEUE, BaseDelay, Finding
from ncmad.protocol.transport.congestion import TransportAck
from ncmad.protocol.transport.policer import Policer
from ncmad.protocol.transport.rounds import RandomLoss, Round, Span
from ncmad.protocol.transport.rtt import WindowedMin

# The draft's.
_PROBE_GAIN = 1.25  # ProbeBW_UP
_EASE_GAIN = 0.9  # ProbeBW_DOWN; we use it after loss without a queue
_PROBE_RTT_GAIN = 0.5  # ProbeRTTCwndGain; we apply it to the rate
_TOLERATED_LOSS = 0.02  # LossThresh; we count it beyond the random share
_LEAST_WINDOW_PACKETS = 4  # MinPipeCwnd

# Ours. Rates are in bytes a second, and times in seconds.
_FIRST_RATE = 16e6  # a LAN's; the first window protects a slower link
_LEAST_RATE = 4e3  # three packets a second, so that ACKs keep coming
_MOST_RATE = 1e9  # beyond any host
_FIRST_WINDOW_PACKETS = 16  # fits a queue of 30 kB
_OPENING = 3  # window bytes gained for each that arrives, so four-fold in a round trip
_QUEUED_OPENING = 0.25  # the same, once a queue shows
_FLIGHT_LOSS = 0.9  # an ACK that shows this share lost closes the window again,
_FLIGHT_BYTES = 40_000  # if it covers more than random loss takes in a row
_START_UP_GAIN = 2.0  # the estimate follows each ACK, so this doubles it at least once a round
_START_UP_LOSS = 0.15  # tolerated while the random share is still unknown
_DRAIN_GAIN = 0.75  # undoes one round of probing in one round
_DRAIN_HEADROOM = 1 / 0.6  # over what a drain delivers, which is less than the path can
_DRAIN_SLOPE = 1 / 8  # our own queue shrinks by at least this share of the time
_BACK_OFF = 0.85  # when a shared queue overflows
_BACK_OFF_HEADROOM = 1.3  # over what was delivered meanwhile
_DEEPEST_CUT = 0.5  # for one round of loss, which may have been random
_SIMILAR = 0.1  # rates this close count as the same
_STRIKES = 3  # lossy rounds in a row that end a cruise
_GENTLE_PROBES = 3  # successful rounds of probing before start-up takes over again
_FIRST_CRUISE = 0.05  # doubles while the estimate is steady
_CONTENDED_CRUISE = 0.2  # beside another flow's queue, where only probing keeps our share
_LONGEST_CRUISE = 0.8  # so that a faster link is found within two seconds
_SHORTEST_SAMPLE = 0.0005  # a shaper lets a shorter burst through at any rate
_TRICKLE_BYTES = 2000  # in flight; so little is not what fills a queue
_LONG_TRAIN_BYTES = 200_000  # more than a shaper's burst
# The queue that the window allows is 12 ms at 100 Mbit/s, and longer for a slower flow. Flows that
# share a queue then move towards equal rates, and one that competes with TCP keeps a share.
_ALLOWED_QUEUE = 0.012
_ALLOWED_QUEUE_RATE = 12.5e6
_VISIBLE_QUEUE = 0.003  # clear of the hosts' jitter
_SLOW_VISIBLE_QUEUE = 0.03  # on a slow link it takes two sends, but at most this
_SHARED_QUEUE = 0.006  # longer than our own probes make it
_STANDING_SECONDS = 0.15  # a drain would have emptied our own queue by then
_STANDING_ROUNDS = 3  # and on a slow link, within these
_PROBE_RTT_INTERVAL = 1.0  # while another flow's queue stands
_RTT_PERIOD = 0.5  # the window covers the longest RTT of one or two of these
_BEST_RATE_PERIOD = 0.15  # and start-up follows the best rate of one or two of these


class State(Enum):
    START_UP = auto()
    PROBE = auto()
    DRAIN = auto()
    CRUISE = auto()
    PROBE_RTT = auto()


class _Suspect(NamedTuple):
    """A round whose loss alone led to a drain, and what to go back to if that was random."""

    round: Round
    estimate: float
    state: State


@dataclass
class _Standing:
    """A queue that every round has met, with the rates carried in the latest of them."""

    probe_at: float
    carried: deque[float] = field(default_factory=lambda: deque(maxlen=_STANDING_ROUNDS))


class Bbr:
    def __init__(self) -> None:
        self.state, self._gain = State.START_UP, _START_UP_GAIN
        self._estimate = self._unqueued_estimate = _FIRST_RATE
        self._has_met_limit = False
        self._base, self._policer, self._random_loss = BaseDelay(), Policer(), RandomLoss()
        self._latest = TransportAck(0, 0, 0, 0, -math.inf, -math.inf)
        self._round: Round | None = None
        self._rounds = self._measure_from = 0
        self._strikes: deque[float] = deque(maxlen=_STRIKES)
        """The rates carried in the latest rounds, while each met a queue or loss."""
        self._negated_rtt = WindowedMin(_RTT_PERIOD)
        self._negated_rate = WindowedMin(_BEST_RATE_PERIOD)
        self._rtt = self._opened = self._last_queue = 0.0
        self._cruise, self._cruise_ends, self._cruised_at = _FIRST_CRUISE, 0.0, 0.0
        self._standing: _Standing | None = None
        self._suspect: _Suspect | None = None

    @property
    def bandwidth(self) -> float:
        return min(self._estimate, self._policer.limit)

    @property
    def congested(self) -> bool:
        return self._has_met_limit

    @property
    def pacing_rate(self) -> float:
        limit = self._policer.limit
        return limit if limit < math.inf else self._estimate * self._gain

    def window(self, packet: int, ahead: float) -> float:
        queue = _ALLOWED_QUEUE * math.sqrt(_ALLOWED_QUEUE_RATE / self.bandwidth)
        window = max(self.pacing_rate, self.bandwidth) * (self._rtt + queue + ahead / 2)
        window = min(window, _FIRST_WINDOW_PACKETS * packet + self._opened)
        return max(window, _LEAST_WINDOW_PACKETS * packet)

    def on_ack(self, ack: TransportAck, sent: int, covers_packets: bool, now: float) -> None:
        latest, self._latest = Span(self._latest, ack), ack
        queue = self._base.queue(ack, now)
        if covers_packets:
            self._rtt = -self._negated_rtt.update(ack.departed + queue - now, now)
        self._open_window(latest, queue)
        if self.state is State.PROBE_RTT:
            if ack.sent > self._measure_from and (finding := self._base.probe(ack, now)):
                self._end_probe_rtt(finding, now)
                self._measure_from = sent
            return
        self._follow_policer(latest, queue, sent, now)
        self._measure(latest, queue, sent, now)

    def forget_loss(self) -> None:
        self._policer, self._random_loss = Policer(), RandomLoss()
        self._round, self._suspect, self._has_met_limit = None, None, False
        self._enter(State.START_UP, _START_UP_GAIN)

    def _measure(self, latest: Span, queue: float, sent: int, now: float) -> None:
        """Adds an ACK to the current round, and acts when that is over."""
        ack = latest.end
        sending, apart = ack.sending - latest.start.sending, ack.arrived - latest.start.arrived
        # The time between the two arrivals, less what this sender's own pauses must have taken.
        busy = max(0, min(apart, max(sending + queue, _SHORTEST_SAMPLE)))
        if self.state is State.START_UP and self._policer.limit == math.inf:
            slowed = max(0, ack.slowed - latest.start.slowed)
            seconds = max(busy, sending, min(apart, busy + slowed), _SHORTEST_SAMPLE)
            self._follow_best_rate(latest.received, seconds, now)
        if (current := self._round) is None:
            if ack.sent > self._measure_from:
                self._round = Round(ack, ack)
            return
        current.end, current.busy = ack, current.busy + busy
        current.queue = min(current.queue, queue)
        current.in_flight = max(current.in_flight, sent - latest.start.sent)
        if current.is_over:
            rate = self.pacing_rate
            self._end_round(current, now)
            self._estimate = min(max(self._estimate, _LEAST_RATE), _MOST_RATE)
            # What is in flight left at the old rate, and says nothing about a very different one.
            goes_on = _are_similar(self.pacing_rate, rate) and self.state is not State.PROBE_RTT
            self._round = Round(ack, ack) if goes_on else None
            self._measure_from, self._last_queue = sent, current.queue

    def _open_window(self, latest: Span, queue: float) -> None:
        """Bounds what is in flight by what has arrived since a flight was last lost."""
        if latest.end.sent - latest.start.sent > _FLIGHT_BYTES and latest.loss > _FLIGHT_LOSS:
            self._opened = 0
        self._opened += latest.received * (_OPENING if queue < _VISIBLE_QUEUE else _QUEUED_OPENING)

    def _follow_policer(self, latest: Span, queue: float, sent: int, now: float) -> None:
        policer, was_policed = self._policer, self._policer.rate < math.inf
        if queue > _VISIBLE_QUEUE and policer.limit == math.inf:
            policer.on_queue()
        policer.on_ack(latest, sent, now)
        if policer.rate < math.inf:
            # What was measured before came from the policer's bucket, and its loss was not random.
            self._estimate, self._has_met_limit = policer.limit, True
            if not was_policed:
                self._random_loss, self._suspect = RandomLoss(), None
                self._enter(State.CRUISE, 1)

    def _follow_best_rate(self, received: int, seconds: float, now: float) -> None:
        """Only long trains can show that the best recent rate was too good."""
        self._estimate = max(self._estimate, received / seconds)
        if received > _LONG_TRAIN_BYTES:
            self._estimate = min(-self._negated_rate.update(-received / seconds, now), _MOST_RATE)

    def _end_round(self, ended: Round, now: float) -> None:
        send_seconds = ended.bytes_per_send / self.bandwidth
        visible = max(_VISIBLE_QUEUE, min(2 * send_seconds, _SLOW_VISIBLE_QUEUE))
        queued = ended.queue > visible
        if queued or (ended.queue > EMPTY_QUEUE and self._policer.limit == math.inf):
            self._policer.on_queue()
        if self._policer.limit < math.inf:
            return
        self._rounds += 1
        if not queued or ended.in_flight < _TRICKLE_BYTES:
            self._standing, self._unqueued_estimate = None, self._estimate
        elif self._has_stood(ended, now):
            self._base.start_probe(visible)
            return
        if self.state is State.DRAIN:
            self._end_drain_round(ended, queued, ended.queue < EMPTY_QUEUE + send_seconds, now)
            return
        tolerated = _START_UP_LOSS if self.state is State.START_UP else _TOLERATED_LOSS
        lossy = self._random_loss.excess(ended) > tolerated
        carried = min(self._carried(ended), self.pacing_rate)
        if (queued or lossy) and ended.in_flight >= _TRICKLE_BYTES:
            self._end_hindered_round(ended, queued, carried, now)
        else:
            self._end_clear_round(carried)
        if self.state is State.CRUISE and now >= self._cruise_ends:
            self._enter(State.PROBE, _PROBE_GAIN)

    def _has_stood(self, ended: Round, now: float) -> bool:
        """Enters PROBE_RTT if the queue has lasted, and is not shrinking."""
        if (standing := self._standing) is None:
            self._standing = _Standing(now + _STANDING_SECONDS)
            return False
        standing.carried.append(self._carried(ended))
        is_due = now >= standing.probe_at and len(standing.carried) == _STANDING_ROUNDS
        if not is_due or self._is_shrinking(ended):
            return False
        rate = min(self._estimate, max(*standing.carried, _LEAST_RATE))
        self._enter(State.PROBE_RTT, _PROBE_RTT_GAIN * rate / self._estimate)
        return True

    def _is_shrinking(self, ended: Round) -> bool:
        return ended.queue < self._last_queue - ended.busy * _DRAIN_SLOPE

    def _carried(self, ended: Round) -> float:
        """The rate that got through the bottleneck, with what was lost at random."""
        return ended.delivery_rate / (1 - self._random_loss.share)

    def _end_clear_round(self, carried: float) -> None:
        self._strikes.clear()
        grew = carried > self._estimate * (1 + self._gain) / 2
        if self.state is not State.START_UP:
            self._estimate = max(self._estimate, carried)
        if self.state is State.CRUISE:
            return
        if not grew:
            self._rounds = 0
        elif self._rounds >= _GENTLE_PROBES:
            self._has_met_limit = False
            self._enter(State.START_UP, _START_UP_GAIN)

    def _end_hindered_round(self, ended: Round, queued: bool, carried: float, now: float) -> None:
        self._strikes.append(carried)
        self._has_met_limit, best = True, max(self._strikes)
        if self.state is not State.CRUISE:
            floor = 0 if queued else self._estimate * _DEEPEST_CUT
            self._drain(ended, queued, max(carried, floor))
        elif queued and ended.queue > _SHARED_QUEUE and self._random_loss.excess(ended) > 0:
            # TCP would back off too.
            self._estimate = min(self._estimate * _BACK_OFF, best * _BACK_OFF_HEADROOM)
            self._strikes.clear()
        elif queued and now < self._cruise_ends:
            self._estimate = best
        elif len(self._strikes) == _STRIKES and not queued:
            self._drain(ended, queued, best)
        if self._estimate < (1 - _SIMILAR) * self._cruised_at:
            # Probe soon, in case the cut was a mistake.
            self._cruise_ends = min(self._cruise_ends, now + _FIRST_CRUISE)

    def _drain(self, ended: Round, queued: bool, estimate: float) -> None:
        self._suspect = None if queued else _Suspect(ended, self._estimate, self.state)
        self._estimate = estimate
        self._enter(State.DRAIN, _DRAIN_GAIN if queued else _EASE_GAIN)

    def _end_drain_round(self, ended: Round, queued: bool, empty: bool, now: float) -> None:
        if queued and ended.in_flight >= _TRICKLE_BYTES:
            self._estimate = min(self._estimate, self._carried(ended) * _DRAIN_HEADROOM)
            if self._rounds == 1 or self._is_shrinking(ended):
                return  # a queue that does not shrink is somebody else's
        elif not queued and not empty and self._rounds == 1:
            return
        elif empty:
            self._random_loss.sample(ended)
        suspect = self._suspect
        if suspect and not queued and self._random_loss.excess(suspect.round) < 0:
            # Slowing down did not help, so the loss was random.
            self._estimate = suspect.estimate
            if suspect.state is State.START_UP:
                self._enter(State.START_UP, _START_UP_GAIN)
            else:
                self._enter(State.PROBE, _PROBE_GAIN)
            return
        steady = _are_similar(self._cruised_at, self._estimate)
        self._cruise = min(2 * self._cruise, _LONGEST_CRUISE) if steady else _FIRST_CRUISE
        self._cruise_ends = now + (_CONTENDED_CRUISE if queued else self._cruise)
        self._cruised_at = self._estimate
        self._enter(State.CRUISE, 1)

    def _end_probe_rtt(self, finding: Finding, now: float) -> None:
        self._standing = _Standing(now + _PROBE_RTT_INTERVAL)
        if finding is Finding.LONGER_PATH:
            # The cuts since the delay rose were for a queue that was not there.
            self._estimate = max(self._estimate, self._unqueued_estimate)
            self._cruise_ends, self._standing = now + _FIRST_CRUISE, None
        self._enter(State.CRUISE, 1)

    def _enter(self, state: State, gain: float) -> None:
        self.state, self._gain, self._rounds = state, gain, 0
        self._strikes.clear()


def _are_similar(rate: float, other: float) -> bool:
    return abs(rate / other - 1) < _SIMILAR
