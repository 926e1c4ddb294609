"""Runs a transfer as real processes on loopback."""

import json
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from ncmad.channel.model import Channel
from ncmad.channel.radio import Radio
from ncmad.channel.writing import outcomes_text
from ncmad.daemon.feeds.arrivals import Generated
from ncmad.daemon.host import TRAFFIC
from ncmad.daemon.observers.record import writing
from ncmad.measure.children import Child, Children
from ncmad.measure.live_run import LiveRun
from ncmad.measure.transfer import Transfer

_NOTICE_SECONDS = 0.1  # before time zero, for every process to hear of it on a busy host


def flags(run: LiveRun, *names: str) -> list[str]:
    """The flags that pass these options of the run on to a daemon."""
    words = []
    for name in names:
        flag, value = "-k" if name == "k" else "--" + name.replace("_", "-"), getattr(run, name)
        if value is not None and value is not False:
            words.append(flag if value is True else f"{flag}={value}")
    return words


def _start_source(children: Children, transfer: Transfer, name: str, phy: str) -> Child:
    words = ["source", f"--id={name}", f"--phy={phy}"]
    words += flags(transfer.run, "seed", "key", "timeout")
    load, environment = transfer.loads.get(name), {}
    if load is None:
        words += ["--", transfer.paths[name]]
    elif isinstance(load, Generated):
        words += [f"--message-size={load.size}", f"--message-rate={load.rate}"]
        words += [f"--messages={load.count}", *flags(transfer.run, "arrivals")]
    else:
        with writing(path := transfer.scratch / f"traffic-{name}.json"):
            path.write_text(json.dumps(load.messages))
        environment[TRAFFIC] = str(path)
    return children.start(f"source {name}", words, "-" in words, environment)


def start_sink_and_phy(
    children: Children,
    run: LiveRun,
    channel: Channel,
    scratch: Path,
    sink_words: Sequence[str],
    phy_words: Sequence[str] = (),
) -> str:
    """Returns the phy's address. Both `run` and `shell` use this."""
    # The sink only takes it as a first guess. The phy gets the original, so that it draws as we do.
    with writing(guess := scratch / "channel.toml"):
        guess.write_text(outcomes_text(channel), encoding="utf-8")
    sink = children.listen(
        "sink", *sink_words, f"--channel={guess}",
        *flags(run, "overwrite", "k", "packet_size", "decoder", "code", "seed", "key"),
    )  # fmt: skip
    return children.listen(
        "phy", *phy_words, f"--sink={sink}", f"--channel={run.channel or guess}",
        *flags(run, "trace", "gaps", "slot_time", "link_delay", "seed", "key", "record_trace"),
        *flags(run, "access", *["packet_size"] * isinstance(channel, Radio)),
    )  # fmt: skip


def run_in_real_time(transfer: Transfer) -> None:
    run = transfer.run
    sched_batch = not (run.slot_time or transfer.loads)
    with closing(Children(transfer.record, transfer.warn, sched_batch)) as children:
        sink_words = f"--out={transfer.out}", f"--expect={len(transfer.paths)}"
        phy = start_sink_and_phy(children, run, transfer.channel, transfer.scratch, sink_words)
        names = transfer.paths or transfer.loads
        sources = [_start_source(children, transfer, name, phy) for name in names]
        if transfer.loads:
            children.wait(lambda: all(source.is_ready for source in sources))
            # All processes of a host read the same monotonic clock.
            children.tell_time_zero(time.monotonic() + _NOTICE_SECONDS)
        children.wait(lambda: all(source.ended for source in sources))
