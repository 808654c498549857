"""Studies on the user's executor."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import lmisi


def troublesome():
    def run(kind):
        if kind == "dies":
            os._exit(7)
        time.sleep(600 if kind == "hangs" else 0)
        return {"pid": os.getpid()}

    return run


def statuses(study):
    return [row["status"] for row in study.rows]


def test_dask_on_a_local_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    import dask

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path, silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):  # fmt: skip
        options = {"executor": client, "store": tmp_path / "store"}
        study = lmisi.sweep(troublesome(), {"kind": ["a", "b"]}, **options)
        assert {row["pid"] for row in study.rows} == set(client.run(os.getpid).values())
        grown = lmisi.sweep(troublesome(), {"kind": ["a", "dies", "c"]}, **options)
        assert statuses(grown) == ["ok", "error", "ok"]
        assert grown.rows[0] == study.rows[0]
        assert "exit status 7" in grown.rows[1]["message"]
        assert statuses(
            lmisi.sweep(troublesome(), {"kind": ["hangs"]}, timeout=0.2, **options)
        ) == ["timeout"]
    with pytest.raises(lmisi.InputError, match="executor takes no work"):
        lmisi.sweep(troublesome(), {"kind": ["d"]}, **options)


def test_the_other_points_finish_when_a_process_pool_breaks():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(UserWarning, match="executor broke"),
    ):
        study = lmisi.sweep(troublesome(), {"kind": ["a", "dies", "b"]}, executor=pool)
    assert statuses(study) == ["ok", "error", "ok"]


def test_threads_take_turns():
    running = []

    def run(a):
        running.append(a)
        time.sleep(0.01)
        company = len(running)
        running.remove(a)
        return {"company": company}

    with ThreadPoolExecutor(4) as pool:
        assert {
            row["company"] for row in lmisi.sweep(run, {"a": range(8)}, executor=pool).rows
        } == {1}


def test_a_point_that_the_executor_loses_is_not_stored(tmp_path):
    def run(a):
        pool.shutdown(wait=False, cancel_futures=True)
        return {}

    with ThreadPoolExecutor(1) as pool:
        assert statuses(lmisi.sweep(run, {"a": [1, 2]}, executor=pool, store=tmp_path)) == [
            "ok",
            "error",
        ]
    with ThreadPoolExecutor(1) as pool:
        assert statuses(lmisi.sweep(run, {"a": [1, 2]}, executor=pool, store=tmp_path)) == [
            "ok",
            "ok",
        ]
