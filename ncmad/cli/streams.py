"""The standard streams, which may be closed, full, or a pipe that nobody reads any more."""

import io
import os
import sys
from contextlib import suppress
from typing import TextIO


def prepare_streams() -> None:
    """Fills closed descriptors, or a socket would take one and receive our output.

    Standard input and output are opened the wrong way round, so that using them still fails.
    """
    for descriptor, mode in enumerate((os.O_WRONLY, os.O_RDONLY, os.O_WRONLY)):
        try:
            os.fstat(descriptor)
        except OSError:
            os.set_inheritable(os.open(os.devnull, mode), True)
    sys.stdout = sys.stdout or open(1, "w", closefd=False)  # noqa: SIM115
    sys.stderr = sys.stderr or open(2, "w", closefd=False)  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not fail in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")


def flush_or_discard(stream: TextIO) -> bool:
    """Whether it took everything. If not, Python's own flush at exit must not try again."""
    try:
        stream.flush()
    except OSError:
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        return False
    return True


def tell(line: str, stream: TextIO | None = None) -> None:
    """For a line whose loss is no reason to stop. It goes to standard output by default."""
    with suppress(OSError):
        print(line, file=stream)
    flush_or_discard(stream or sys.stdout)
