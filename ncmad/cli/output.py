"""Results on stdout, and progress on stderr."""

import json
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ncmad.cli.streams import tell
from ncmad.errors import InputError, printable

_PLAIN_PROGRESS_SECONDS = 2.0


def print_json(result: object) -> None:
    print(json.dumps(result, allow_nan=False))


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def note(text: str) -> None:
    tell(printable(text), sys.stderr)


def warn(text: str | None) -> None:
    if text:
        note(f"ncmad: warning: {text}")


def write_file(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


@contextmanager
def progress() -> Iterator[Callable[[str, float, float], None]]:
    """Gives a function of a label, the work done and all work: bars on a terminal, else lines."""
    if not sys.stderr.isatty():
        shown: dict[str, float] = {}

        def line(label: str, done: float, total: float) -> None:
            now = time.monotonic()
            if now - shown.setdefault(label, now) >= _PLAIN_PROGRESS_SECONDS or done >= total:
                if shown[label] != float("inf"):
                    note(f"{label}: {done / total if total else 1:.0%}")
                shown[label] = float("inf") if done >= total else now

        yield line
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TaskID

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        tasks: dict[str, TaskID] = {}

        def bar(label: str, done: float, total: float) -> None:
            if label not in tasks:
                tasks[label] = bars.add_task(escape(printable(label)))
            bars.update(tasks[label], completed=done, total=total)

        yield bar
