"""A test here runs on both loops unless it names one, and must leave nothing behind."""

import asyncio
import gc
import logging
import os
import signal
import threading
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
import pytest_asyncio
import uvloop

import ncmad


def pytest_asyncio_loop_factories(config, item):
    return {"asyncio": asyncio.SelectorEventLoop, "uvloop": uvloop.new_event_loop}


def _held():
    loop = asyncio.get_running_loop()
    timers = [timer for timer in getattr(loop, "_scheduled", ()) if not timer.cancelled()]
    tasks = asyncio.all_tasks() - {asyncio.current_task()}
    return {*tasks, *threading.enumerate(), *os.listdir("/proc/self/fd"), *map(repr, timers)}


def _settings():
    log, handler = logging.getLogger("ncmad"), asyncio.get_running_loop().get_exception_handler()
    signals = [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)]
    return signals, handler, gc.get_freeze_count(), log.level, log.propagate


@pytest_asyncio.fixture
async def tidy(monkeypatch):
    """Also gives the check, for a test to call earlier."""
    monkeypatch.setattr(logging.getLogger("ncmad"), "propagate", True)  # after a CLI's test
    monkeypatch.setattr(logging.getLogger("ncmad"), "handlers", [])
    errors = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
    held, settings = _held(), _settings()

    def check():
        assert (_held() - held, _settings(), errors) == (set(), settings, [])

    yield check
    check()


@pytest.fixture
def network():
    @asynccontextmanager
    async def started(channel="lc2-04", sink=None, phy=None, **common):
        async with (
            asyncio.timeout(60),
            ncmad.serve_sink("127.0.0.1:0", **common, **sink or {}) as sink,
            ncmad.serve_phy("127.0.0.1:0", sink.address, channel, **common, **phy or {}) as phy,
            ncmad.connect("A", phy.address, **common) as source,
        ):
            yield SimpleNamespace(sink=sink, phy=phy, source=source)

    return started
