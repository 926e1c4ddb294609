"""Key files: one line that holds 32 random bytes."""

import logging
import os
import re
import secrets
from pathlib import Path

from ncmad.errors import InputError
from ncmad.parsing import blaming, read_text

_PREFIX = "ncmad-key-1:"
_MISSING = "missing:"
"""What the units hand over in place of a key that systemd cannot load, before its path."""


def write_key(path: Path) -> None:
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            try:
                os.fchmod(file.fileno(), 0o600)
                file.write(f"{_PREFIX}{secrets.token_hex(32)}\n")
                file.flush()
                os.fsync(file.fileno())
            except BaseException:
                path.unlink()  # half a key would be in the way of the next attempt
                raise
    except FileExistsError:
        raise InputError(f"{path}: already exists; remove it first to replace the key") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def read_key(path: Path) -> bytes:
    with blaming(path):
        text = read_text(path).strip()
    if text.startswith(_MISSING):
        origin = text.removeprefix(_MISSING)
        raise InputError(
            f"{origin}: the key file is missing; copy it from another host, or make the first one "
            f"with `ncmad keygen {origin}`"
        )
    with blaming(path):
        found = re.fullmatch(f"{_PREFIX}([0-9a-f]{{64}})", text.lower())
        if not found:
            raise InputError("not a key file; make one with `ncmad keygen FILE`")
    if path.stat().st_mode & 0o007:
        logging.getLogger("ncmad").warning(f"{path} is open to other users; run chmod 600 on it")
    return bytes.fromhex(found[1])
