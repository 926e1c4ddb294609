"""Reads records, for `run` and `report`. Every duration in them was taken on one host's clock."""

import json
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

from ncmad.channel.model import Channel
from ncmad.daemon.observers.record import FORMAT, VERSION
from ncmad.errors import InputError

Line: TypeAlias = dict[str, Any]
_COMMANDS = frozenset(("run", "shell"))  # their header opens a run of all the daemons


@dataclass
class DaemonRecord:
    """One daemon's lines, through its restarts: times run on, and counters add up."""

    header: Line = field(default_factory=dict)
    events: defaultdict[str, list[Line]] = field(default_factory=lambda: defaultdict(list))
    lives: list[Line] = field(default_factory=list)
    progress: list[tuple[float, int, int]] = field(default_factory=list)
    """The time, and the slots and output packets until then."""
    _zero: float = 0
    _latest: float = 0

    def take(self, line: Line) -> None:
        if line["event"] == "header":
            self.header, self._zero = line, self._latest
            self.lives.append({})
        self._latest = self._zero + line["t"]
        if line["event"] == "totals":
            self.lives[-1].update(line)
            if "occurred" in line:
                self.events["occurred"].append(line["occurred"])
            if "outputs" in line:
                self.progress.append((self._latest, self.total("slots"), self.total("outputs")))
        else:
            self.events[line["event"]].append(line | {"t": self._latest})

    @property
    def headers(self) -> list[Line]:
        return self.events["header"]

    @cached_property
    def deliveries(self) -> list[Line]:
        """A source's "delivered" lines, with one for each datagram of a line that has several."""
        return [
            line | {"delay": delay, "slots": line["slots"] * delay / line["delay"]}
            if "delays" in line and line["delay"]
            else line
            for line in self.events["delivered"]
            for delay in line.get("delays", [0])
        ]

    def total(self, key: str) -> Any:
        return sum(life.get(key, 0) for life in self.lives)

    def counts(self, key: str) -> Counter[str]:
        return sum((Counter(life.get(key, {})) for life in self.lives), Counter())


@dataclass
class RecordedRun:
    name: str
    number: int = 0
    """Its place in a file that holds several."""
    daemons: defaultdict[str, DaemonRecord] = field(
        default_factory=lambda: defaultdict(DaemonRecord)
    )

    @property
    def stem(self) -> str:
        return self.name.partition(".")[0] + f"-{self.number}" * bool(self.number)

    @property
    def result(self) -> Line | None:
        """The result that `ncmad run` printed, if the record is of such a run."""
        return next(iter(self.daemons["run"].events["result"]), None)

    @property
    def is_virtual(self) -> bool:
        return bool(self.daemons["run"].header.get("virtual_time"))

    @cached_property
    def channel(self) -> Channel | None:
        table = self.daemons["phy"].header.get("channel")
        return table and Channel(table["sources"], table["outcomes"], table["field"])

    @property
    def reacts(self) -> bool:
        """Whether the matrices depended on who sent, so that they cannot be drawn again."""
        return any(h.get("reacts") or h.get("outside") for h in self.daemons["phy"].headers)

    @property
    def configured(self) -> Channel | None:
        """The one g(H) of the whole run. An outside radio has none."""
        known = self.has_one_channel and not self.daemons["phy"].header.get("outside")
        return self.channel if known else None

    @property
    def has_one_channel(self) -> bool:
        phy = self.daemons["phy"]
        return all(header["channel"] == phy.header["channel"] for header in phy.headers)

    @property
    def started(self) -> float:
        return float(min((line["t"] for line in self.daemons["sink"].events["start"]), default=0))

    @property
    def has_only_messages(self) -> bool:
        sources = (daemon for name, daemon in self.daemons.items() if " " in name)
        return all("load" in header for source in sources for header in source.headers)

    @property
    def editions(self) -> list[int]:
        return sorted({line.get("edition", 1) for line in self.daemons["sink"].events["block"]})

    def at_sink(self, kind: str, source: str) -> list[Line]:
        return [line for line in self.daemons["sink"].events[kind] if line["source"] == source]

    def source_names(self) -> list[str]:
        senders = {name.removeprefix("source ") for name in self.daemons if " " in name}
        seen = {line["source"] for line in self.daemons["sink"].events["block"]}
        return sorted(seen | {name for name in senders if name.upper() not in map(str.upper, seen)})

    def sender(self, source: str) -> DaemonRecord:
        found = (
            d for name, d in self.daemons.items() if name.upper() == f"SOURCE {source.upper()}"
        )
        return next(found, DaemonRecord())


def parse_record(text: str) -> list[Line]:
    """Skips lines that a crash has torn."""
    lines = []
    for raw in filter(str.strip, text.split("\n")):
        try:
            lines.append(dict(json.loads(raw)))
        except (ValueError, TypeError, RecursionError):
            continue
    if not lines or lines[0].get("format") != FORMAT:
        raise InputError("not a record: it does not start with a header")
    if any(line.get("event") == "header" and line.get("version") != VERSION for line in lines):
        raise InputError("recorded by a later version of ncmad")
    return lines


def _parts(lines: list[Line]) -> list[list[Line]]:
    """Each `run` or `shell` that was appended to a file, and what daemons wrote in between."""
    parts: list[list[Line]] = []
    seen: set[str] = set()
    for line in lines:
        if line["event"] == "header":
            daemon = line["daemon"]
            ended = seen & _COMMANDS and (daemon in seen or parts[-1][-1]["event"] == "result")
            if not parts or daemon in _COMMANDS or ended:
                parts.append([])
                seen.clear()
            seen.add(daemon)
        parts[-1].append(line)
    return parts


def group_runs(records: list[tuple[str, list[Line]]]) -> list[RecordedRun]:
    """A record of `run` or `shell` is one run. Daemons' own records join until a daemon repeats."""
    runs: list[RecordedRun] = []
    gathering: RecordedRun | None = None
    for name, whole in records:
        parts = _parts(whole)
        for number, lines in enumerate(parts, int(len(parts) > 1)):
            first = lines[0]["daemon"]
            if first not in _COMMANDS and gathering and first not in gathering.daemons:
                run = gathering
                run.name += f", {name}"
            else:
                runs.append(run := RecordedRun(name + f" ({number})" * bool(number), number))
                gathering = gathering if first in _COMMANDS else run
            for line in lines:
                run.daemons[line["daemon"]].take(line)
    return runs
