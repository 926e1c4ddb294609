"""Checks the arguments that `connect`, `serve_phy` and `serve_sink` share."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from ncmad.coding.arguments import text, whole
from ncmad.daemon.address import Address
from ncmad.errors import InputError
from ncmad.parsing import as_path, blaming

PathLike: TypeAlias = str | os.PathLike[str]


def address_of(name: str, value: object, parse: Callable[[str], Address]) -> Address:
    written = text(name, value)
    with blaming(name):
        return parse(written)


def path_of(name: str, value: object) -> Path | None:
    if isinstance(value, bytes | bytearray | memoryview):  # perhaps a secret, so it is not shown
        raise InputError(f"{name} must be a file's path, not bytes")
    return None if value is None else as_path(value, name)


def seed_of(value: object) -> int:
    return whole("seed", value, 0, 2**64 - 1)
