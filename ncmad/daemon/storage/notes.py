"""What the sink notes about a source's unfinished transfer, to save work after an interruption.

Nothing relies on these hints, so a journal that is damaged or cannot be written is no error.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ncmad.daemon.journal import Journal
from ncmad.errors import InputError, RunError
from ncmad.limits import MAX_HELD_ENTRIES
from ncmad.protocol.wire.entries import EntryHeader, check_name, held_id

_DAMAGE = InputError, LookupError, TypeError, ValueError, AttributeError, OverflowError


class Place(NamedTuple):
    """Where an entry's partial file is."""

    entry: bytes
    folder: bytes = b""
    """Relative to the output folder."""


class Notes:
    def __init__(self, path: Path) -> None:
        self._journal = Journal(path)
        self.partial: Place | None = None

    def read(self) -> list[bytes]:
        """Finds the partial file, and returns the ids of the entries that were stored."""
        held: dict[bytes, None] = {}
        with suppress(OSError, RunError):
            for line in self._journal.read():
                with suppress(*_DAMAGE):
                    if "partial" in line:
                        place = Place(*(bytes.fromhex(line.get(k, "")) for k in ("partial", "in")))
                        check_name(place.folder or b"root")
                        self.partial = place if len(place.entry) == 16 else None
                    elif len(held) < MAX_HELD_ENTRIES:
                        held[held_id(bytes.fromhex(line["stored"]), line["stamp"][0])] = None
        return list(held)

    def _partial_line(self) -> dict[str, Any]:
        place = self.partial or Place(b"")
        return {"partial": place.entry.hex(), "in": place.folder.hex()}

    def began(self, place: Place) -> None:
        self.partial = place
        with suppress(OSError):
            self._journal.append([self._partial_line()])

    def stored(self, headers: Sequence[EntryHeader], finished: bool) -> None:
        with suppress(OSError):
            if not finished:
                files = (header for header in headers if header.size)
                self._journal.append({"stored": h.name.hex(), "stamp": [h.size]} for h in files)
                return
            self._journal.remove()
            if self.partial:
                self._journal.append([self._partial_line()])
