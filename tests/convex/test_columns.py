"""Restrictions that separate into columns reach their optimum with no basis."""

import control
import numpy as np
import pytest

import lmisi
from lmisi import patterns
from tests import oracle
from tests.convex.youla.helpers import convex


def poset(n):
    A, nodes = np.diag(0.8 * np.cos(np.arange(n))), np.arange(1, n)
    A[nodes, (nodes - 1) // 2] = 1
    return lmisi.Plant.from_lqr(A, np.eye(n), Q=1, R=1), patterns.closure(A != 0)


def resolvent(plant):
    return control.ss(plant.A, np.eye(plant.n), np.eye(plant.n), 0, dt=plant.dt)


def test_a_poset_gets_its_optimum_with_one_state_for_each_link():
    plant, S = poset(20)
    design = convex(plant, S)
    assert oracle.cost(plant, design.K, "h2") == pytest.approx(5.328742, abs=1e-6)
    assert design.K.nstates <= 54
    assert design.convex_is_exact
    assert design.gap < 1e-6
    assert not design.K(1j)[~np.asarray(S)].any()


def test_the_third_example_of_the_paper_needs_no_states():
    one = np.eye(40)
    A = (one + np.roll(one, 1, axis=1)) * np.random.default_rng(0).normal(size=one.shape)
    plant = lmisi.Plant(A, one, one, one, dt=1)
    design = convex(plant, A != 0, Gamma=resolvent(plant))
    assert design.K.nstates == 0
    np.testing.assert_allclose(design.K.D, -A, atol=1e-12)
    assert design.cost == pytest.approx(np.sqrt(40), rel=1e-12)


@pytest.mark.parametrize(("seed", "kind"), [(0, "continuous"), (1, "discrete"), (2, "delayed")])
def test_the_columns_agree_with_a_large_basis(seed, kind):
    rng, distance = np.random.default_rng(seed), np.abs(np.subtract.outer(range(3), range(3)))
    A = (distance <= 1) * rng.uniform(0.2, 0.7, (3, 3)) * rng.choice([-1, 1], (3, 3))
    plant = lmisi.Plant.from_lqr(A, np.diag(rng.uniform(0.5, 2, 3)), 1, 1, dt=kind != "continuous")
    S, delays = (None, distance) if kind == "delayed" else (distance <= 1, None)
    exact = convex(plant, S, Gamma="state", delays=delays)
    assert not exact.convergence
    expanded = convex(plant, S, Gamma="plant", delays=delays, terms=10)
    assert oracle.cost(plant, exact.K, "h2") == pytest.approx(expanded.cost, rel=1e-5)


def test_correlated_disturbances_are_left_to_the_basis():
    plant, S = poset(3)
    plant = plant.replace(B1=np.ones((3, 3)) + np.eye(3))
    design = convex(plant, S)
    assert design.convergence
    assert design.gap < 1e-4


def test_a_column_that_cannot_be_stabilised_is_named():
    plant, _ = poset(3)
    with pytest.raises(lmisi.Infeasible, match="disturbance on state 0") as caught:
        convex(plant, np.eye(3), Gamma="state")
    assert not caught.value.proven


def test_order_counts_no_state_that_only_delays_a_measurement():
    one, delays = np.eye(2), np.array([[1, 2], [2, 1]])
    plant = lmisi.Plant.from_lqg([[1.2, 0.3], [0.3, 0.5]], one, one, Q=1, R=1, W=1, V=1, dt=1)
    design = lmisi.design_dynamic(plant, delays=delays, order=1, method="si")
    rows = design.local_controllers()
    together = control.append(*rows) * np.vstack([one, one])
    assert oracle.cost(plant, together, "h2") == pytest.approx(design.cost, rel=1e-7)
    for row, late in zip(rows, delays, strict=True):
        assert np.sum(np.abs(np.linalg.eigvals(row.A)) > 1e-3) == 1
        taps = np.vstack([row.D, row.C @ row.B])
        assert np.abs(taps[np.arange(2)[:, None] < late]).max() < 1e-12
