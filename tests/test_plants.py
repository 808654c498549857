"""The benchmark problems give the figures that are known for them."""

import numpy as np
import pytest

import lmisi
from lmisi import patterns, plants
from tests import oracle


@pytest.mark.parametrize(("name", "cost"), [("chain", 3.855676), ("mesh", 23.793212)])
def test_the_bound_of_the_convex_step(name, cost):
    design = lmisi.design_static(*getattr(plants, name)(), method="si", refine=False)
    assert design.bound == pytest.approx(cost, rel=1e-4)


def test_the_patterns_of_the_five_channels():
    (plant, S), below = plants.five_channels(), np.tril(np.ones((5, 5)))
    assert not plant.discrete and not patterns.is_quadratically_invariant(S, below)
    for name, nearest in (("S2", patterns.qi_subset), ("S3", patterns.qi_superset)):
        np.testing.assert_array_equal(plants.five_channels(pattern=name)[1], nearest(S, below))


def test_the_platoon_has_the_cost_of_its_closed_form():
    plant, S = plants.platoon(6)
    modes = 2 - 2 * np.cos(np.pi * np.arange(1, 6) / 6)
    cost = oracle.cost(plant, S * np.tile([-2, -3], 6), "h2")
    assert cost**2 == pytest.approx(np.sum(1 / (12 * modes) + 0.5 + 1.5 * modes))


@pytest.mark.parametrize("name", ["chain", "lattice", "mesh", "platoon"])
def test_the_sparse_form_is_the_same_problem_with_the_same_nodes(name):
    (dense, S), (sparse, T) = (getattr(plants, name)(3, each) for each in (False, True))
    np.testing.assert_array_equal(S, T.toarray())
    np.testing.assert_array_equal(S, dense.pattern(hops=0 if name == "platoon" else 1))
    assert sparse.sparse and sparse.nodes == dense.nodes
    assert lmisi.evaluate(sparse, -9 * S) == pytest.approx(oracle.cost(dense, -9 * S, "h2"))
    with pytest.raises(lmisi.InputError, match="must be at least"):
        getattr(plants, name)(0)
