"""A TUN device of Linux: attaching to it, and passing its packets to and from a machine."""

import asyncio
import errno
import fcntl
import logging
import os
import socket
import struct
import sys
import time
from collections.abc import Callable

from ncmad.daemon.host import Host, Observer
from ncmad.daemon.waiting import Reminder
from ncmad.errors import InputError, RunError
from ncmad.protocol.wire.ip import MAX_IP_BYTES

BEST_MTU = 1500  # with any packet size: more saves few header bytes, and delays other flows
_CLONE_DEVICE = "/dev/net/tun"
_TUNSETIFF = 0x400454CA
_TUNSETOFFLOAD = 0x400454D0
_SIOCGIFFLAGS = 0x8913
_SIOCGIFMTU = 0x8921
_IFF_UP = 0x1
_IFF_TUN = 0x1
_IFF_NO_PI = 0x1000
_FLAGS_REQUEST = struct.Struct("16sH22x")
_MTU_REQUEST = struct.Struct("16si20x")
_READS_AT_ONCE = 64  # then the sockets get their turn
_log = logging.getLogger("ncmad")


def _exists(name: str) -> bool:
    try:
        _ask(name, _SIOCGIFFLAGS, _FLAGS_REQUEST)
    except OSError:
        return False
    return True


def _ask(name: str, request: int, layout: struct.Struct) -> int:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as any_socket:
        return int(
            layout.unpack(fcntl.ioctl(any_socket, request, layout.pack(name.encode(), 0)))[1]
        )


def _open_clone_device() -> int:
    if sys.platform != "linux":
        raise InputError("--tun needs Linux")
    try:
        return os.open(_CLONE_DEVICE, os.O_RDWR | os.O_NONBLOCK)
    except OSError as error:
        advice = "it should have mode 0666, and a service needs DeviceAllow=/dev/net/tun rw"
        if error.errno in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
            advice = "load the module tun, or give the container or service this device"
        # Without the cause, which `persist` would wait out.
        failure = InputError(f"cannot open {_CLONE_DEVICE}: {error.strerror}; {advice}")
    raise failure


def _explain(name: str, existed: bool, error: OSError) -> str:
    making = f"`ip tuntap add dev {name} mode tun user {os.geteuid()}`"
    if error.errno == errno.EPERM and existed:
        return f"it belongs to another user or group; an administrator can remake it with {making}"
    if error.errno == errno.EPERM:
        return (
            f"there is none, and making one needs CAP_NET_ADMIN; an administrator can run {making}"
        )
    if error.errno == errno.EINVAL and existed:
        return "it is not a TUN device with one queue (is it a TAP device, or multi_queue?)"
    return "another process is using it" if error.errno == errno.EBUSY else str(error.strerror)


class Tun(Observer):
    """Makes the device if there is none. Such a one lasts only as long as the process."""

    def __init__(self, host: Host, name: str) -> None:
        self._host, self.name = host, name
        self._descriptor, existed = _open_clone_device(), _exists(name)
        try:
            request = _FLAGS_REQUEST.pack(name.encode(), _IFF_TUN | _IFF_NO_PI)
            fcntl.ioctl(self._descriptor, _TUNSETIFF, request)
            fcntl.ioctl(self._descriptor, _TUNSETOFFLOAD, 0)  # an earlier user's would last
            self.mtu = _ask(name, _SIOCGIFMTU, _MTU_REQUEST)
        except OSError as error:
            os.close(self._descriptor)
            raise InputError(
                f"cannot use device {name}: {_explain(name, existed, error)}"
            ) from None
        self._reminder = Reminder("device")
        if not existed:
            text = f"made device {name}; give it an address, and run `ip link set dev {name} up`"
            _log.info(text, extra={"event": "device"})
        elif not _ask(name, _SIOCGIFFLAGS, _FLAGS_REQUEST) & _IFF_UP:
            self._warn_down()

    def _warn_down(self) -> None:
        self._reminder.warn(f"device {self.name} is down; run `ip link set dev {self.name} up`")

    def watch(self, take: Callable[[bytes, float], None]) -> None:
        """Gives each packet to `take`, with the time."""
        self._take = take
        asyncio.get_running_loop().add_reader(self._descriptor, self._readable)

    def _readable(self) -> None:
        self._host.guard(self._read)
        self._host.pump()

    def _read(self) -> None:
        now = time.monotonic()
        try:
            for _ in range(_READS_AT_ONCE):
                self._take(os.read(self._descriptor, MAX_IP_BYTES + 1), now)
        except BlockingIOError:
            pass
        except OSError as error:
            why = "it was deleted" if error.errno == errno.EBADFD else error.strerror
            raise RunError(f"cannot read device {self.name}: {why}") from None

    def write(self, packets: list[bytes]) -> None:
        """The kernel answers many within the call, so this reads too, and saves a turn."""
        for packet in packets:
            try:
                os.write(self._descriptor, packet)
            except OSError as error:
                self._host.drops["device"] += 1
                if error.errno == errno.EIO:
                    self._warn_down()
        if packets:
            self._read()

    def close(self, now: float) -> None:
        asyncio.get_running_loop().remove_reader(self._descriptor)
        os.close(self._descriptor)
