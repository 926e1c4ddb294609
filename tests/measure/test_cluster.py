"""A Dask cluster's troubles are one line each."""

import pytest

from ncmad.errors import RunError
from ncmad.measure import cluster


def test_no_workers_and_a_failing_one(tmp_path, monkeypatch):
    from distributed import LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    warnings = []
    with (
        LocalCluster(n_workers=0, processes=False, protocol="tcp", **settings) as dask,
        cluster.cluster_workers(dask.scheduler_address, warnings.append) as pool,
    ):
        with monkeypatch.context() as patch, pytest.raises(RunError, match="has no workers"):
            patch.setattr(cluster, "NO_WORKERS_SECONDS", 0)
            pool.submit(abs, 1).result()
        assert len(warnings) == 1 and dask.scheduler_address in warnings[0]
        dask.scale(1)
        assert pool.submit(abs, -1).result() == 1
        with pytest.raises(RunError, match="ModuleNotFoundError: No module named 'absent'"):
            pool.submit(__import__, "absent").result()
