"""Studies on local processes."""

import errno
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import types
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl

import lmisi
from lmisi.studies import processes
from tests.studies.helpers import quick_sweep


def test_the_last_parameter_changes_fastest_and_a_bar_counts_the_points(capfd):
    grid = {"a": np.arange(1, 4), "b": [np.ones(2), np.ones(5)]}
    study = quick_sweep(lambda a, b: {"cost": a * b.sum()}, grid, progress=True)
    assert [row["cost"] for row in study.rows] == [2, 5, 4, 10, 6, 15]
    assert [row["a"] for row in study.rows] == [1, 1, 2, 2, 3, 3]
    assert "6/6" in capfd.readouterr().err


def test_each_failure_is_blamed_on_its_own_point(capfd):
    def run(kind):
        match kind:
            case "infeasible":
                raise lmisi.Infeasible("no gain")
            case "late":
                raise lmisi.TimeLimit("too slow")
            case "raises":
                return 1 / 0
            case "exits":
                sys.exit(4)
            case "killed":
                os.kill(os.getpid(), signal.SIGKILL)
            case "hangs":
                time.sleep(600)
            case "wrong":
                return [1]
        threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
        return {"cost": np.float32(1), "pid": os.getpid(), "threads": threads}

    expected = {
        "hangs": ("timeout", "timeout of 2 s"),
        "fine": ("ok", ""),
        "infeasible": ("infeasible", "no gain"),
        "late": ("timeout", "too slow"),
        "raises": ("error", "ZeroDivisionError: division by zero (in run, line"),
        "exits": ("error", "SystemExit: 4"),
        "wrong": ("error", "a Design or a dict"),
        "killed": ("error", "signal 9"),
        "also fine": ("ok", ""),
    }
    study = lmisi.sweep(run, [{"kind": kind} for kind in expected], workers=2, timeout=2)
    for row, (status, message) in zip(study.rows, expected.values(), strict=True):
        assert (row["status"], row["cost"]) == (status, 1 if status == "ok" else None)
        assert message in row["message"]
    assert capfd.readouterr() == ("", "")
    for row in (study.rows[1], study.rows[-1]):  # Their workers had one thread, and have ended.
        assert row["threads"] == 1
        with pytest.raises(ProcessLookupError):
            os.kill(row["pid"], 0)


@pytest.mark.parametrize("name", ["off_the_path", "colorsys"])  # the second has a namesake
def test_a_function_from_a_module_that_was_loaded_by_its_path(monkeypatch, name):
    module = types.ModuleType(name)
    exec("def twice(a): return 2 * a\ndef run(a): return {'cost': twice(a)}", vars(module))
    monkeypatch.setitem(sys.modules, name, module)
    sent = processes.shipped("run", module.run)
    del sys.modules[name]  # as in a worker
    assert pickle.loads(sent)(4) == {"cost": 8}


PROMPT = """
import multiprocessing, os, lmisi
import early
os.chdir("new")
import model
os.chdir("last")
def run(a):
    import late
    return {"early": early.FOLDER, "late": late.FOLDER} | model.run()
row = lmisi.sweep(run, {"a": [0]}, workers=1).rows[0]
print(*(row.get(name, row["message"]) for name in ("early", "model", "helper", "late")))
"""


def test_workers_import_the_parents_own_modules_after_a_change_of_folder(tmp_path):
    for folder in (tmp_path / "old", tmp_path / "old/new", tmp_path / "old/new/last"):
        (folder / "helpers").mkdir(parents=True)
        for name in ("early", "late", "helpers/__init__"):
            (folder / f"{name}.py").write_text(f"FOLDER = {folder.name!r}")
        (folder / "model.py").write_text(
            f"import helpers\ndef run(): return dict(model={folder.name!r}, helper=helpers.FOLDER)"
        )
    environment = os.environ | {"PYTHONPATH": str(Path(lmisi.__file__).parents[1])}
    options = {"cwd": tmp_path / "old", "env": environment, "capture_output": True, "text": True}
    result = subprocess.run([sys.executable, "-c", PROMPT], **options, timeout=120)
    assert result.stdout.split() == ["old", "new", "new", "last"], result.stderr


def test_no_wait_has_more_handles_than_windows_allows(monkeypatch):
    def wait(connections, seconds):
        assert len(connections) < 63
        return [each for each in connections if each % 50 == 0]

    monkeypatch.setattr(processes, "wait", wait)
    assert processes._readable(list(range(160)), 0.5) == [0, 50, 100, 150]


def test_a_pipe_that_fails_as_on_windows_costs_only_its_point(monkeypatch):
    def poll(connection):
        raise OSError(errno.EINVAL, "Invalid argument")

    def run(a):
        os._exit(3)

    def readable(connections, seconds):
        """Pass on the worker's first word, but not the end of its pipe."""
        ready = [] if heard else processes.wait(connections, seconds)
        heard.extend(ready)
        time.sleep(0.01)
        return ready

    heard = []
    monkeypatch.setattr(processes, "_readable", readable)
    monkeypatch.setattr(type(multiprocessing.Pipe()[0]), "poll", poll)
    assert "exit status 3" in lmisi.sweep(run, {"a": [1]}, workers=1).rows[0]["message"]


def test_a_function_that_workers_cannot_load_stops_the_study():
    class Stubborn:
        def __call__(self, a):
            return {}

        def __reduce__(self):
            return int, ("no number",)

    with pytest.raises(lmisi.InputError, match="cannot be loaded in a worker process: ValueError"):
        lmisi.sweep(Stubborn(), {"a": [1, 2, 3]}, workers=1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"run": 3}, "run must be a function"),
        ({"run": lambda b: {}}, "run cannot take"),
        ({"run": lambda a, lock=threading.Lock(): {}}, "run cannot be sent"),  # noqa: B008
        ({"grid": {"a": [threading.Lock()]}}, "grid cannot be sent"),
        ({"grid": {"a": 1}}, r"grid\['a'\] must be a list"),
        ({"grid": {"a": "abc"}}, "must be a list"),
        ({"grid": {"a": []}}, "is empty"),
        ({"grid": {}}, "grid must be"),
        ({"grid": [1, 2]}, "grid must be"),
        ({"grid": [{"a": 1}, {"b": 1}]}, "same parameters"),
        ({"grid": {"status": [1]}}, "would hide"),
        ({"grid": {"a": range(2000), "b": range(2000)}}, "limit of 1,000,000"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"timeout": 0}, "timeout must be above 0"),
        ({"executor": "dask"}, "executor must be"),
        ({"executor": "dask", "workers": 2}, "not both"),
        ({"store": 3}, "store must be"),
        ({"retry": True}, "retry needs a store"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(lmisi.InputError, match=cause):
        lmisi.sweep(**{"run": lambda a: {}, "grid": {"a": [1]}} | arguments)
