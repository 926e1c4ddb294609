"""Standard input and named pipes. Only a read of no bytes ends one; a pause never does."""

import os
import select
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from ncmad.daemon.fifos import wait_for
from ncmad.errors import InputError, RunError
from ncmad.limits import MAX_FILE_BYTES
from ncmad.protocol.source.spool import Reader
from ncmad.protocol.wire.entries import EntryKind, check_name, show_name

_CHUNK = 1 << 20


def _chunks(pipe: BinaryIO, name: bytes) -> Iterator[bytes]:
    try:
        while (chunk := pipe.read(_CHUNK)) != b"":
            if chunk is None:  # non-blocking, a mode that it shares with other processes
                wait_for(pipe.fileno(), select.POLLIN)
            else:
                yield chunk
    except OSError as error:
        cause = error.strerror or error
        raise RunError(f"cannot read the input for {show_name(name)}: {cause}") from None


class PipedEntry:
    """A pipe's content, kept in a temporary file because a block may have to be sent again."""

    def __init__(self, name: bytes, pipe: BinaryIO) -> None:
        check_name(name)
        self.name, self.size = name, 0
        self.kind: EntryKind = "file"
        # Left to choose, tempfile would pass over a full TMPDIR in silence.
        self._folder = os.environ.get("TMPDIR") or "/tmp"
        try:
            self._folder = os.environ.get("TMPDIR") or tempfile.gettempdir()
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        except OSError as error:
            raise self._spool_error(error) from None
        try:
            self._spool(pipe)
        except BaseException:
            with suppress(OSError):  # closing tries the failed write again
                self._file.close()
            raise

    def _spool(self, pipe: BinaryIO) -> None:
        try:
            for chunk in _chunks(pipe, self.name):
                self.size += self._file.write(chunk)
                if self.size > MAX_FILE_BYTES:
                    raise InputError(f"{show_name(self.name)}: larger than {MAX_FILE_BYTES} bytes")
            self._file.flush()
        except OSError as error:
            raise self._spool_error(error) from None

    def _spool_error(self, error: OSError) -> RunError:
        place = f"{show_name(self.name)} in {self._folder}"
        return RunError(f"cannot spool {place}: {error.strerror}; set TMPDIR to another folder")

    def check(self) -> None:
        pass

    @contextmanager
    def open(self, offset: int) -> Iterator[Reader]:
        try:
            self._file.seek(offset)
            yield self._file
        except OSError as error:
            raise RunError(f"cannot read it back from {self._folder}: {error.strerror}") from None
