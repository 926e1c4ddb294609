"""Threads for work that may block, so that the event loop never does."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any

from ncmad.daemon.waiting import Reminder, Stopwatch
from ncmad.protocol.machine import Job, Result

_PAUSE = 0.1  # seconds between tries to start a thread
_GLANCE = 0.001  # seconds in which an idle thread ends
_DRAIN_SECONDS = 3.0  # after which a thread is taken to hang


class Workers:
    """One thread for each queue. They are daemon threads: a hung disk must not prevent an exit."""

    def __init__(
        self, done: Callable[[Job, Any], None], crashed: Callable[[Exception], None]
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._done, self._crashed = done, crashed
        self._workers: dict[str, SimpleQueue[Job | None]] = {}
        self._threads: list[threading.Thread] = []
        self._reminder = Reminder("waiting")
        self._retries: dict[str, asyncio.TimerHandle] = {}

    def submit(self, job: Job) -> None:
        if job.queue not in self._workers:
            self._workers[job.queue] = SimpleQueue()
            self._start(job.queue)
        self._workers[job.queue].put(job)

    def _start(self, name: str) -> None:
        # A new one for each try: from Python 3.13, a thread that failed to start never can.
        queue = self._workers[name]
        thread = threading.Thread(target=self._work, args=[queue], name=name, daemon=True)
        try:
            thread.start()
        except RuntimeError as error:  # the limit on tasks, or memory; its jobs wait
            self._reminder.warn(f"{error}; still trying")
            self._retries[name] = self._loop.call_later(_PAUSE, self._start, name)
        else:
            self._threads.append(thread)

    def _work(self, queue: SimpleQueue[Job | None]) -> None:
        with suppress(RuntimeError):  # the loop has closed
            while job := queue.get():
                try:
                    self._loop.call_soon_threadsafe(self._done, job, job.work())
                except Exception as error:
                    self._loop.call_soon_threadsafe(self._crashed, error)
                del job  # or its buffers would live until the next one comes

    async def catch_up(self, seconds: float) -> None:
        marks = {name: self._loop.create_future() for name in self._workers}
        for name in marks:
            self.submit(
                Job(name, partial(marks.get, name), lambda reached, _: reached.set_result(None))
            )
        if marks:
            await asyncio.wait(marks.values(), timeout=seconds)

    def close(self) -> None:
        """Each thread ends after the jobs that it has."""
        for retry in self._retries.values():
            retry.cancel()
        for queue in self._workers.values():
            queue.put(None)

    async def drain(self) -> None:
        """Waits a while for the closed workers. A cancellation takes effect after that."""
        waited, cancellation = Stopwatch(), None
        for thread in self._threads:
            if thread.is_alive():
                thread.join(_GLANCE)  # enough for an idle one
            while thread.is_alive() and waited.read() < _DRAIN_SECONDS:
                try:
                    await asyncio.sleep(2 * _GLANCE)
                except asyncio.CancelledError as error:
                    cancellation = error
        if cancellation:
            raise cancellation


async def aside(work: Callable[[], Result]) -> Result:
    """As `asyncio.to_thread`, whose thread would stay until the loop closes."""
    outcome: asyncio.Queue[tuple[Result] | Exception] = asyncio.Queue()
    workers = Workers(lambda _, result: outcome.put_nowait((result,)), outcome.put_nowait)
    workers.submit(Job("aside", work, lambda *_: None))
    try:
        if isinstance(found := await outcome.get(), Exception):
            raise found
        return found[0]
    finally:
        workers.close()
        await workers.drain()
