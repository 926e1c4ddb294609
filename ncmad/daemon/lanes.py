"""Threads for work that may block, so that the event loop never does."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from ncmad.daemon.patience import Reminder, Stopwatch
from ncmad.protocol.machine import Job

_PAUSE = 0.1


class Lanes:
    """One thread per lane. They are daemon threads: a hung disk must not prevent an exit."""

    def __init__(
        self, done: Callable[[Job, Any], None], crashed: Callable[[Exception], None]
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._done, self._crashed = done, crashed
        self._lanes: dict[str, tuple[SimpleQueue[Job | None], threading.Thread]] = {}
        self._reminder = Reminder("waiting")

    def submit(self, job: Job) -> None:
        if job.lane not in self._lanes:
            queue: SimpleQueue[Job | None] = SimpleQueue()
            thread = threading.Thread(target=self._work, args=[queue], name=job.lane, daemon=True)
            self._lanes[job.lane] = queue, thread
            self._start(thread)
        self._lanes[job.lane][0].put(job)

    def _start(self, thread: threading.Thread) -> None:
        try:
            thread.start()
        except RuntimeError as error:  # the limit on tasks, or memory; its jobs wait
            self._reminder.warn(f"{error}; still trying")
            self._loop.call_later(_PAUSE, self._start, thread)

    def _work(self, queue: SimpleQueue[Job | None]) -> None:
        with suppress(RuntimeError):  # the loop has closed
            while job := queue.get():
                try:
                    self._loop.call_soon_threadsafe(self._done, job, job.work())
                except Exception as error:
                    self._loop.call_soon_threadsafe(self._crashed, error)
                del job  # or its buffers would live until the next one comes

    def drain(self, seconds: float) -> None:
        waited = Stopwatch()
        for queue, _ in self._lanes.values():
            queue.put(None)
        for _, thread in self._lanes.values():
            while thread.is_alive() and waited.read() < seconds:
                thread.join(_PAUSE)
