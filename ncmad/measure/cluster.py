"""Trials on a Dask cluster, whose failures become one line each."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import contextmanager
from typing import Any

from ncmad.daemon.waiting import Stopwatch
from ncmad.errors import InputError, RunError

NO_WORKERS_SECONDS = 30.0
_POLL_SECONDS = 0.5


class _Cluster(Executor):
    def __init__(self, client: Any, scheduler: str, warn: Callable[[str], None]) -> None:
        self._client, self._warn = client, warn
        self._name = f"the Dask cluster at {scheduler}"
        self._executor = client.get_executor(pure=False)

    def submit(self, work: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        with self._blamed():
            return _Task(self, self._executor.submit(work, *args, **kwargs))

    def follow(self, task: Future[Any]) -> Any:
        """Waits for as long as the cluster has workers, and a while longer."""
        idle = None
        with self._blamed():
            while not (wait([task], _POLL_SECONDS).done or task.done()):
                if self._client.nthreads():
                    idle = None
                elif idle is None:
                    idle = Stopwatch()
                    self._warn(f"{self._name} has no workers; waiting {NO_WORKERS_SECONDS:g} s")
                elif idle.read() > NO_WORKERS_SECONDS:
                    raise RunError(f"{self._name} has no workers; start some with `dask worker`")
            return task.result()

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except (InputError, RunError):
            raise
        except KilledWorker:
            raise RunError(f"workers of {self._name} died; they may be out of memory") from None
        except (Exception, asyncio.CancelledError) as error:  # a worker may raise anything
            if self._client.status != "running":
                raise RunError(f"lost the scheduler of {self._name}") from None
            cause = f"{type(error).__name__}: {str(error).strip().rpartition(chr(10))[2]}"
            hint = "does every host have this version of ncmad?"
            raise RunError(f"a task failed on {self._name}: {cause} ({hint})") from None


class _Task(Future[Any]):
    """A future of which only `result` is implemented."""

    def __init__(self, cluster: _Cluster, remote: Future[Any]) -> None:
        super().__init__()
        self._cluster, self._remote = cluster, remote

    def result(self, timeout: float | None = None) -> Any:
        return self._cluster.follow(self._remote)


@contextmanager
def cluster_workers(scheduler: str, warn: Callable[[str], None]) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install ncmad with its cluster extra") from None
    for name in ("distributed", "distributed.client", "tornado.application"):
        logging.getLogger(name).setLevel(logging.CRITICAL)  # they log tracebacks
    try:
        client = Client(scheduler, timeout="10s")  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise RunError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
    with client:
        yield _Cluster(client, scheduler, warn)
