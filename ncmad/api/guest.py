"""Runs one daemon inside the application's event loop, driven by callbacks and not by a task."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from importlib import import_module
from typing import Self

from ncmad.api.arguments import address_of, path_of
from ncmad.api.observers import GuestLog
from ncmad.coding.arguments import truth
from ncmad.daemon.address import Address, is_loopback, listen_address
from ncmad.daemon.assembly import Daemon
from ncmad.daemon.host import Host
from ncmad.daemon.keys import read_key
from ncmad.daemon.observers.record import Recorder
from ncmad.daemon.warm_up import warm_up
from ncmad.daemon.workers import aside
from ncmad.errors import InputError, RunError, printable
from ncmad.parsing import blaming
from ncmad.protocol.machine import Machine

_SOCKET_BUFFER = 8 << 20


class Guest:
    """A context manager. On exit, it raises any failure that no call has raised yet."""

    host: Host

    def __init__(self, daemon: str, key: object, record: object, metrics: object) -> None:
        self._daemon, self._loop = daemon, asyncio.get_running_loop()
        self._key_file, self._record = path_of("key", key), path_of("record", record)
        self._metrics = None if metrics is None else address_of("metrics", metrics, listen_address)
        self.key: bytes | None = None
        self.has_ended = self._is_told = False
        self.failure: Exception | None = None
        self._deadline: asyncio.Timeout | None = None

    async def __aenter__(self) -> Self:
        await aside(self._prepare)
        self.host = Host(_SOCKET_BUFFER)
        return self

    def _prepare(self) -> None:
        with blaming("key"):
            self.key = read_key(self._key_file) if self._key_file else None
        if self._metrics:
            import_module("ncmad.daemon.observers.metrics")  # importing it would block the loop
            with blaming("metrics"):
                self._metrics = Address(self._metrics.resolve()[0][1][0], self._metrics.port)
        warm_up()

    async def __aexit__(self, raised: type[BaseException] | None, *_: object) -> None:
        await self.host.close()
        if self.failure and not (raised or self._is_told):
            self.check()

    async def listen(self, listen: object, insecure: object) -> tuple[str, int]:
        """Returns the address that it got, and how much its receive buffer holds."""
        asked = address = address_of("listen", listen, listen_address)
        exposable = truth("insecure", insecure) or bool(self.key)
        if not (found := asked.literal()):
            found = await aside(asked.resolve)
            address = Address(found[0][1][0], asked.port)
        if not (exposable or is_loopback(found[0][1])):
            raise InputError(f"listening on {asked}, beyond loopback, needs key= or insecure=True")
        address, buffer = self.host.listen(address, exposable)
        return str(address), buffer

    def start(self, daemon: Daemon[Machine], wake: Callable[[], None] = lambda: None) -> None:
        """`wake` is called once it has ended."""
        machine = daemon.machine
        self.host.observers.append(GuestLog(machine))
        if self._metrics:
            from ncmad.daemon.observers.metrics import Metrics

            with blaming("metrics"):
                self.host.observers.append(metrics := Metrics(machine, self._metrics))
            self.host.last_steps.append(metrics.stop)
            logging.getLogger("ncmad").info(f"metrics on http://{metrics.address}/metrics")
        if self._record:
            with blaming("record"):
                self.host.observers.append(Recorder(daemon, self._record))
        self.host.start(machine, partial(self._ended, wake))

    @asynccontextmanager
    async def interrupting(self) -> AsyncIterator[None]:
        """A failure cancels what the caller awaits inside, and leaving the guest then raises it."""
        try:
            async with asyncio.timeout(None) as self._deadline:
                yield
        except TimeoutError:
            if not (self._deadline and self._deadline.expired()):
                raise

    def _ended(self, wake: Callable[[], None]) -> None:
        self.has_ended, self.failure = True, self.host.machine.failure
        if self.failure:
            text = printable(f"{self._daemon} stopped: {self.failure}")
            logging.getLogger("ncmad").error(text, extra={"event": "stopped"})
            if self._deadline:
                with suppress(RuntimeError):  # the caller has left already
                    self._deadline.reschedule(self._loop.time())
        wake()

    def check(self) -> None:
        """Raises if the daemon is no longer running."""
        if self.failure:
            self._is_told = True
            is_foreseen = isinstance(self.failure, RunError | InputError)
            cause = self.failure if is_foreseen else f"{self._daemon} failed: {self.failure!r}"
            origin = self.failure.__cause__ if is_foreseen else self.failure
            raise RunError(printable(cause)) from origin
        if self.has_ended:
            raise RunError(f"{self._daemon} is closed")
        if asyncio.get_running_loop() is not self._loop:
            raise RunError(f"{self._daemon} belongs to another event loop")
