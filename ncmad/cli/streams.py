"""The standard streams, which may be closed, full, or a pipe that nobody reads any more."""

import io
import os
import sys
from contextlib import suppress
from typing import Any, TextIO


class _Output(io.FileIO):
    """Says which file it is when a write fails."""

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            error.filename = "standard output"
            raise


def prepare_streams() -> None:
    """Fills closed descriptors, or a socket would take one and receive our output.

    Standard input and output are opened the wrong way round, so that using them still fails.
    """
    for descriptor, mode in enumerate((os.O_WRONLY, os.O_RDONLY, os.O_WRONLY)):
        try:
            os.fstat(descriptor)
        except OSError:
            os.set_inheritable(os.open(os.devnull, mode), True)
    sys.stderr = sys.stderr or open(2, "w", closefd=False)  # noqa: SIM115
    if sys.stdout is sys.__stdout__:
        raw, encoding = _Output(1, "w", closefd=False), getattr(sys.stdout, "encoding", None)
        sys.stdout = io.TextIOWrapper(  # a name must not fail in an ASCII locale
            io.BufferedWriter(raw), encoding, "backslashreplace", line_buffering=raw.isatty()
        )


def flush_or_discard(stream: TextIO) -> None:
    """Discards what cannot be written, so that Python's own flush at exit does not fail again."""
    try:
        stream.flush()
    except OSError:
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def tell(line: str, stream: TextIO | None = None) -> None:
    """Prints a line, by default to standard output, and ignores a failure to write it."""
    with suppress(OSError):
        print(line, file=stream)
    flush_or_discard(stream or sys.stdout)
