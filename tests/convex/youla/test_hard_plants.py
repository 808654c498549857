"""Singular, direct and redundant plants, each with a value known by other means."""

import control
import numpy as np
import pytest
import scipy.linalg as la

import lmisi
from tests import oracle
from tests.convex.youla.helpers import convex, leak, lqg_plant, side_by_side
from tests.plants import five_channel, random_plant


def true_cost(plant, S=None, objective="h2", **options):
    return oracle.cost(plant, convex(plant, S, objective, **options).K, objective)


@pytest.mark.parametrize("dt", [0, 1])
def test_state_feedback_reaches_lqr(dt):
    plant = random_plant(1, n=4, m=2, dt=dt)
    assert true_cost(plant) == pytest.approx(oracle.lqr_cost(plant), rel=1e-5)


def test_a_noise_free_sensor_approaches_the_state_feedback_cost():
    # The position of a mass gives its speed in the limit of a fast filter, which no K attains.
    full = lmisi.Plant([[0, 1], [0, 0]], [0, 1], [0, 1], [[2, 0], [0, 0]], D12=[0, 1])
    cost = true_cost(full.replace(C2=[[1, 0]], D21=0, D22=0))
    assert 1 <= cost / oracle.lqr_cost(full) < 1.001


def test_free_control_leaves_only_the_unstable_zero():
    # With y = w the loop is 1/(s + 1) + Q·(s − 2)/(s + 1)², which is 1/3 at s = 2 for every Q.
    A, B1, B2 = [[-1, 1], [0, -1]], [1, 0], [1, -3]
    plant = lmisi.Plant(A, B1, B2, [[1, 0]], C2=[[0, 0]], D21=1)
    assert true_cost(plant, objective="hinf") == pytest.approx(1 / 3, rel=2e-3)
    assert true_cost(plant) == pytest.approx(np.sqrt(2 * 2) / 3, rel=2e-3)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_feedthrough_from_u_to_y_changes_no_optimum(dt):
    parts = lqg_plant("unstable pair", dt), lqg_plant("double integrator", dt)
    plant, S = side_by_side(*(part.replace(D22=[[0.5, -1], [2, 0.3]]) for part in parts))
    assert true_cost(plant, S) == pytest.approx(np.hypot(*map(oracle.lqg_cost, parts)), rel=1e-5)


def test_a_feedthrough_that_breaks_qi_stays_out_of_k():
    plant, S = five_channel(discrete=True)
    design = convex(plant.replace(D22=0.2 * np.tri(5)), S)
    assert leak(design.K, S) < 1e-8


def test_the_controller_cancels_d11_where_h2_needs_it():
    base, direct = lqg_plant("unstable pair", 0), np.array([[0.5, -1], [0, 2]])
    # The same plant, after u = v − direct·y: K = direct undoes it.
    B, D = base.B2 @ direct, base.D12 @ direct
    plant = base.replace(
        A=base.A - B @ base.C2,
        B1=base.B1 - B @ base.D21,
        C1=base.C1 - D @ base.C2,
        D11=-D @ base.D21,
    )
    design = convex(plant)
    assert oracle.cost(plant, design.K, "h2") == pytest.approx(oracle.lqg_cost(base), rel=1e-5)
    np.testing.assert_allclose(design.K.D, direct, atol=1e-9)


def test_hidden_stable_modes_change_nothing():
    P, S = five_channel()
    padded = P.replace(
        A=la.block_diag(P.A, [[-1, 1], [0, -1]]),
        B1=np.pad(P.B1, ((0, 2), (0, 0))),
        B2=np.vstack([P.B2, np.ones(5), np.zeros(5)]),
        C1=np.pad(P.C1, ((0, 0), (0, 2))),
        C2=np.column_stack([P.C2, np.zeros(5), np.ones(5)]),
    )
    assert true_cost(padded, S) == pytest.approx(7.30913645, abs=2e-6)


def test_a_slow_weight_may_stay_where_it_is():
    weight = control.ss(-1e-8, 1e-8, 1, 0)
    parts = [lqg_plant("stable", 0), lqg_plant("unstable pair", 0)]
    parts[0] = parts[0].replace(B1=parts[0].B1[:, :1], D11=0, D21=[0, 0]).weighted(w=weight)
    plant, S = side_by_side(*parts)
    assert true_cost(plant, S) == pytest.approx(oracle.lqg_cost(parts[1]), rel=1e-4)


@pytest.mark.parametrize("dt", [0, 1])
def test_an_unused_input_and_measurement(dt):
    plant = lmisi.Plant.from_lqg(1.5, [[1, 2]], [[1], [3]], Q=1, R=1, W=1, V=1, dt=dt)
    single = lmisi.Plant.from_lqg(1.5, 1, 1, Q=1, R=1, W=1, V=1, dt=dt)
    assert true_cost(plant, [[1, 0], [0, 0]]) == pytest.approx(oracle.lqg_cost(single), rel=1e-6)


def test_a_cost_that_can_be_cancelled_exactly():
    plant = lmisi.Plant([[0.5, 1], [0, 1.2]], [0, 1], np.eye(2), [[1, 1]], D12=[[1, 0]], dt=1)
    assert true_cost(plant, objective="hinf") < 1e-6


def test_stabilising_moves_a_mode_that_the_cost_does_not_see():
    plant = lmisi.Plant(1, [[0, 0]], 0.7, [[0], [0]], C2=0.5, D12=[0, 1], D21=[0, 1], dt=1)
    assert true_cost(plant, objective="stabilize") < 0.9


@pytest.mark.parametrize("dt", [0, 1])
def test_an_h2_cost_of_zero(dt):
    # y reveals w, and u enters where w does.
    plant = lmisi.Plant(0.5 if dt else -1, 1, 2, 1, C2=1, D21=3, dt=dt)
    assert true_cost(plant) < 1e-6


def test_a_chain_of_integrators_whose_end_the_cost_does_not_see():
    last, one = np.eye(4)[:, 3:], np.eye(4)
    plant = lmisi.Plant.from_lqg(np.eye(4, k=1), last, one[:2], np.diag([0, 1, 1, 1]), 1, 1, 1)
    single = plant.replace(C2=one[:1], D21=plant.D21[:1], D22=0)
    # The infimum is the limit of a vanishing weight on the first state; no K attains it.
    nearly = single.replace(C1=single.C1 + 1e-6 * np.eye(5, 4))
    assert 1 <= true_cost(plant, [[1, 0]]) / oracle.lqg_cost(nearly) < 1.01
