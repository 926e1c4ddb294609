import errno
import os

import pytest


@pytest.fixture
def forbidden(monkeypatch):
    """Makes what has mode 0 unreadable, which it would not be to root."""

    def guarded(real):
        def call(path, *args, **options):
            if isinstance(path, bytes) and os.path.exists(path) and not os.stat(path)[0] & 0o777:
                raise OSError(errno.EACCES, os.strerror(errno.EACCES))
            return real(path, *args, **options)

        return call

    monkeypatch.setattr(os, "open", guarded(os.open))
    monkeypatch.setattr(os, "scandir", guarded(os.scandir))
