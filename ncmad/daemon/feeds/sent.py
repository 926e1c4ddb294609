"""Which version of each watched file has been sent. Losing a line only costs sending it again."""

import hashlib
import logging
from pathlib import Path
from typing import Any

from ncmad.daemon.feeds.entry import FileEntry
from ncmad.daemon.journal import Journal
from ncmad.errors import InputError, RunError

_SPARE_LINES = 1000


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _line(entry: FileEntry) -> dict[str, Any]:
    size, modified, changed = entry.stamp
    identity = _digest(b"%d %d %s" % (size, modified, entry.name))
    return {"sent": identity, "name": _digest(entry.name), "changed": changed}


class SentFiles:
    def __init__(self, path: Path) -> None:
        self.path, self._journal = path, Journal(path)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            lines = list(self._journal.read())
            self._journal.append([])
        except OSError as error:
            advice = "name a writable folder with --state"
            raise InputError(f"{path}: {error.strerror}; {advice}") from None
        except RunError as error:  # a later version's file, which no restart will cure
            raise InputError(str(error)) from None
        self._latest = {str(line["name"]): line for line in lines if "name" in line}
        # Lines with only "sent" lack the time of change, and gain it when their file is next seen.
        self._undated = {str(line.get("sent")) for line in lines if "name" not in line}
        self._length = len(lines)
        self._unsaved: list[dict[str, Any]] = []
        self._error: str | None = None

    def __contains__(self, entry: FileEntry) -> bool:
        line = _line(entry)
        if line["name"] not in self._latest and line["sent"] in self._undated:
            self.add(entry)
        return self._latest.get(line["name"]) == line

    def add(self, entry: FileEntry) -> None:
        line = _line(entry)
        self._latest[line["name"]] = line
        self._unsaved.append(line)

    def save(self) -> None:
        """One sync for all that was added since the last time."""
        if self._unsaved:
            lines, self._unsaved = self._unsaved, []
            self._length += len(lines)
            self._write(lines, afresh=False)

    def prune(self, present: set[bytes]) -> None:
        """Forgets files that are gone, once they outnumber those that are present."""
        if self._length > 2 * len(present) + _SPARE_LINES:
            kept = self._latest.keys() & map(_digest, present)
            self._latest = {name: self._latest[name] for name in sorted(kept)}
            self._undated, self._unsaved, self._length = set(), [], len(kept)
            self._write(list(self._latest.values()), afresh=True)

    def _write(self, lines: list[dict[str, Any]], afresh: bool) -> None:
        try:
            self._journal.rewrite(lines) if afresh else self._journal.append(lines, durably=True)
            self._error = None
        except OSError as error:
            if error.strerror != self._error:
                text = f"{self.path}: {error.strerror}; a restart will send some files again"
                logging.getLogger("ncmad").error(text)
            self._error = error.strerror
