"""Goals on step responses: against closed forms, and against simulation."""

import math
from functools import partial

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lmisi
from lmisi import PI, InputError, Plant, StepBound, StepResponse
from lmisi.problems.posing import as_problem
from lmisi.structures.blocks.structure import Blocks
from lmisi.tuning.descent import Descent
from tests.tuning.test_gradients import slopes

INTEGRATOR, LAG = ct.tf(1, [1, 0]), ct.tf(1, [5, 1])


def reached(plant, K, goal):
    return lmisi.check(plant, K, require=goal).margins[0].value


@pytest.mark.parametrize("zeta", [0.02, 0.5])
def test_a_second_order_loop_has_its_textbook_overshoot(zeta):
    plant = Plant.from_loop(ct.tf(1, [1, 2 * zeta, 0]))
    overshoot = math.exp(-math.pi * zeta / math.sqrt(1 - zeta**2))
    assert reached(plant, 1, StepResponse(1e4, 0.2)) == pytest.approx(overshoot / 0.2, 1e-7)


def test_a_delayed_integrator_has_the_response_of_the_method_of_steps():
    # y′ = 1 − y(t − 1) from t = 1 on: the slope jumps to 1, and y peaks at 1.5 when t = 3.
    plant = Plant.from_loop(INTEGRATOR, 1)
    assert reached(plant, 1, StepResponse(100)) == pytest.approx(5, 1e-7)
    assert reached(plant, 1, StepBound(1, "e", "d", rate=True)) == pytest.approx(1, 1e-6)
    assert reached(plant, 1, StepBound(1, "e", "r", after=1.25)) == pytest.approx(0.75, 1e-7)
    assert reached(plant, 1, StepBound(1, "u", "r", rate=True)) == math.inf


def test_jumps_that_circle_a_pure_delay_are_followed_exactly():
    # The error is 1, 0.2, 0.84, 0.328, 0.7376, ... on successive intervals of 1.3.
    plant = Plant.from_loop(ct.tf(1, 1), 1.3)
    assert reached(plant, 0.8, StepBound(1, "e", "r", after=4)) == pytest.approx(0.7376, 1e-9)


def test_a_hump_long_after_the_settling_time_is_found():
    hump = ct.tf([1, 0], [1e4, 1]) * ct.tf(1e4, [1e4, 1], inputs="d", outputs="z")
    hump.update_names(inputs="d", outputs="z")
    fast = ct.tf(1, [1e-3, 1], inputs="u", outputs="y")
    plant = Plant.connect([hump, fast], w="d", u="u", z="z", y="y")
    assert reached(plant, -1, StepBound(1, after=1)) == pytest.approx(1 / math.e, 1e-7)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.1]), st.booleans())
def test_the_judge_agrees_with_a_simulation(seed, dt, rate):
    random = np.random.default_rng(seed)
    A, B, C = random.normal(size=(3, 6, 6))
    A -= (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(6)
    plant = Plant(A, B[:, :2], B[:, 2:3], C[:2])
    plant, times = (plant.sample(dt) if dt else plant), np.arange(0, 80, dt or 0.002)
    system = ct.ss(plant.A, plant.B1, plant.C1, 0, dt)
    if dt:
        z = ct.step_response(system, times).outputs
        z = np.diff(z, prepend=0) / dt if rate else z
    else:
        poles, V = np.linalg.eig(A)
        modes = np.exp(np.outer(poles, times))
        modes = modes if rate else (modes - 1) / poles[:, None]
        z = np.einsum("ik,kj,kt->ijt", C[:2] @ V, np.linalg.solve(V, B[:, :2]), modes).real
    found = reached(plant, np.zeros((1, 6)), StepBound(1, after=0.7, rate=rate))
    assert found == pytest.approx(np.abs(z[..., times > 0.6999]).max(), 1e-5)


@pytest.mark.parametrize(("delay", "dt"), [(0, 0), (1.3, 0), (1.3, 0.1), (0, 0.001)])
@pytest.mark.parametrize(
    "goal", [StepResponse(8), StepBound(1, "e", "d"), StepBound(1, "e", "d", 10, True)], ids=str
)
def test_tuning_sees_the_value_of_the_judge_and_its_gradient(delay, dt, goal):
    plant = Plant.from_loop(LAG, delay)
    plant = plant.sample(dt) if dt else plant
    descent = Descent(as_problem(plant, Blocks(None, PI()), goal), 0)
    x = descent.parameters.point([2.5, 0.9])
    merit = descent.merit(x)
    assert np.exp(merit.start.top) == pytest.approx(lmisi.evaluate(plant, PI(2.5, 0.9), goal), 1e-4)
    derivative, slope = slopes(merit, x, x * [1, -0.6], 1e-5)
    assert derivative == pytest.approx(slope, rel=5e-3)


@pytest.mark.parametrize("dt", [0, 0.25])
def test_a_tuned_loop_meets_its_limits_in_a_simulation(dt):
    plant = Plant.from_loop(LAG, 1)
    effort = StepBound(2, "u", "r")
    design = lmisi.tune(
        plant.sample(dt) if dt else plant, None, PI(), StepResponse(6), require=effort
    )
    run = design.simulate(np.arange(0, 60, dt or 0.002), {"r": 1})
    e, u = np.array(run.outputs)
    assert design.cost == pytest.approx(
        max(-e.min() / 0.1, abs(e[run.time >= 6]).max() / 0.05), 1e-3
    )
    assert u.max() == pytest.approx(2, 2e-3) and design.margins[0].met


def test_a_limit_on_a_slope_that_jumps_is_met_and_binds():
    plant = Plant.connect(
        [
            lmisi.Delay(1, "u", "v"),
            ct.tf(1, [5, 1], inputs="v", outputs="y"),
            ct.summing_junction(["r", "-y"], "e"),
        ],
        w="r",
        u="u",
        z="y",
        y="e",
    )
    design = lmisi.tune(plant, None, PI(), StepResponse(5), require=StepBound(0.3, rate=True))
    assert 0.3 * (1 - 2e-3) < design.margins[0].value <= 0.3 * (1 + 1e-6)


@pytest.mark.parametrize("call", [lmisi.design_static, partial(lmisi.design_dynamic, order=0)])
def test_the_other_entry_points_keep_a_step_bound_and_store_it(call, tmp_path):
    plant = Plant.from_lqr([[0, 1], [-1, 0]], [0, 1], Q=1, R=10)
    goal = StepBound(0.8, z=0, w=1)
    assert reached(plant, call(plant), goal) > 1
    call(plant, require=goal).save(tmp_path / "design.npz")
    (margin,) = lmisi.load_design(tmp_path / "design.npz").margins
    assert (str(margin.requirement), margin.met) == ("StepBound(0.8, z=(0,), w=(1,))", True)
    assert margin.slack < 1e-2


def test_the_sign_off_lists_each_tracking_loop():
    G = ct.ss(np.diag([0, -1]), np.eye(2), np.eye(2), 0, outputs=["level", "flow"])
    lines = str(lmisi.check(Plant.from_loop(G), 0.5 * np.eye(2))).split("Set-point steps")[1]
    name, overshoot, settling = lines.splitlines()[2].split()
    assert (name, overshoot) == ("level", "0.0%")
    assert float(settling) == pytest.approx(-2 * math.log(0.05), 1e-3)
    assert "flow" not in lines


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: StepResponse(0), "settle must be above 0"),
        (lambda: StepResponse(1, overshoot=0), "overshoot must be above 0"),
        (lambda: StepBound(1, after=-1), "after must be at least 0"),
        (lambda: reached(Plant.from_loop(LAG), 1, StepBound(1, z="y")), "StepBound's z"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
