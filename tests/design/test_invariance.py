"""Changes of units and of order leave a design as theory says."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import lmisi
from tests import oracle

seeds = st.integers(0, 10**6)
norms = st.sampled_from(["h2", "hinf"])
few = settings(max_examples=8)


def network(seed, dt):
    """Three weakly coupled nodes of two states, each with an input that reads its neighbours."""
    rng = np.random.default_rng(seed)
    own = np.kron(np.eye(3), np.ones((2, 2)))
    A = rng.normal(size=(6, 6)) * (0.05 + 0.4 * own) + np.kron(
        np.eye(3), [[-0.5 * (not dt), 1], [0, 0]]
    )
    plant = lmisi.Plant.from_lqr(A, np.kron(np.eye(3), [[0], [1]]), 1, 1, dt=dt)
    return plant, np.kron([[1, 1, 0], [1, 1, 1], [0, 1, 1]], [1, 1])


def bound(plant, S, objective, may_fail=False):
    """A first draw whose restriction is infeasible is dropped. Its copies must be feasible."""
    try:
        return lmisi.design_static(plant, S, objective, method="si", refine=False).bound
    except lmisi.Infeasible:
        assume(not may_fail)
        raise


def in_units(plant, seed):
    d = 10 ** np.random.default_rng(seed).permutation(np.linspace(-4, 4, plant.n))
    rows = d[:, None]
    return plant.replace(
        A=plant.A * d / rows, B1=plant.B1 / rows, B2=plant.B2 / rows, C1=plant.C1 * d
    )


@few
@given(seeds, norms, st.sampled_from([0, 1]))
def test_states_over_eight_decades_and_reordered_nodes_keep_the_bound(seed, objective, dt):
    plant, S = network(seed, dt)
    expected = pytest.approx(bound(plant, S, objective, may_fail=True), rel=1e-4)
    assert bound(in_units(plant, seed), S, objective) == expected
    nodes = np.random.default_rng(seed).permutation(3)
    x = (2 * nodes[:, None] + [0, 1]).ravel()
    moved = plant.replace(
        A=plant.A[x][:, x],
        B1=plant.B1[x],
        B2=plant.B2[x][:, nodes],
        C1=plant.C1[:, x],
        D12=plant.D12[:, nodes],
    )
    assert bound(moved, S[nodes][:, x], objective) == expected


@few
@given(seeds, norms, st.sampled_from([1e-4, 1e4]))
def test_a_faster_clock_scales_the_h2_bound_by_its_root(seed, objective, speed):
    plant, S = network(seed, 0)
    faster = plant.replace(A=speed * plant.A, B1=speed * plant.B1, B2=speed * plant.B2)
    factor = np.sqrt(speed) if objective == "h2" else 1
    expected = factor * bound(plant, S, objective, may_fail=True)
    assert bound(faster, S, objective) == pytest.approx(expected, rel=1e-4)


@few
@given(seeds, st.sampled_from([0, 1]))
def test_auto_is_ordered_by_its_bounds_its_pattern_and_not_its_units(seed, dt):
    plant, S = network(seed, dt)
    local = np.kron(np.eye(3), [1, 1])
    designs = [lmisi.design_static(plant, each) for each in (local, S, None)]
    for design in designs:
        assert design.lower_bound >= oracle.lqr_cost(plant) * (1 - 1e-5)
    assert designs[2].cost <= designs[1].cost * 1.0001 <= designs[0].cost * 1.0002
    assert designs[1].cost <= bound(plant, S, "h2", may_fail=True) * (1 + 1e-4)
    rescaled = lmisi.design_static(in_units(plant, seed), S)
    assert rescaled.cost == pytest.approx(designs[1].cost, rel=1e-4)
