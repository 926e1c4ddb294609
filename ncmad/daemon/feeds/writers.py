"""Whether a file is open for writing, as far as leases and /proc reveal it."""

import fcntl
import os
import signal
import stat
import sys
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from ncmad.daemon.feeds.entry import FileEntry

_MOUNTS = Path("/proc/self/mountinfo")
# These refuse a lease whenever the server has not delegated the file, written or not.
_DELEGATING = (b"nfs", b"nfs4", b"cifs", b"smb3")


def _lease_refused(descriptor: int) -> bool | None:
    """Linux refuses a read lease on a file that is open for writing. Only owners may ask."""
    if sys.platform != "linux":
        return None
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # the default, SIGIO, would kill us
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return True if isinstance(error, BlockingIOError) else None
    return False


def _listed(folder: bytes) -> list[bytes]:
    try:
        return [folder + b"/" + name for name in os.listdir(folder) if name.isdigit()]
    except OSError:
        return []


class Writers:
    """One moment's view. `control` is a file of ours that nobody has open."""

    def __init__(self, control: Path) -> None:
        self._control = control

    def has_one(self, entry: FileEntry, descriptor: int, seen_writing: bool) -> bool:
        refused = _lease_refused(descriptor)
        if refused is False:  # proof, even after a change that no close follows, as by truncate(2)
            return False
        if seen_writing or (refused and entry.found.st_dev not in self._refusing_devices):
            return True
        with suppress(OSError):
            return os.readlink(b"/proc/self/fd/%d" % descriptor) in self._open_for_writing
        return False

    @cached_property
    def _refusing_devices(self) -> set[int]:
        """Where a refused lease says nothing about writers."""
        devices = set()
        with suppress(OSError):
            for line in _MOUNTS.read_bytes().splitlines():
                if line.partition(b" - ")[2].partition(b" ")[0] in _DELEGATING:
                    devices.add(os.makedev(*map(int, line.split()[2].split(b":"))))
        with suppress(OSError), self._control.open("rb", 0) as control:
            if _lease_refused(control.fileno()):
                devices.add(os.fstat(control.fileno()).st_dev)
        return devices

    @cached_property
    def _open_for_writing(self) -> set[bytes]:
        """Links are read and not followed, which a dead mount elsewhere would block."""
        paths = set()
        for process in _listed(b"/proc"):
            for link in _listed(process + b"/fd"):
                with suppress(OSError):
                    if os.lstat(link).st_mode & stat.S_IWUSR:
                        paths.add(os.readlink(link))
        return paths
