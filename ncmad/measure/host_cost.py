"""What the host cost a run of real processes, found by repeating the run in virtual time.

The gap to the delay bound would not tell, since the protocol has its part in that. Virtual time
runs the same protocol on the same arrivals and the same draws of the channel, and leaves out only
the processing.
"""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from statistics import fmean
from typing import Any

from ncmad.errors import InputError, RunError
from ncmad.limits import MAX_QUEUED_MESSAGES
from ncmad.measure.efficiency import share_in_time
from ncmad.measure.live_result import keep
from ncmad.measure.records import RecordedRun
from ncmad.measure.transfer import Transfer
from ncmad.measure.virtual_time import run_in_virtual_time
from ncmad.units import show_seconds

NOT_MEASURED = dict.fromkeys(("delay", "delay_share", "messages", "idle_share"))
_REPLAY_SHARE = 0.5  # of the run's duration; a host that kept up with ease needs less
_LEAST_REPLAY_SECONDS = 2.0  # of processor time, so that a short run is repeated whole
_LARGE_DELAY_SHARE = 0.25  # well above what two runs differ by through chance
_LARGE_IDLE_SHARE = 0.1  # of all slots
_BRIEF_IDLE_SECONDS = 0.1  # starting and stopping leave fewer slots unused on any host
_ADVICE = "add --virtual-time to leave the host out"
_LONGER_SLOTS = f"use a longer --slot-time, or {_ADVICE}"


def _unused_share(run: RecordedRun) -> float:
    """Of all slots: those in which data waited, and its packets had not reached the phy."""
    phy = run.daemons["phy"]
    slots, paused = phy.total("slots"), phy.total("paused_slots")
    used = (slots - paused - phy.total("idle_slots")) * share_in_time(run)
    return float(slots - paused - used) / max(1, int(slots))


def _many_unused(run: RecordedRun) -> bool:
    phy, share = run.daemons["phy"], _unused_share(run)
    seconds = share * phy.total("slots") * phy.header["slot_time"]
    return bool(share >= _LARGE_IDLE_SHARE and seconds >= _BRIEF_IDLE_SECONDS)


def _delay_pairs(real: RecordedRun, virtual: RecordedRun) -> Iterator[tuple[float, float]]:
    """A source delivers in order, so its n-th delivery is the same message until it drops one."""
    for name in real.source_names():
        senders = real.sender(name), virtual.sender(name)
        dropped = any(sender.events["overload"] for sender in senders)
        first = slice(MAX_QUEUED_MESSAGES if dropped else None)
        for ours, ideal in zip(*(sender.deliveries[first] for sender in senders), strict=False):
            yield ours["delay"], ideal["delay"]


def compare(real: RecordedRun, virtual: RecordedRun) -> dict[str, Any]:
    """`virtual` may have been cut short. Then only the messages that it delivered are compared."""
    cost: dict[str, Any] = dict(NOT_MEASURED)
    if real.has_only_messages and (pairs := list(_delay_pairs(real, virtual))):
        total, ideal = map(sum, zip(*pairs, strict=True))
        added = max(0.0, total - ideal)
        share = added / total if added else 0.0
        cost |= {"delay": added / len(pairs), "delay_share": share, "messages": len(pairs)}
    lost = _unused_share(real) - _unused_share(virtual)
    if _many_unused(real) and virtual.daemons["phy"].total("slots") and lost >= _LARGE_IDLE_SHARE:
        cost["idle_share"] = lost
    return cost


def _can_send_again(transfer: Transfer, result: Mapping[str, Any]) -> bool:
    """A pipe has been used up, and a resumed run sent less than a new one would."""
    paths = transfer.paths.values()
    stays = all(path != "-" and (os.path.isfile(path) or os.path.isdir(path)) for path in paths)
    return stays and not any(source["bytes_held"] for source in result["sources"].values())


def host_cost(
    transfer: Transfer,
    real: RecordedRun,
    result: Mapping[str, Any],
    progress: Callable[[float], None],
    clock: Callable[[], float] = time.process_time,
) -> dict[str, Any]:
    """Files have no delay to explain, so they are sent again only if many slots went unused."""
    if not (transfer.loads or (_many_unused(real) and _can_send_again(transfer, result))):
        return dict(NOT_MEASURED)
    virtual, started = RecordedRun("replay"), clock()
    allowed = max(_LEAST_REPLAY_SECONDS, _REPLAY_SHARE * result["seconds"])

    def take(line: dict[str, Any]) -> None:
        keep(virtual, line)
        if line["event"] == "totals":
            done = line["t"] / result["seconds"] if result["seconds"] else 1
            progress(min(1, max(done, (clock() - started) / allowed)))

    run = replace(transfer.run, virtual_time=True, record_trace=None, key=None)
    out = transfer.scratch / "replay"
    replay = replace(transfer, run=run, out=out, record=take, warn=lambda _: None)
    # The real run has succeeded, and must not fail because a file has gone since.
    with suppress(InputError, RunError, OSError):
        run_in_virtual_time(replay, stop=lambda: clock() - started > allowed)
    return compare(real, virtual)


def host_delay_text(cost: Mapping[str, Any], delivered: int) -> str:
    if not cost["messages"]:
        return "not known, since the run was not repeated in virtual time"
    share, count = cost["delay_share"], cost["messages"]
    whose = "" if count == delivered else f" of the first {count:,} of {delivered:,} messages"
    if not share:
        return f"too small to measure in the mean delay{whose}"
    return f"about {show_seconds(cost['delay'])}, or {share:.0%} of the mean delay{whose}"


def pooled_share(results: Sequence[Mapping[str, Any]]) -> float | None:
    """Of the delay in several runs. Each counts by all its messages, if fewer were compared too."""
    if None in (shares := [result["host_cost"]["delay_share"] for result in results]):
        return None
    totals = [each["message_delay"]["mean"] * each["message_delay"]["count"] for each in results]
    return fmean(shares, totals)


def sweep_notes(share: float | None, results: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """They have no figures, so that a report says each once for all points."""
    if share and share >= _LARGE_DELAY_SHARE:
        yield (
            f"at some points, {_LARGE_DELAY_SHARE:.0%} or more of the delay is the daemons' own "
            f"time on this host, as host_share shows; {_ADVICE}"
        )
    if any(result["host_cost"]["idle_share"] for result in results):
        yield f"at some points, this host could not keep up with the slot clock; {_LONGER_SLOTS}"


def host_warnings(cost: Mapping[str, Any], has_clock: bool) -> Iterator[str]:
    if (share := cost["delay_share"]) and share >= _LARGE_DELAY_SHARE:
        advice = _ADVICE if has_clock else f"give a --slot-time, and {_ADVICE}"
        yield (
            f"about {share:.0%} of the delay is the daemons' own time on this host, and "
            f"not the channel's or the protocol's; {advice}"
        )
    if share := cost["idle_share"]:
        yield (
            f"this host could not keep up with the slot clock, and left about {share:.0%} of the "
            f"slots unused while data waited; {_LONGER_SLOTS}"
        )
