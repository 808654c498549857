"""Singular problems, and invariance under changes of units and order."""

from dataclasses import replace

import numpy as np
import pytest

import lmisi
from lmisi.budget import Budget
from lmisi.convex.lmi import backends
from lmisi.convex.lmi.conic import Accuracy
from lmisi.convex.static.scaling import balanced
from lmisi.convex.static.solve import solve_restriction
from lmisi.patterns.restriction import restrict
from lmisi.problems.posing import pose
from tests import oracle
from tests.convex.textbook import plant_with_everything, si
from tests.plants import chain, pattern, shared_plant

MASS = {"A": [[0, 1], [0, 0]], "B2": [[0], [1]]}


def candidate(plant, S=None, objective="h2"):
    """The back end alone, with no screening for fixed modes before it."""
    problem = pose(plant, S, objective)
    return solve_restriction(problem, restrict(problem.S), budget=Budget())


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_does_not_depend_on_units_or_order(seed):
    objective, dt = ("h2", "hinf")[seed % 2], seed // 2 % 2
    rng = np.random.default_rng(seed)
    plant, S = plant_with_everything(seed, n=4, dt=dt, stable=True), pattern("1110 0011")
    order, speed = rng.permutation(4), 1.0 if dt else 10 ** rng.uniform(-4, 4)
    forward = np.diag(10 ** rng.permutation([-4, rng.uniform(-4, 4), 0, 4]))[order]
    backward, volts = np.linalg.inv(forward), 10 ** rng.uniform(-3, 3, size=2)
    other = lmisi.Plant(
        A=speed * forward @ plant.A @ backward,
        B1=speed * forward @ plant.B1,
        B2=speed * forward @ plant.B2 * volts,
        C1=plant.C1 @ backward,
        D11=plant.D11,
        D12=plant.D12 * volts,
        dt=dt,
    )
    try:
        expected = candidate(plant, S, objective).bound * (speed**0.5 if objective == "h2" else 1)
    except lmisi.Infeasible:
        with pytest.raises(lmisi.Infeasible):
            candidate(other, S[:, order], objective)
    else:
        assert candidate(other, S[:, order], objective).bound == pytest.approx(expected, rel=1e-5)


def test_an_unattained_infimum_is_backed_off():
    # The gain from w to z is sqrt(1 + k²) / (k − 1), which falls towards 1.
    found = candidate(lmisi.Plant.from_lqr(1, 1, Q=1, R=1), objective="hinf")
    assert 1 < found.bound < 1.001
    assert abs(found.K.D.item()) < 1e4
    assert "backed off" in found.notes[0]


@pytest.mark.parametrize("objective", ["h2", "hinf"])
def test_free_control_has_a_finite_gain_and_a_small_cost(objective):
    plant = lmisi.Plant(**MASS, B1=[[0], [1]], C1=[[1, 0]])
    found = candidate(plant, objective=objective)
    assert oracle.cost(plant, found.K.D, objective) <= found.bound < 1e-2
    assert np.abs(found.K.D).max() < 1e8


@pytest.mark.parametrize("objective", ["h2", "hinf"])
def test_an_optimum_of_zero(objective):
    plant = lmisi.Plant(
        A=[[1.1, 1], [0, 0.9]], B1=np.eye(2), B2=np.eye(2), C1=[[1, 2]], D12=[[1, 1]], dt=1
    )
    found = candidate(plant, objective=objective)
    assert oracle.cost(plant, found.K.D, objective) < 1e-4
    assert np.abs(found.K.D).max() < 100


def test_a_second_run_does_not_displace_a_better_point():
    # With the whole state measured, u can keep w out of this vehicle's z altogether.
    plant = shared_plant("compleib/UWV")[0].replace(C2=np.eye(8), D21=0, D22=0)
    assert candidate(plant, objective="hinf").bound < 1e-3


def test_an_integrator_that_the_cost_does_not_see_is_still_stabilised():
    plant = lmisi.Plant(
        A=np.diag([1, 0]),
        B1=np.eye(2),
        B2=np.eye(2),
        C1=np.diag([1, 0, 0])[:, :2],
        D12=np.eye(3, 2, -1),
    )
    found = candidate(plant)
    assert found.bound == pytest.approx(np.sqrt(1 + np.sqrt(2)), rel=1e-4)
    assert oracle.cost(plant, found.K.D, "stabilize") < -1e-6


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("objective", ["h2", "hinf"])
def test_an_unstable_state_that_w_does_not_reach(objective, dt):
    plant = lmisi.Plant.from_lqr(np.diag([2, 3]), np.eye(2), Q=1, R=1, W=np.diag([1, 0]), dt=dt)
    found, alone = candidate(plant, None, objective), lmisi.Plant.from_lqr(2, 1, Q=1, R=1, dt=dt)
    assert oracle.cost(plant, found.K.D, objective) <= found.bound
    assert found.bound == pytest.approx(candidate(alone, None, objective).bound, rel=1e-3)
    assert np.abs(found.K.D).max() < 1e5


@pytest.mark.parametrize("objective", ["h2", "hinf", "stabilize"])
@pytest.mark.parametrize(
    ("A", "dt"), [(np.eye(2), 0), (np.zeros((2, 2)), 0), (np.eye(2), 1), (np.diag([1e-9, -1]), 0)]
)
def test_an_unstabilisable_plant_is_never_solved(A, dt, objective):
    plant = lmisi.Plant(
        A=A, B1=[[0], [1]], B2=[[0], [1]], C1=np.eye(3, 2), D12=[[0], [0], [1]], dt=dt
    )
    with pytest.raises(lmisi.Infeasible):
        candidate(plant, None, objective)


@pytest.mark.parametrize("objective", ["h2", "hinf", "stabilize"])
def test_a_loop_that_can_at_best_oscillate_is_infeasible(objective):
    with pytest.raises(lmisi.Infeasible, match="does not prove"):
        candidate(lmisi.Plant.from_lqr(*MASS.values(), Q=1, R=1), [[1, 0]], objective)


@pytest.mark.parametrize("objective", ["h2", "hinf", "stabilize"])
@pytest.mark.parametrize("rows", ["110 000", "100 100", "000 000"])
def test_zero_rows_and_columns(rows, objective):
    plant, S = plant_with_everything(0, stable=True), pattern(rows)
    found = candidate(plant, S, objective)
    assert not found.K.D[S == 0].any()
    assert oracle.cost(plant, found.K.D, objective) <= (found.bound or 0)


def test_stabilize_gives_a_clear_margin_with_a_small_gain():
    plant, S = chain(4)
    design = si(plant, S, "stabilize")
    assert oracle.cost(plant, design.K, "stabilize") < -0.1
    assert np.abs(design.K).max() < 5
    assert design.bound is None


@pytest.mark.parametrize("dt", [1e-3, 1e-6])
def test_fast_sampling(dt):
    plant = chain(3)[0]
    sampled = plant.replace(A=np.eye(6) + dt * plant.A, B1=dt * plant.B1, B2=dt * plant.B2, dt=dt)
    assert candidate(sampled).bound == pytest.approx(oracle.lqr_cost(sampled), rel=1e-6)


def test_rounding_in_a_change_of_state_controls_nothing():
    # The unstable x1 − x2 is measured, and u cannot move it.
    C2 = np.array([[1, -1, 0], [0.3, 0.3, 0.7]]) / 3
    plant = lmisi.Plant(
        A=np.diag([1, 1, -1]), B1=np.eye(3), B2=[[0.1], [0.1], [1]], C1=np.eye(3), C2=C2
    )
    with pytest.raises(lmisi.Infeasible):
        candidate(plant, None, "stabilize")


def test_rounding_in_the_root_of_a_singular_weight_does_not_decide_the_units():
    plant, _ = shared_plant("hard_networks/grid_pst_48")
    exact = plant.replace(C1=plant.C1 * (np.abs(plant.C1) > 1e-6))
    noisy, clean = (balanced((each,), (np.arange(plant.n),)).states for each in (plant, exact))
    assert np.abs(np.log10(noisy / clean)).max() < 2  # of the seven decades at stake


def test_a_large_gap_is_reported_though_bad_units_make_it_look_like_zero(monkeypatch):
    def cut_short(layout, route, accuracy, budget):
        run = solve(layout, route, Accuracy(relative=0.3, absolute=0), budget)
        shrink = 1e-16 if calls else 1.0
        calls.append(route)
        layout.cost_unit /= shrink
        return replace(run, value=shrink * run.value, gap=shrink * run.gap)

    solve, calls = backends.run, []
    monkeypatch.setattr(backends, "run", cut_short)
    assert "stopped early" in str(si(*chain(3), solver="cvxopt"))
