"""The commands static, dynamic, explain and verify."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import control
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la

import lmisi
from lmisi.cli import main
from tests import oracle
from tests.plants import chain

PLANT, S = chain(3)
LQR = PLANT.B2.T @ la.solve_continuous_are(PLANT.A, PLANT.B2, np.eye(6), np.eye(3))


def test_static_design_saved_plotted_and_verified(run):
    status, out, err = run("static chain.npz --method si --json --out d.npz --plot d.png")
    assert (status, err) == (0, "")
    assert out["cost"] == pytest.approx(oracle.cost(PLANT, np.array(out["K"]), "h2"))
    assert oracle.lqr_cost(PLANT) * (1 - 1e-6) <= out["lower_bound"] <= out["cost"] < out["bound"]
    assert out["gap"] == pytest.approx(out["cost"] / out["lower_bound"] - 1)
    assert Path("d.png").read_bytes().startswith(b"\x89PNG")
    status, verdict, _ = run("verify chain.npz d.npz --json")
    assert (status, verdict["cost"]) == (0, pytest.approx(out["cost"]))


def test_options_reach_the_design(run):
    Path("S.csv").write_text("1;1;0;0;0;0\n0;0;1;1;0;0\n0;0;0;0;1;1")
    command = "static chain.npz chain.npz --pattern S.csv --method si --no-refine --rho 4 --seed 1"
    status, out, _ = run(
        f"{command} --damping 0.2 --norm-bound hinf:9:z=0,1 --time-limit 60 --json"
    )
    K = np.array(out["K"])
    assert status == 0 and not K[np.kron(np.eye(3), [1, 1]) == 0].any()
    assert out["cost"] == pytest.approx(oracle.cost(PLANT.replace(D12=2 * PLANT.D12), K, "h2"))
    assert oracle.damping(PLANT, K) >= 0.2 - 1e-6 and len(out["requirements"]) == 2


def test_a_sparse_design_has_a_bound_but_no_cost(run):
    status, out, _ = run("static chain.npz --sparse --method si --no-refine --json")
    K = np.zeros(out["K"]["shape"])
    K[out["K"]["rows"], out["K"]["columns"]] = out["K"]["values"]
    assert (status, out["cost"]) == (0, None)
    assert oracle.cost(PLANT, K, "h2") <= out["bound"] * (1 + 1e-4)


@pytest.mark.parametrize("saved", ["d.npz", "d.mat"])
def test_dynamic_design(run, saved):
    scipy.io.savemat(
        "p.mat", {"F": [[0.5, 1], [0, 1.2]], "G": np.eye(2), "mask": np.triu([[1, 1]] * 2)}
    )
    plant = "p.mat --names A=F,B=G --dt 0.1"
    status, out, err = run(
        f"dynamic {plant} --method si --no-refine --terms 3 --out {saved} --json"
    )
    assert status == 0 and err.count("\n") == 1 and "warning: p.mat: no weight" in err
    K = SimpleNamespace(**{name: np.array(matrix) for name, matrix in out["K"].items()})
    expected = lmisi.Plant.from_lqr([[0.5, 1], [0, 1.2]], np.eye(2), 1, 1, dt=0.1)
    assert out["cost"] == pytest.approx(oracle.cost(expected, K, "h2"))
    assert run(f"verify {plant} {saved} --json")[1]["cost"] == pytest.approx(out["cost"])


def test_a_fixed_mode_is_explained_and_infeasible(run):
    np.savez("p.npz", A=np.diag([2, -1]), B=np.eye(2), Q=1, R=1, S=[[0, 0], [0, 1]], dt=0)
    status, out, _ = run("explain p.npz --json")
    assert (status, out["missing_links"]) == (0, [[0, 0]])
    assert out["fixed_modes"] == [pytest.approx([2, 0])]
    status, out, err = run("static p.npz --json")
    assert (status, out["status"], out["proven"], out["cost"]) == (1, "infeasible", True, None)
    assert err.count("\n") == 1


def test_verify_another_tools_gain(run):
    np.savetxt("K.csv", LQR, delimiter=",")
    status, out, _ = run("verify chain.npz K.csv --no-pattern --json")
    assert (status, out["stable"], out["cost"]) == (1, False, None)
    assert "--negative" in out["message"]
    status, out, _ = run("verify chain.npz K.csv --no-pattern --negative --json")
    assert (status, out["cost"]) == (0, pytest.approx(oracle.lqr_cost(PLANT)))
    for options, fault in (("", "not zero off S"), ("--no-pattern --damping 0.99", "NOT met")):
        status, out, _ = run(f"verify chain.npz K.csv --negative {options}")
        assert status == 1 and fault in out


def test_verify_fails_a_gain_that_passes_sensor_noise_on(run):
    np.savez("noisy.npz", A=1, B=1, C=1, Q=1, R=1, W=1, V=1, dt=0)
    np.save("K.npy", -2.0)
    status, out, _ = run("verify noisy.npz K.npy --json")
    assert (status, out["stable"], out["cost"]) == (1, True, None)
    assert "infinite" in out["message"]


def test_verify_a_system(run):
    lag = {"A": -50 * np.eye(3), "B": -50 * LQR, "C": np.eye(3), "D": np.zeros((3, 6))}
    scipy.io.savemat("K.mat", {"K": lag | {"D": 0}})
    cost = run("verify chain.npz K.mat --no-pattern --objective hinf --json")[1]["cost"]
    assert cost == pytest.approx(oracle.cost(PLANT, SimpleNamespace(**lag), "hinf"), rel=1e-5)
    scipy.io.savemat("K.mat", lag | {"Ts": 0.1})
    assert run("verify chain.npz K.mat")[0] == 2


@pytest.mark.parametrize(
    ("command", "expected", "cause"),
    [
        ("", 2, "required: COMMAND"),
        ("static missing.mat", 2, "missing.mat: no such file"),
        ("static chain.npz --method best", 2, "invalid choice"),
        ("static chain.npz --order 2", 2, "unrecognized"),
        ("static chain.npz --damping 2", 2, "at most 1"),
        ("static chain.npz --norm-bound 3", 2, "must look like"),
        ("static chain.npz --names B=None", 2, "--names B=..."),
        ("static chain.npz --out nowhere/d.npz", 2, "no folder"),
        ("static chain.npz --out chain.npz", 2, "also an input"),
        ("dynamic other.npz --delays chain.npz --out chain.npz", 2, "also an input"),
        ("static chain.npz --plot d.doc", 2, "must end in"),
        ("static chain.npz --time-limit 1e-9", 3, "time"),
    ],
)
def test_failures_are_one_line(run, command, expected, cause):
    status, out, err = run(command)
    assert (status, out, err.count("\n")) == (expected, "", 1)
    assert cause in err
    assert run(f"{command} --json")[1]["message"]


def test_a_failed_save_does_not_lose_the_report(run, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    status, out, err = run("static chain.npz --method si --out d.npz")
    assert status == 2 and "Static H2 design" in out and "No space" in err


def test_help_and_version(run):
    assert run("--version")[1].startswith("lmisi ")
    for command in ("", "static", "dynamic", "explain", "verify", "sweep"):
        status, out, _ = run(f"{command} --help")
        assert status == 0 and out.startswith(f"usage: lmisi {command}")


def test_as_a_module_on_an_ascii_terminal():
    root = str(Path(lmisi.__file__).parents[1])
    command = [
        sys.executable,
        "-m",
        "lmisi",
        "static",
        "chain.npz",
        "--objective=hinf",
        "--method=si",
    ]
    environment = os.environ | {"PYTHONPATH": root, "PYTHONIOENCODING": "ascii"}
    done = subprocess.run(
        [*command, "--no-refine"], env=environment, capture_output=True, timeout=120
    )
    assert (done.returncode, done.stderr) == (0, b"") and b"cost" in done.stdout


@pytest.mark.parametrize(("platform", "code"), [("linux", errno.EPIPE), ("win32", errno.EINVAL)])
def test_a_closed_pipe_ends_quietly_and_the_design_is_saved(tmp_path, capsys, platform, code):
    class Closed(io.FileIO):
        def write(self, text):
            patch.setattr("sys.platform", platform)
            raise OSError(code, "closed")

    with Closed(tmp_path / "pipe", "w") as pipe, pytest.MonkeyPatch.context() as patch:
        patch.setattr("sys.stdout", pipe)
        status = main(["static", "chain.npz", "--no-pattern", "--out", "design.npz"])
    assert (status, capsys.readouterr().err) == (141, "")
    assert lmisi.load_design("design.npz").K.shape == (3, 6)


def test_a_hidden_mode_is_refused_until_the_flag_is_given(run):
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, -0.1, 0], [1, -1, 0, -0.1]]
    B, C1 = np.eye(4)[:, 2:], [[1, -1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]
    np.savez("two.npz", A=A, B=B, B1=B, C=B.T, C1=C1, D12=np.eye(3)[:, 1:], S=np.eye(2), dt=0)
    status, _, err = run("static two.npz")
    assert status == 1 and "give --without-hidden-modes" in err
    status, out, err = run("static two.npz --without-hidden-modes --json --out design.npz")
    poles = np.sort(np.linalg.eigvals(A + B @ out["K"] @ B.T).real)
    assert status == 0 and poles[-2] < -0.01 and abs(poles[-1]) < 1e-9
    assert err.count("\n") == 1 and "mode" in err
    assert run("verify two.npz design.npz --without-hidden-modes")[0] == 0


def test_verify_takes_the_plants_and_goals_of_a_saved_design(run):
    plants = [lmisi.Plant.from_loop(control.tf(k, [10, 1]), delays=2) for k in (1, 0.9)]
    require = lmisi.LoopBound("S", 1.5)
    design = lmisi.tune(plants, None, lmisi.PI(2, 0.2), lmisi.Tracking(8), require=require)
    design.save("design.npz")
    design.sample(0.1).save("fast.json")
    with pytest.raises(lmisi.Infeasible) as caught:
        design.sample(2)
    caught.value.best.save("slow.json")
    status, verdict, _ = run("verify design.npz fast.json --json")
    assert (status, verdict["objective"]) == (0, "Tracking(8)")
    status, verdict, _ = run("verify design.npz slow.json --json")
    assert status == 1 and "LoopBound('S', 1.5)" in verdict["message"]


@pytest.mark.filterwarnings("error")
def test_a_design_on_a_measured_response(run):
    data = control.frd(control.tf(1, [1, 1]), np.geomspace(0.01, 100, 80))
    plant = lmisi.Plant.from_loop(data).without_hidden_modes()
    design = lmisi.tune(plant, None, lmisi.PI(1, 1), lmisi.Tracking(3))
    for suffix in ("npz", "json", "mat"):
        design.save(f"design.{suffix}")
    status, fields, _ = run("verify design.npz design.json --json")
    assert status == 0 and fields["cost"] == pytest.approx(design.cost)
    assert run("verify design.npz design.mat")[1].startswith("Passed")
    with pytest.raises(lmisi.InputError, match="no state matrix"):  # It holds only a controller.
        lmisi.load("design.mat")
