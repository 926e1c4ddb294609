"""Finds what a source is to send: files, folders and pipes. One entry's trouble is its own."""

import errno
import logging
import os
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import TypeAlias

from ncmad.daemon.feeds.entry import FileEntry
from ncmad.daemon.feeds.pipes import PipedEntry
from ncmad.errors import InputError
from ncmad.protocol.source.spool import Entry
from ncmad.protocol.wire.entries import check_name, show_name

__all__ = ["FileEntry", "PipedEntry", "gather", "is_plain", "reason_for", "walk"]

Trouble: TypeAlias = Callable[[bytes, OSError | InputError], None]

_NO_SUCH_PATH = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)
_log = logging.getLogger("ncmad")


def reason_for(error: OSError | InputError) -> str:
    return f"cannot read it: {error.strerror}" if isinstance(error, OSError) else str(error)


def walk(
    path: bytes,
    name: bytes,
    wanted: Callable[[os.DirEntry[bytes]], bool],
    trouble: Trouble,
    entering: Callable[[bytes, bytes], None] = lambda path, name: None,
) -> Iterator[FileEntry]:
    """The files in a tree, and its empty folders, in a fixed order."""
    folders = [(path, name)]
    while folders:
        path, name = folders.pop()
        try:
            if name:
                check_name(name)
            entering(path, name)
            with os.scandir(path) as listing:
                children = sorted(filter(wanted, listing), key=attrgetter("name"))
            if not children and name:
                yield FileEntry(path, name, os.stat(path))
        except (OSError, InputError) as error:
            trouble(name, error)
            continue
        prefix = name and name + b"/"
        for child in children:
            try:
                found = child.stat(follow_symlinks=False)
            except OSError as error:
                trouble(prefix + child.name, error)
                continue
            if stat.S_ISDIR(found.st_mode):
                folders.append((child.path, prefix + child.name))
            else:
                yield FileEntry(child.path, prefix + child.name, found)


def is_plain(child: os.DirEntry[bytes]) -> bool:
    return child.is_file(follow_symlinks=False) or child.is_dir(follow_symlinks=False)


def _plain_or_warn(child: os.DirEntry[bytes]) -> bool:
    if not (plain := is_plain(child)):
        text = f"skipping {show_name(child.path)}: a symbolic link or a special file"
        _log.warning(text, extra={"event": "skipped"})
    return plain


def _name_and_status(text: str) -> tuple[bytes, os.stat_result | OSError]:
    """Raises InputError for what is the user's mistake."""
    path = os.fsencode(text)
    found: os.stat_result | OSError
    try:
        found = os.stat(path)
    except OSError as error:
        if error.errno in _NO_SUCH_PATH:
            raise InputError(f"{text}: {error.strerror}") from None
        found = error
    else:
        if stat.S_IFMT(found.st_mode) not in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFIFO):
            raise InputError(f"{text}: not a file, a folder or a pipe")
    try:
        name = os.path.basename(os.path.abspath(path))
    except OSError as error:
        raise InputError(f"{text}: cannot find the current folder: {error.strerror}") from None
    if not name:
        raise InputError(f"{text}: it has no name to arrive under; name the folders in it")
    check_name(name)
    return name, found


def _sendable(files: Iterator[FileEntry], trouble: Trouble) -> Iterator[FileEntry]:
    user = os.geteuid()
    for file in files:
        try:
            file.validate()
            # Where the mode allows reading, a refusal is rare enough to be left to the real open.
            readable = stat.S_IRUSR if file.found.st_uid == user else stat.S_IROTH
            if not file.found.st_mode & readable:
                os.close(file.descriptor())
        except (OSError, InputError) as error:
            trouble(file.name, error)
        else:
            yield file


def _entries_of(
    path: bytes, name: bytes, found: os.stat_result | OSError, trouble: Trouble
) -> list[Entry]:
    if isinstance(found, OSError):
        trouble(name, found)
        return []
    if stat.S_ISFIFO(found.st_mode):
        try:
            with open(path, "rb") as pipe:
                return [PipedEntry(name, pipe)]
        except OSError as error:
            trouble(name, error)
            return []
    is_folder = stat.S_ISDIR(found.st_mode)

    def files() -> Iterator[FileEntry]:
        named = [FileEntry(path, name, found)]
        for file in walk(path, name, _plain_or_warn, trouble) if is_folder else named:
            file.follows = file.name == name
            yield file

    return list(_sendable(files(), trouble))


def gather(
    paths: Sequence[str], stdin_name: str, pass_over: Callable[[bytes, str], None]
) -> list[Entry]:
    """Everything under `paths`. A mistake in them is found before any pipe is consumed."""
    if "-" in paths:
        check_name(os.fsencode(stdin_name))
        if sys.stdin is None or sys.stdin.closed:
            raise InputError("-: standard input is closed")
    named = [
        (os.fsencode(stdin_name), None) if text == "-" else _name_and_status(text) for text in paths
    ]

    def trouble(name: bytes, error: OSError | InputError) -> None:
        if len(paths) == 1 and name == named[0][0]:  # there is nothing else to send
            raise InputError(f"{paths[0]}: {reason_for(error)}")
        pass_over(name, reason_for(error))

    entries: dict[bytes, Entry] = {}
    for text, (name, found) in zip(paths, named, strict=True):
        more: list[Entry] = (
            [PipedEntry(name, sys.stdin.buffer)]
            if found is None
            else _entries_of(os.fsencode(text), name, found, trouble)
        )
        for entry in more:
            if entries.setdefault(entry.name, entry) is not entry:
                raise InputError(f"two of the paths would both arrive as {show_name(entry.name)}")
    return list(entries.values())
