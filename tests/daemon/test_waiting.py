"""Start-up waits out what is transient, and only that. The clock is simulated."""

import errno
import logging
import os
from types import SimpleNamespace

import pytest

from ncmad.daemon import waiting
from ncmad.errors import InputError, RunError


@pytest.fixture(autouse=True)
def clock(monkeypatch, caplog):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(waiting, "time", clock)
    monkeypatch.setattr(logging.getLogger("ncmad"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("ncmad"), "propagate", False)
    return clock


def failing(clock, number, until):
    def step():
        try:
            if clock.now < until:
                raise OSError(number, os.strerror(number))
        except OSError as error:
            raise InputError(f"here: {error.strerror}") from None
        return "done"

    return step


@pytest.mark.parametrize("number", [errno.EADDRNOTAVAIL, errno.EMFILE, errno.ENOBUFS])
def test_what_may_pass_is_waited_for(clock, caplog, number):
    assert waiting.persist(failing(clock, number, 35)) == "done"
    assert caplog.messages == [f"here: {os.strerror(number)}; still trying"] * 4
    with pytest.raises(RunError, match=f"timed out after 5 s: here: {os.strerror(number)}"):
        waiting.persist(failing(clock, number, 99), 5)


def test_a_port_is_waited_for_briefly_and_a_refusal_not_at_all(clock):
    with pytest.raises(InputError, match="Permission denied"):
        waiting.persist(failing(clock, errno.EACCES, 1))
    assert clock.now == 0 and waiting.persist(failing(clock, errno.EADDRINUSE, 2)) == "done"
    with pytest.raises(RunError, match="already in use"):
        waiting.persist(failing(clock, errno.EADDRINUSE, 9))


def test_a_stopwatch_leaves_out_a_suspension(clock):
    watch = waiting.Stopwatch()
    for step in (0.5, 3600, 0.25):
        clock.sleep(step)
        seconds = watch.read()
    assert seconds == 0.75 + waiting.LONGEST_STEP
