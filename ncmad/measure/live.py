"""One live run of a sink, a phy and sources, in real or virtual time: its data and its record."""

import json
import random
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ncmad.access.choice import access_advice
from ncmad.channel.file import understood
from ncmad.daemon.feeds.arrivals import Load
from ncmad.daemon.fifos import descriptor_of
from ncmad.daemon.observers.record import header, open_record, open_text, writing
from ncmad.measure.delays import delays_text
from ncmad.measure.host_cost import NOT_MEASURED, host_cost
from ncmad.measure.live_result import keep, live_result
from ncmad.measure.live_run import LiveRun as LiveRun
from ncmad.measure.real_time import run_in_real_time
from ncmad.measure.records import Line, RecordedRun
from ncmad.measure.transfer import Transfer
from ncmad.measure.virtual_time import run_in_virtual_time

_GENERATED_BYTES = 16_000_000  # for each source: long enough to reach the full rate
_GENERATED_ON_A_CLOCK = 1_000_000  # about two seconds of 1 ms slots
_CHUNK = 1 << 20  # bytes generated at a time
_NO_CLOCK = (
    "without --slot-time or --link-rate nothing limits the rate in virtual time, so only the "
    "slots mean anything, and not the seconds"
)
_REPLAY = "repeating it in virtual time"
Progress = Callable[[str, float, float], None]


def _generate(folder: Path, name: str, size: int, seed: int) -> str:
    path = folder / f"generated-{name}-{seed}-{size}.bin"
    generator = random.Random(f"{seed} {name}")
    with writing(path), path.open("wb") as file:
        for start in range(0, size, _CHUNK):
            file.write(generator.randbytes(min(_CHUNK, size - start)))
    return str(path)


def _paths(run: LiveRun, sources: Sequence[str], scratch: Path) -> dict[str, str]:
    if run.paths or run.sends_messages:
        return dict(zip(sources, run.paths, strict=False))
    size = _GENERATED_ON_A_CLOCK if run.slot_time else _GENERATED_BYTES
    size = size if run.size is None else run.size
    return {name: _generate(scratch, name, size, run.seed) for name in sources}


@contextmanager
def record_file(path: Path | None) -> Iterator[Callable[[Line], None]]:
    if not path:
        yield lambda _: None
        return
    file, opening = open_record(path)

    def write(line: Line) -> None:
        with writing(path):
            file.write(json.dumps(line) + "\n")

    try:
        file.write(opening)
        yield write
    finally:
        with writing(path):
            file.close()


@contextmanager
def delays_file(path: Path | None, record: RecordedRun) -> Iterator[None]:
    """Opened first, so that a bad path costs no run. A run that fails leaves what it delivered."""
    if not path:
        yield
        return
    file = open_text(path, "w" if descriptor_of(path) is None else "a")
    try:
        yield
    finally:
        with writing(path), file:
            file.write(delays_text([record]))


def _progress_of(progress: Progress, loads: Mapping[str, Load]) -> Callable[[Line], None]:
    """Files are shown by source, and messages all together."""
    total, done = sum(load.bytes for load in loads.values()), dict[str, int]()

    def follow(line: Line) -> None:
        if line["event"] != "totals" or not line["daemon"].startswith("source "):
            return
        done[line["daemon"]] = line["progress"]
        if not loads:
            progress(line["daemon"], line["progress"], line["offered"])
        elif total:
            progress("messages", sum(done.values()), total)

    return follow


def run_live(
    run: LiveRun,
    progress: Progress = lambda *_: None,
    warn: Callable[[str], None] = lambda _: None,
    watch: Callable[[Line], None] = lambda _: None,
) -> dict[str, Any]:
    """`watch` sees each line of the run's record."""
    run.check()
    channel = run.checked_channel()
    loads = run.loads(channel.sources)
    for text in (*understood(channel), *access_advice(channel, run.access)):
        warn(text)
    if run.virtual_time and not (run.slot_time or run.link_rate):
        warn(_NO_CLOCK)
    record, follow = RecordedRun("run"), _progress_of(progress, loads)
    with (
        tempfile.TemporaryDirectory(prefix="ncmad-") as folder,
        record_file(run.record) as write,
        delays_file(run.delays, record),
    ):

        def take(line: Line) -> None:
            write(line)
            keep(record, line)
            follow(line)
            watch(line)

        settings = {"channel_name": run.channel_name, "virtual_time": run.virtual_time}
        if run.virtual_time:
            settings |= {"link_loss": run.link_loss, "link_rate": run.link_rate}
        take(header("run", settings))
        scratch = Path(folder)
        out = run.out or (Path("received") if run.paths else scratch / "received")
        paths = _paths(run, channel.sources, scratch)
        carry_out = run_in_virtual_time if run.virtual_time else run_in_real_time
        carry_out(transfer := Transfer(run, channel, paths, loads, out, scratch, take, warn))
        result = live_result(run, channel, record, list(paths or loads))
        result["out"] = str(out) if run.out or run.paths else None
        result["host_cost"] = dict(NOT_MEASURED)
        try:
            if not run.virtual_time:
                result["host_cost"] = host_cost(
                    transfer, record, result, lambda at: progress(_REPLAY, at, 1)
                )
        finally:  # an interrupted replay still leaves the run's own record whole
            take({"event": "result", "daemon": "run", "t": 0, **result})
    return result
