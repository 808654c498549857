"""The convex step reaches known optima."""

import control
import numpy as np
import pytest
import scipy.linalg as la

import lmisi
from tests import oracle
from tests.convex.youla.helpers import (
    DYNAMICS,
    at,
    convex,
    five_channel_hinf,
    leak,
    lqg_plant,
    side_by_side,
)
from tests.plants import five_channel, pattern, random_plant

SUBSET, SUPERSET = pattern("00000 01000 01100 01110 01111"), np.tri(5)


@pytest.mark.parametrize(
    ("discrete", "expected"),
    [
        (False, (7.30913645, 7.33628829, 7.21593091, 6.26651164)),
        (True, (6.72735376, 6.72736157, 6.72682796, 5.66959595)),
    ],
)
def test_five_channel_h2(discrete, expected):
    plant, S = five_channel(discrete)
    for each, value in zip((S, SUBSET, SUPERSET, None), expected, strict=True):
        # On a QI pattern descent has nothing to add, and reduction must lose nothing.
        design = convex(plant, each, refine=each is SUPERSET)
        assert oracle.cost(plant, design.K, "h2") == pytest.approx(value, abs=2e-6)
        assert design.convex_is_exact == (each is not S)
        assert each is None or leak(design.K, each) < 1e-8


@pytest.mark.parametrize(("discrete", "expected"), [(False, 3.237493), (True, 5.784443)])
def test_five_channel_hinf(discrete, expected):
    (plant, S), design = five_channel(discrete), five_channel_hinf(discrete)
    assert lmisi.patterns.structure(design.K) <= S
    assert not design.K(0.7j)[S == 0].any()
    assert oracle.cost(plant, design.K, "hinf") == pytest.approx(expected, rel=1e-4)
    assert design.bound == pytest.approx(expected, rel=1e-4)


def test_the_qi_estimate_is_the_supersets_cost():
    assert convex(*five_channel()).qi_estimate == pytest.approx(7.21593091, abs=2e-6)


def test_a_smaller_restriction_costs_more():
    plant, S = five_channel()
    assert convex(plant, S, method="qi-subset").cost == pytest.approx(7.33628829, abs=2e-6)
    stable = plant.replace(A=-np.eye(5))
    diagonal = convex(stable, S, method="diagonal")
    assert convex(stable, S).cost < diagonal.cost
    assert not diagonal.convex_is_exact


@pytest.mark.parametrize("n", [3, 6])
def test_gamma_equal_to_the_plant_finds_the_global_optimum(n):
    one = np.eye(n)
    A = (one + np.roll(one, 1, axis=1)) * np.random.default_rng(n).normal(size=(n, n))
    plant = lmisi.Plant(A, one, one, one, dt=1)
    design = convex(plant, A != 0, Gamma=control.ss(A, one, one, 0, dt=1))
    assert oracle.cost(plant, design.K, "h2") == pytest.approx(np.sqrt(n), rel=1e-9)
    np.testing.assert_allclose(at(design.K, np.exp(0.7j)), -A, atol=1e-8)


def test_a_constant_gamma_within_r_changes_nothing_and_one_outside_leaves_nothing():
    # X(∞) = I, so Γ itself must lie on R; and R is closed under products and inverses.
    plant, S = five_channel(discrete=True)
    inside, outside = (np.eye(5) + np.diag(below, -1) for below in ([0, 2, -1, 3], [1, 0, 0, 0]))
    assert convex(plant, S, Gamma=inside).cost == pytest.approx(6.72735376, abs=2e-6)
    with pytest.raises(lmisi.Infeasible):
        convex(plant, S, Gamma=outside)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("kind", DYNAMICS)
def test_the_basis_reaches_the_lqg_optimum_of_each_part(kind, dt):
    parts = lqg_plant(kind, dt), lqg_plant("unstable pair", dt, seed=1)
    plant, S = side_by_side(*parts)
    design = convex(plant, S)
    optimum = np.hypot(*map(oracle.lqg_cost, parts))
    assert oracle.cost(plant, design.K, "h2") == pytest.approx(optimum, rel=1e-5)
    assert design.convergence[-1][1] == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("dt", [0, 1])
def test_no_pattern_gives_lqg_with_or_without_a_basis(dt):
    plant = random_plant(dt, n=4, m=2, p=3, dt=dt)
    for terms in (None, 16):
        cost = oracle.cost(plant, convex(plant, terms=terms).K, "h2")
        assert cost == pytest.approx(oracle.lqg_cost(plant), rel=1e-6)


def hinf_is_achievable(plant, gamma):
    """The two-Riccati test, for a continuous plant made by from_lqg."""

    def stabilising(A, B1, B2, C1, weight):
        gain = B1 @ B1.T / gamma**2 - B2 @ la.solve(weight, B2.T)
        T, U, count = la.schur(np.block([[A, gain], [-C1.T @ C1, -A.T]]), sort="lhp")
        if count != len(A) or np.abs(la.eigvals(T).real).min() < 1e-8:
            return -np.eye(len(A))
        return U[count:, :count] @ la.inv(U[:count, :count])

    P = plant
    X = stabilising(P.A, P.B1, P.B2, P.C1, P.D12.T @ P.D12)
    Y = stabilising(P.A.T, P.C1.T, P.C2.T, P.B1.T, P.D21 @ P.D21.T)
    positive = all(la.eigvalsh(M + M.T).min() > -1e-9 for M in (X, Y))
    return positive and np.abs(la.eigvals(X @ Y)).max() < gamma**2


@pytest.mark.parametrize("kind", DYNAMICS)
def test_no_pattern_gives_the_hinf_optimum(kind):
    plant = lqg_plant(kind, 0)
    cost = oracle.cost(plant, convex(plant, None, "hinf").K, "hinf")
    assert hinf_is_achievable(plant, 1.0001 * cost)
    assert not hinf_is_achievable(plant, 0.998 * cost)


@pytest.mark.parametrize(("objective", "expected"), [("h2", 7.309136), ("hinf", 3.237493)])
def test_the_bound_does_not_depend_on_units_or_order(objective, expected):
    P, S = five_channel()
    d, speed, order = np.logspace(-4, 4, 5), 1e3, [3, 0, 4, 1, 2]
    other = lmisi.Plant(
        speed * P.A,
        speed * P.B1 / d[:, None],
        speed * P.B2[:, order] / d[:, None],
        P.C1 * d,
        C2=P.C2[order] * d,
        D12=P.D12[:, order],
        D21=P.D21[order],
    )
    factor = np.sqrt(speed) if objective == "h2" else 1
    bound = convex(other, S[np.ix_(order, order)], objective).bound
    assert bound == pytest.approx(factor * expected, rel=1e-4)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("kind", ["undamped", "lightly damped", "repeated unstable"])
def test_stabilising_leaves_a_margin(kind, dt):
    plant, S = side_by_side(lqg_plant(kind, dt), lqg_plant("double integrator", dt))
    extent = oracle.cost(plant, convex(plant, S, "stabilize").K, "stabilize")
    assert (np.log(extent) / dt if dt else extent) < -0.02


def cascade(n, seed):
    """A random directed network with unstable nodes, each of which reads its parents."""
    rng, nodes = np.random.default_rng(seed), np.arange(1, n)
    A = np.diag(rng.uniform(-1.5, 0.4, n))
    A[nodes, np.maximum(nodes - rng.integers(1, 3, n - 1), 0)] = rng.uniform(0.5, 1.5, n - 1)
    return lmisi.Plant.from_lqg(A, np.eye(n), np.eye(n), Q=1, R=1, W=1, V=0.1), A != 0


def test_a_long_cascade_gets_a_controller_on_its_pattern():
    plant, S = cascade(20, seed=1)
    design = convex(plant, S, terms=8)
    assert oracle.cost(plant, design.K, "h2") == pytest.approx(design.convergence[-1][1], rel=1e-6)
    assert leak(design.K, S) < 1e-10


def test_the_soft_maximum_of_large_problems_comes_near_the_barrier(monkeypatch):
    plant, S = cascade(3, seed=1)
    best = convex(plant, S, "hinf", terms=4).cost
    monkeypatch.setattr("lmisi.convex.youla.program.program._LARGE", 0)
    cost = oracle.cost(plant, convex(plant, S, "hinf", terms=4).K, "hinf")
    assert 0.999 * best < cost < 1.01 * best


def test_entries_off_the_pattern_are_exactly_zero():
    plant, S = lmisi.plants.five_channels()
    K = convex(plant, S, terms=5).K
    assert lmisi.patterns.structure(K) <= S
    assert not K(0.7j)[S == 0].any()
