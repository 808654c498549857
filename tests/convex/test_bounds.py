"""The convex step reaches the optimum of its restriction, and proves what it claims."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg as la

import lmisi
from lmisi.patterns import least_sparse_r
from tests import oracle
from tests.convex.textbook import Textbook, plant_with_everything, si
from tests.plants import chain, mesh, pattern, random_plant, shared_plant, three_state

BOTH_TIMES = pytest.mark.parametrize("dt", [0, 0.5])
BOTH_NORMS = pytest.mark.parametrize("objective", ["h2", "hinf"])
# The H∞ optimum is seldom attained, and is then backed off.
TOLERANCE = {"h2": 1e-5, "hinf": 6e-4}


def decreases(plant, design):
    A, P = oracle.close(plant, design.K)[0], design.lyapunov
    change = A.T @ P @ A - P if plant.dt else A.T @ P + P @ A
    return la.eigvalsh(P).min() > 0 and la.eigvalsh(change, P).max() < 0


@pytest.mark.parametrize(
    ("example", "bound", "cost"),
    [
        (lambda: chain(50), 8.684301, 8.684301),
        (lambda: mesh(4), 23.793212, 21.82787),
        (lambda: shared_plant("networks/decenter_tutorial5"), 7.841774, 6.3015),
        (lambda: shared_plant("networks/decenter_net40_local"), 267.585, 113.907),
        (lambda: shared_plant("networks/chania_psi"), 2.173154, 2.11452),
        (lambda: shared_plant("networks/grid_pst_ne"), 31.821248, 30.91724),
        (lambda: shared_plant("networks/grid_new_england"), 21.754680, 19.69205),
    ],
)
def test_reference_values(example, bound, cost):
    plant, S = example()
    design = si(plant, S)
    assert design.bound == pytest.approx(bound, rel=1e-5)
    assert oracle.cost(plant, design.K, "h2") == pytest.approx(cost, rel=1e-4)
    assert not design.K[S == 0].any()
    assert decreases(plant, design)


def test_one_link_less_makes_the_three_state_plant_feasible():
    plant, S = three_state()
    for method in ("si", "diagonal"):
        with pytest.raises(lmisi.Infeasible, match="does not prove") as caught:
            si(plant, S, method=method)
        assert not caught.value.proven
    design = si(plant, S, T=pattern("110 111 001"))
    assert (design.bound, design.cost) == pytest.approx((4.246513, 4.029692), rel=1e-5)
    assert not design.lyapunov[:2, 2].any()


@BOTH_TIMES
def test_no_pattern_gives_the_riccati_optimum(dt):
    plant = plant_with_everything(0, n=5, dt=dt)
    assert si(plant).bound == pytest.approx(oracle.lqr_cost(plant), rel=1e-6)


@cache
def textbook_case(objective, dt):
    plant, S = plant_with_everything(1, n=4, dt=dt, stable=True), pattern("1110 0011")
    return plant, S, Textbook(plant, S, least_sparse_r(S)).bound(plant, objective)


@pytest.mark.parametrize(("objective", "dt"), [("h2", 0.5), ("hinf", 0)])
@pytest.mark.parametrize("solver", ["cvxopt", "clarabel", "qics"])
def test_every_solver_agrees_with_the_textbook(solver, objective, dt):
    plant, S, expected = textbook_case(objective, dt)
    design = si(plant, S, objective, solver=solver)
    assert design.bound == pytest.approx(expected, rel=TOLERANCE[objective])
    assert oracle.cost(plant, design.K, objective) <= design.bound
    assert decreases(plant, design)
    assert {
        step.name.split(" by ")[1].split()[0] for step in design.steps if " by " in step.name
    } == {solver}


@pytest.mark.parametrize(("solver", "dt"), [("cvxopt", 0), ("clarabel", 0.5), ("qics", 0)])
def test_every_solver_stabilises_or_finds_no_gain(solver, dt):
    plant = random_plant(2, dt=dt)
    assert decreases(plant, si(plant, None, "stabilize", solver=solver))
    with pytest.raises(lmisi.Infeasible):
        si(*three_state(), solver=solver)


@pytest.mark.parametrize(("objective", "dt"), [("h2", 0), ("hinf", 0.5)])
def test_gamma_and_a_chosen_r(objective, dt):
    plant, S = plant_with_everything(2, n=4, dt=dt, stable=True), pattern("1100 0011")
    Gamma = np.eye(4) + 0.1 * np.random.default_rng(0).normal(size=(4, 4))
    Gamma = Gamma @ Gamma.T
    design = si(plant, S, objective, Gamma=Gamma)
    expected = Textbook(plant, S, least_sparse_r(S), Gamma).bound(plant, objective)
    assert design.bound == pytest.approx(expected, rel=TOLERANCE[objective])
    R = pattern("1000 0100 0011 0011")
    expected = Textbook(plant, S, R).bound(plant, objective)
    assert si(plant, S, objective, R=R).bound == pytest.approx(expected, rel=TOLERANCE[objective])


def test_gamma_from_a_gramian_certifies_a_good_gain():
    plant, S = three_state()
    good = lmisi.design_static(plant, S, method="si", T=pattern("110 111 001"))
    gramian = la.solve_continuous_lyapunov(plant.A + plant.B2 @ good.K, -np.eye(3))
    assert si(plant, S, Gamma=la.inv(gramian)).bound <= good.cost * (1 + 1e-5)


@BOTH_TIMES
@BOTH_NORMS
def test_several_plants_share_one_lyapunov_matrix(objective, dt):
    first = plant_with_everything(3, dt=dt, stable=True)
    plants = [first, first.replace(A=first.A + 0.1, B2=1.2 * first.B2, B1=0.9 * first.B1)]
    design = si(plants, None, objective)
    expected = Textbook(first).bound(plants, objective)
    assert design.bound == pytest.approx(expected, rel=TOLERANCE[objective])
    middle = first.replace(A=first.A + 0.05, B2=1.1 * first.B2, B1=0.95 * first.B1)
    assert oracle.cost(middle, design.K, objective) <= design.bound
    assert "polytope" in str(design)


@BOTH_TIMES
@BOTH_NORMS
def test_slack_is_never_worse_and_its_bound_holds(objective, dt):
    plant, S = plant_with_everything(4, n=4, dt=dt, stable=True), pattern("1110 0111")
    design = si(plant, S, objective, method="slack")
    assert oracle.cost(plant, design.K, objective) <= design.bound
    assert design.bound <= si(plant, S, objective).bound * (1 + 1e-6)
    assert decreases(plant, design)


def test_slack_solves_what_a_symmetric_x_cannot():
    plant, S = three_state()
    design = si(plant, S, method="slack")
    assert oracle.cost(plant, design.K, "h2") <= design.bound < 5
    assert decreases(plant, design)


def test_discrete_slack_loses_nothing_without_a_pattern():
    plant = plant_with_everything(5, dt=1)
    assert si(plant, method="slack").bound == pytest.approx(oracle.lqr_cost(plant), rel=1e-6)


def test_many_inputs_on_one_block():
    plant = random_plant(0, n=2, m=20)
    assert si(plant).bound == pytest.approx(oracle.lqr_cost(plant), rel=1e-6)
