"""Studies on the user's executor."""

import multiprocessing
import os
import pickle
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import lmisi

HTTP = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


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
            n_workers=1,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=HTTP,
            local_directory=tmp_path,
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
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


def test_dask_holds_one_copy_of_the_function_and_few_points(tmp_path):
    distributed = pytest.importorskip("distributed")
    matrix = np.random.default_rng(0).normal(size=(300, 300))
    held = []

    def run(a):
        return {"cost": matrix[a, a], "worker": distributed.get_worker().name}

    class Watcher(distributed.SchedulerPlugin):
        def update_graph(self, scheduler, **_):
            specs = [task.run_spec for task in scheduler.tasks.values()]
            held.append((len(specs), sum(len(pickle.dumps(spec)) for spec in specs)))

    options = {
        "processes": False,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "scheduler_kwargs": HTTP,
        "dashboard_address": None,
        "local_directory": tmp_path,
    }
    with distributed.Client(n_workers=2, threads_per_worker=1, **options) as client:
        client.cluster.scheduler.add_plugin(Watcher())
        rows = lmisi.sweep(run, {"a": range(60)}, executor=client).rows
    assert [row["cost"] for row in rows] == list(matrix.diagonal()[:60])
    assert {row["worker"] for row in rows} == {0, 1}
    tasks, size = np.max(held, axis=0)
    assert tasks < 40 and matrix.nbytes < size < 1.5 * matrix.nbytes


def test_an_executor_is_kept_busy_but_not_flooded():
    class Counting(ThreadPoolExecutor):
        def submit(self, *task):
            futures.append(super().submit(*task))
            unfinished.append(sum(not future.done() for future in futures))
            if len(futures) == 40:
                full.set()
            return futures[-1]

    futures, unfinished, full = [], [], threading.Event()
    with Counting(20) as pool:
        study = lmisi.sweep(lambda a: {"cost": full.wait(5)}, {"a": range(100)}, executor=pool)
    assert all(row["cost"] for row in study.rows) and max(unfinished) == 40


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
