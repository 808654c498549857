"""Stores: resuming after a kill, on another grid, and never with another study's results."""

import dataclasses
import errno
import json
import shutil
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import control
import numpy as np
import psutil
import pytest

import lmisi
from lmisi.studies.identity import digest
from lmisi.systems.dead_time import DeadTime
from tests import oracle
from tests.plants import three_state
from tests.studies import released
from tests.studies.helpers import quick_sweep

SAMPLE = Path(__file__).with_name("store_v1")
RUN = """
import os, pathlib, time

def run(k):
    with open("calls", "a") as log:
        print(k, os.getpid(), file=log)
    while k >= 3 and pathlib.Path("hold").exists():
        time.sleep(0.05)
    return {"cost": k * k}
"""
# It has no __main__ guard, on purpose.
SCRIPT = f"""{RUN}
import signal, lmisi
signal.signal(signal.SIGINT, signal.default_int_handler)
lmisi.sweep(run, dict(k=range(6)), store="store", workers=1)
"""


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_study_loses_nothing_and_leaves_no_worker(tmp_path, monkeypatch, how):
    def calls():
        return np.array(Path("calls").read_text().split(), int).reshape(-1, 2).tolist()

    def resume():
        return quick_sweep(script["run"], {"k": range(6)}, store="store")

    exec(RUN, script := {})
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(lmisi.__file__).parents[1]))
    Path("study.py").write_text(SCRIPT)
    Path("hold").touch()
    Path("calls").touch()
    with subprocess.Popen([sys.executable, "study.py"], stderr=subprocess.DEVNULL) as study:
        try:
            wait_until(lambda: len(calls()) == 4)
            with pytest.raises(lmisi.InputError, match="in use by a study"):
                resume()
        finally:
            study.send_signal(how)
    wait_until(lambda: all(has_ended(pid) for _, pid in calls()))
    Path("hold").unlink()
    assert [row["cost"] for row in resume().rows] == [k * k for k in range(6)]
    assert [k for k, _ in calls()] == [0, 1, 2, 3, 3, 4, 5]


@pytest.fixture
def counted():
    calls = []

    def run(a, b):
        calls.append((a, b))
        return {"cost": 1 / np.sum(a).item()}

    return run, calls


def test_the_grid_may_grow_shrink_and_be_reordered(tmp_path, counted):
    run, calls = counted
    first = quick_sweep(run, {"a": [1, 2], "b": ["x", "y"]}, store=tmp_path)
    calls.clear()
    second = quick_sweep(run, {"b": ["y"], "a": np.array([4.0, 2.0, 1.0])}, store=tmp_path)
    assert calls == [(4, "y")]
    assert [row["cost"] for row in second.rows] == [0.25, 0.5, 1]
    assert quick_sweep(run, {"a": [1, 2], "b": ["x", "y"]}, store=tmp_path).rows == first.rows
    assert len(calls) == 1


def test_values_that_only_look_alike_are_different_points(tmp_path, counted):
    run, calls = counted
    plant, S = three_state()
    big, upper = np.zeros(2000), lmisi.Pattern(np.triu(S))
    values = [1, True, "1", [1], None, 1 + 2**-50, big, big + np.eye(2000)[999], 1]
    values += [plant, plant.replace(A=-plant.A), upper, upper.T]
    values += [lmisi.Damping(0.5), lmisi.DecayRate(0.5)]
    assert len({digest(value) for value in values}) == len(values) - 1  # The second 1 is a repeat.
    for _ in range(2):
        quick_sweep(run, {"a": [1], "b": values}, store=tmp_path)
        assert len(calls) == len(values)
    with pytest.raises(lmisi.InputError, match="cannot recognise"):
        quick_sweep(run, {"a": [1], "b": [object()]}, store=tmp_path)


def test_errors_stand_until_they_are_retried(tmp_path, counted):
    run, calls = counted
    for retry, count in ((False, 2), (False, 2), (True, 3)):
        study = quick_sweep(run, {"a": [0, 1], "b": [0]}, store=tmp_path, retry=retry)
        assert ([row["status"] for row in study.rows], len(calls)) == (["error", "ok"], count)


def test_errors_are_run_again_once_the_function_has_changed(tmp_path):
    quick_sweep(lambda a: {"cost": 1 / a}, {"a": [0]}, store=tmp_path)
    assert quick_sweep(lambda a: {"cost": 1 + a}, {"a": [0]}, store=tmp_path).rows[0]["cost"] == 1


def test_a_longer_timeout_runs_a_stopped_point_again(tmp_path):
    def run(a):
        time.sleep(0.5)
        return {"cost": a}

    first = lmisi.sweep(run, {"a": [1]}, store=tmp_path, timeout=0.05)
    assert first.rows[0]["status"] == "timeout"
    assert lmisi.sweep(run, {"a": [1]}, store=tmp_path, timeout=0.05).rows == first.rows
    assert quick_sweep(run, {"a": [1]}, store=tmp_path).rows[0]["cost"] == 1


def test_a_line_cut_short_costs_only_its_point(tmp_path, counted):
    run, calls = counted
    quick_sweep(run, {"a": [1, 2, 3], "b": [0]}, store=tmp_path)
    results = tmp_path / "results.jsonl"
    results.write_bytes(results.read_bytes()[:-30])
    for _ in range(2):
        assert quick_sweep(run, {"a": [1, 2, 3], "b": [0]}, store=tmp_path).rows[2]["cost"] == 1 / 3
        assert [a for a, _ in calls] == [1, 2, 3, 3]


def test_a_point_whose_design_is_damaged_or_missing_is_run_again(tmp_path):
    calls = []

    def run(rho):
        calls.append(rho)
        return lmisi.design_static(lmisi.Plant.from_lqr(0, 1, Q=1, R=rho))

    grid = {"rho": [1, 2, 3, 4]}
    quick_sweep(run, grid, store=tmp_path)
    lines = (tmp_path / "results.jsonl").read_text().splitlines()
    cut, altered, missing, _ = (tmp_path / "designs" / json.loads(x)["design"] for x in lines)
    cut.write_bytes(cut.read_bytes()[:-100])
    altered.write_bytes(altered.read_bytes()[::-1])
    missing.unlink()
    for _ in range(2):
        study = quick_sweep(run, grid, store=tmp_path)
        assert calls == [1, 2, 3, 4, 1, 2, 3]
    gains = [study.design(index).K.item() for index in range(4)]
    assert gains == pytest.approx(-1 / np.sqrt(grid["rho"]))


def test_a_file_system_without_locks_still_holds_a_store(tmp_path, counted, monkeypatch, caplog):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    study = quick_sweep(counted[0], {"a": [1], "b": [0]}, store=tmp_path)
    assert [row["status"] for row in study.rows] == ["ok"]
    assert "cannot be locked" in caplog.text


@pytest.mark.parametrize("name", [".lock", "results.jsonl"])
def test_a_store_that_cannot_be_written_says_so(tmp_path, counted, name):
    grid = {"a": [1], "b": [0]}
    quick_sweep(counted[0], grid, store=tmp_path)
    (tmp_path / name).unlink(missing_ok=True)
    (tmp_path / name).mkdir()  # chmod would not stop an administrator
    with pytest.raises(lmisi.InputError, match="cannot be written: Is a directory"):
        quick_sweep(counted[0], grid, store=tmp_path)


def test_nan_and_infinity_are_stored_as_valid_json_and_come_back(tmp_path):
    def run(a):
        return {"cost": a, "text": str(a)}

    grid, results = {"a": [np.nan, np.inf, -np.inf]}, tmp_path / "results.jsonl"
    rows = quick_sweep(run, grid, store=tmp_path).rows
    assert [(str(row["cost"]), row["text"]) for row in rows] == [(str(a),) * 2 for a in grid["a"]]
    lines = results.read_text().splitlines()
    entries = [json.loads(line, parse_constant=pytest.fail) for line in lines]
    assert repr(quick_sweep(run, grid, store=tmp_path).rows) == repr(rows)
    for entry in entries:  # the first release wrote NaN and Infinity as they are
        entry["values"]["cost"] = float(entry.pop("nonfinite")["cost"])
    results.write_text("\n".join(map(json.dumps, entries)))
    assert repr(quick_sweep(run, grid, store=tmp_path).rows) == repr(rows)


def test_a_study_in_the_same_process_is_kept_out(tmp_path):
    def run(a):
        return lmisi.sweep(run, {"a": [2]}, store=tmp_path)

    assert "in use by a study" in quick_sweep(run, {"a": [1]}, store=tmp_path).rows[0]["message"]


def test_another_study_is_noticed(tmp_path):
    def maker(scale):
        def run(**point):
            return {"cost": scale}

        return run

    def other(a):
        return {}

    quick_sweep(maker(1), {"a": [1]}, store=tmp_path / "named")
    for run, grid in ((other, {"a": [1]}), (maker(1), {"a": [1], "b": [1]})):
        with pytest.raises(lmisi.InputError, match="store of another study, run over"):
            quick_sweep(run, grid, store=tmp_path / "named")
    with pytest.warns(UserWarning, match="has changed since"):
        quick_sweep(maker(2), {"a": [1]}, store=tmp_path / "named")
    quick_sweep(lambda a: {"cost": a}, {"a": [1]}, store=tmp_path / "lambda")
    quick_sweep(lambda a: {"cost": a}, {"a": [2]}, store=tmp_path / "lambda")
    with pytest.raises(lmisi.InputError, match="another lambda"):
        quick_sweep(lambda a: {"cost": -a}, {"a": [1]}, store=tmp_path / "lambda")
    with pytest.raises(lmisi.InputError, match="is no store"):
        quick_sweep(other, {"a": [1]}, store=tmp_path)


@pytest.mark.filterwarnings("ignore:.*has changed since")
def test_a_store_of_version_1_is_read_and_a_newer_one_refused(tmp_path):
    def run(rho, shape):
        raise AssertionError("the point should have been found")

    store = shutil.copytree(SAMPLE, tmp_path / "store")
    grid = {"rho": [0.5, 2, -1], "shape": [("full", None, True)]}
    study = quick_sweep(run, grid, store=store)
    assert [row["status"] for row in study.rows] == ["ok", "ok", "infeasible"]
    assert {(row["cpu_seconds"], row["timed_out"]) for row in study.rows} == {(None, None)}
    design = study.design(rho=2)
    assert study.rows[1]["cost"] == pytest.approx(oracle.cost(design.plant, design.K, "h2"))
    header = json.loads((store / "study.json").read_text())
    (store / "study.json").write_text(json.dumps(header | {"version": 2}))
    with pytest.raises(lmisi.InputError, match="version 2.*upgrade"):
        quick_sweep(run, grid, store=store)


@pytest.mark.filterwarnings("ignore:.*plant.json")
def test_released_stores_of_plants_patterns_and_goals_resume_without_running_a_point(tmp_path):
    folder = shutil.copytree(SAMPLE.with_name("store_v1_objects"), tmp_path / "copy")
    before = {path: path.read_bytes() for path in folder.glob("*/results.jsonl")}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*has changed since")
        released.studies(folder)
    assert len(before) == 2 and {path: path.read_bytes() for path in before} == before


def test_a_process_with_a_dead_time_in_each_entry_keeps_its_released_key():
    G = control.ss(
        -np.diag([1, 2, 4, 8]), [[1, 0], [1, 0], [0, 1], [0, 1]], np.tile(np.eye(2), 2), 0
    )
    exact = lmisi.Plant.from_loop(G, delays=[[1, 3], [7, 3]]).dead_time
    released_form = DeadTime(exact.system, exact.times, copied=True)
    assert not exact.copied and digest(exact) == digest(released_form)


def test_a_newer_field_changes_a_key_only_where_it_is_used(monkeypatch):
    fields = [("zeta", float), ("band", tuple, None)]
    newer = dataclasses.make_dataclass("Damping", fields)
    newer.__module__ = "lmisi.elsewhere"
    assert digest(newer(0.1)) == digest(lmisi.Damping(0.1)) != digest(newer(0.1, (1, 2)))
    plant = three_state()[0]
    key = digest(plant)
    monkeypatch.setitem(lmisi.Plant.__annotations__, "newer", object)
    assert digest(plant) == key
    vars(plant)["newer"] = np.eye(3)
    assert digest(plant) != key
