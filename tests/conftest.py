import os
import signal

import pytest
from hypothesis import settings

from support import sampling
from support.processes import Daemons

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A script's background job ignores SIGINT, and nohup SIGHUP. Our children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    if not sampling.ALL_CASES:
        items[:] = sampling.sample_of(items)


@pytest.fixture
def daemons(tmp_path):
    started = Daemons(tmp_path)
    yield started
    started.close()
