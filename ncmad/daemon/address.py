"""Addresses as users write them: HOST:PORT or [::1]:PORT."""

import ipaddress
import re
import socket
from typing import Any, NamedTuple, TypeAlias

from ncmad.errors import InputError

SocketAddress: TypeAlias = tuple[Any, ...]
Resolved: TypeAlias = list[tuple[socket.AddressFamily, SocketAddress]]


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def resolve(self, flags: int = 0) -> Resolved:
        try:
            found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_DGRAM, flags=flags)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"cannot resolve {self.host!r}: {cause}") from None
        return list(dict.fromkeys((family, address) for family, *_, address in found))

    def literal(self) -> Resolved:
        """Empty if the host is a name. This never blocks, and refuses what cannot be a name."""
        try:
            return self.resolve(socket.AI_NUMERICHOST)
        except InputError as error:
            if isinstance(error.__context__, UnicodeError):
                raise
            return []

    def is_literal_loopback(self) -> bool:
        return any(is_loopback(address) for _, address in self.literal())


def listen_address(text: object) -> Address:
    """The host may be left out, and is then loopback."""
    found = re.fullmatch(r"(?:(?:\[([^\s\[\]]+)\]|([^\s:\[\]]*)):)?([0-9]{1,5})", str(text).strip())
    if not found or int(found[3]) > 65535:
        raise InputError(f"{text!r} is not an address such as 127.0.0.1:7400 or [::1]:7400")
    return Address(found[1] or found[2] or "127.0.0.1", int(found[3]))


def peer_address(text: object) -> Address:
    if not (address := listen_address(text)).port:
        raise InputError(f"{text!r} needs the port that the peer printed, not 0")
    return address


def host_name(text: str) -> str:
    host = text.strip().removeprefix("[").removesuffix("]")
    if not re.fullmatch(r"[^\s\[\]]+", host) or host.count(":") == 1:
        raise InputError(f"{text!r} is not a host without a port, such as 10.0.0.7")
    return host


def is_loopback(address: SocketAddress) -> bool:
    host = ipaddress.ip_address(address[0])
    return bool((getattr(host, "ipv4_mapped", None) or host).is_loopback)
