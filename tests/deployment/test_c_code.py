"""The C code, compiled with warnings as errors and run."""

import ctypes
import shutil
import subprocess

import control as ct
import numpy as np
import pytest

import lmisi
from lmisi import PI, InputError, Plant
from tests.deployment.designs import BLOCKS, cascaded, single

FLAGS = [
    "-std=c99",
    "-pedantic",
    "-Wall",
    "-Wextra",
    "-Wconversion",
    "-Wdouble-promotion",
    "-Wshadow",
    "-Werror",
]
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


class Compiled:
    def __init__(self, design, folder, low=None, high=None):
        design.save(folder / "loop.c")
        subprocess.run(["cc", *FLAGS, "-shared", "-fPIC", "loop.c"], cwd=folder, check=True)
        self.library, self.m = ctypes.CDLL(folder / "a.out"), design.plant.m
        states = int((folder / "loop.h").read_text().split("real x[")[1].split("]")[0])
        self.state = np.full(states + 2 * self.m, np.nan)
        self.library.loop_init(self.state.ctypes)
        if low is not None:
            self.state[states:] = np.append(low, high)

    def run(self, measurements, functions=("step",)):
        inputs = np.zeros((len(measurements), self.m))
        for y, u in zip(np.array(measurements, float, order="C"), inputs, strict=True):
            for name in functions:
                self.library[f"loop_{name}"](self.state.ctypes, y.ctypes, u.ctypes)
        return inputs


def assert_linear(design, folder, functions=("step",)):
    y = np.random.default_rng(0).normal(size=(200, design.plant.p))
    K = design.K if hasattr(design.K, "dt") else ct.ss([], [], [], design.K, design.plant.dt)
    expected = ct.forced_response(K, inputs=y.T, squeeze=False).outputs.T
    found = Compiled(design, folder).run(y, functions)
    assert np.abs(found - expected).max() < 1e-12 * np.abs(expected).max()


@needs_compiler
@pytest.mark.parametrize("block", BLOCKS)
def test_it_is_the_linear_controller_and_leaves_a_limit_with_the_sign_of_the_error(block, tmp_path):
    design = single(block, 0).sample(0.02)
    assert_linear(design, tmp_path)
    u = Compiled(design, tmp_path, -1, 1).run([[3]] * 3000 + [[-0.3]] * 5)[:, 0]
    assert (u[1000:3000] == 1).all() and u[-1] < 1


@needs_compiler
def test_a_cascade_under_saturation_runs_as_it_is_simulated(tmp_path):
    design = cascaded().sample(0.1)
    time, limits = np.arange(800) * 0.1, {"flow_set": (-1, 2), "valve": (-0.3, 1.2)}
    found = design.simulate(time, {"r": 3.0 * (time < 30)}, limits=limits).outputs
    y, u = np.array(found[["e_level", "e_flow"]]).T, np.array(found[["flow_set", "valve"]]).T
    assert [*u.min(axis=0), *u.max(axis=0)] == [-1, -0.3, 2, 1.2]
    for function, given in (("step", y), ("cascade", y - u @ design.plant.D22.T)):
        compiled = Compiled(design, tmp_path, [-1, -0.3], [2, 1.2])
        assert np.abs(compiled.run(given, [function]) - u).max() < 1e-12


@needs_compiler
def test_a_measured_cascade_adds_only_the_direct_terms_of_its_diagram(tmp_path):
    frequencies = np.geomspace(0.002, 31.3, 250)
    z, pole = np.exp(0.1j * frequencies), np.exp(-0.1)
    flow = ct.frd(2 * (1 - pole) / (z - pole) / z**2, frequencies, dt=0.1, inputs="v", outputs="f")
    parts = [
        flow,
        ct.tf(0.008, [1, -0.99], 0.1, inputs="f", outputs="l"),
        ct.summing_junction(["r", "-l"], "e_level"),
        ct.summing_junction(["f_set", "-f"], "e_flow"),
    ]
    plant = Plant.connect(parts, w=["r"], u=["f_set", "v"], z=["l"], y=["e_level", "e_flow"])
    blocks = {(0, 0): PI(4, 0.6), (1, 1): PI(0.8, 0.8)}
    design = lmisi.tune(plant, None, blocks, lmisi.LoopBound("S", 1.4, signals="e_level"))
    given = np.random.default_rng(0).normal(size=(20, 2))
    u = Compiled(design, tmp_path).run(given, ["cascade"])
    full = given + np.outer(u[:, 0], [0, 1])
    assert np.abs(ct.forced_response(design.K, inputs=full.T).outputs - u.T).max() < 1e-12


@needs_compiler
@pytest.mark.parametrize("call", [lmisi.design_static, lmisi.design_dynamic])
def test_each_node_has_a_function_and_names_stay_names(call, tmp_path):
    names = ["a */ int evil; /* ??/\n@\\", "a int: evil", "ü"]
    plant = Plant.from_lqg(0.5 * np.eye(3) + 0.2, np.eye(3), np.eye(3), 1, 1, 1, 1, dt=1)
    plant = plant.replace(names={"u": names, "y": names}, nodes=(names, names))
    assert_linear(call(plant), tmp_path, ["step_a_int_evil", "step_a_int_evil_2", "step_"])
    single_precision = ["cc", *FLAGS, "-Dloop_real=float", "-fsyntax-only", "loop.c"]
    subprocess.run(single_precision, cwd=tmp_path, check=True)


@needs_compiler
def test_inputs_that_share_an_integrator_are_limited_together(tmp_path):
    plant = Plant.from_loop(ct.ss(0.9, [[0.1, 0.2]], 1, 0, 1))
    design = lmisi.tune(plant, None, {(0, 0): PI(1, 0.1), (1, 0): PI(0.5, 0.1)}, "stabilize")
    assert_linear(design, tmp_path)
    u = Compiled(design, tmp_path, [-1, -1], [1, 1]).run([[3]] * 500 + [[-0.3]] * 2)
    assert (u[499] == 1).all() and (u[-1] < 1).all()


def test_what_cannot_become_c_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(InputError, match=r"design\.sample"):
        single("PI", 0).save(tmp_path / "loop.c")
    with pytest.raises(InputError, match="must be a letter followed by"):
        single("PI", 0).sample(0.1).save(tmp_path / "2 loops.c")
    assert list(tmp_path.iterdir()) == []


def test_a_continuous_measured_design_is_not_told_to_sample(tmp_path):
    data = ct.frd(ct.tf(1, [1, 1]), np.geomspace(0.01, 100, 60))
    design = lmisi.tune(Plant.from_loop(data), None, PI(1, 1), lmisi.Tracking(2))
    with pytest.raises(InputError, match="frd with a dt"):
        design.save(tmp_path / "loop.c")
