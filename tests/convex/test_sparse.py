"""Plants with sparse=True, and their certificate."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import lmisi
from lmisi.budget import Budget
from lmisi.convex.static.solve import estimated_seconds, solve_restriction
from lmisi.linalg.sparse import block_inverse, is_positive_definite
from lmisi.patterns.restriction import restrict
from lmisi.problems.posing import pose
from lmisi.verify.certificate import certify
from tests import oracle
from tests.convex.textbook import plant_with_everything, si
from tests.plants import chain


def test_a_thousand_states_stay_sparse():
    design = si(*chain(500, sparse=True))
    assert design.bound == pytest.approx(27.506618, rel=1e-6)
    assert sp.issparse(design.K) and design.K.nnz <= 3000
    assert sp.issparse(design.lyapunov) and design.lyapunov.nnz <= 2000


@pytest.mark.parametrize(("objective", "dt"), [("h2", 0.1), ("hinf", 0), ("stabilize", 0.1)])
def test_a_long_chain_is_as_good_as_its_bound(objective, dt):
    plant, S = chain(80, sparse=True)
    if dt:
        plant = plant.replace(A=sp.eye_array(160) + dt * plant.A, B2=dt * plant.B2, dt=dt)
    design = si(plant, S, objective)
    cost = lmisi.evaluate(plant.replace(sparse=False), design.K.toarray(), objective)
    assert cost <= (design.bound or float(bool(dt)))


def test_one_disturbance_on_every_mass_keeps_the_program_sparse():
    plant, S = chain(100, sparse=True)
    everywhere = plant.replace(B1=plant.B2 @ np.ones((100, 1)), D11=0, D21=0)
    problem = pose(everywhere, S, "h2")
    assert estimated_seconds(problem, restrict(S)) < 1
    design = si(everywhere, S)
    assert oracle.cost(everywhere.replace(sparse=False), design.K.toarray(), "h2") <= design.bound


@pytest.mark.parametrize("objective", ["h2", "hinf"])
@pytest.mark.parametrize("dt", [0, 1])
def test_the_certificate_refuses_every_false_claim(objective, dt):
    plant = plant_with_everything(2, dt=dt)
    problem = pose(plant.replace(sparse=True), None, objective)
    found = solve_restriction(problem, restrict(problem.S), budget=Budget())
    cost = oracle.cost(plant, found.K.D.toarray(), objective)
    assert cost <= certify(problem, found) == found.bound
    for lie in (
        {"bound": cost * 0.9999},
        {"K": -found.K},
        {"lyapunov": -found.lyapunov},
        {"lyapunov": None},
    ):
        with pytest.raises(lmisi.SolverFailure):
            certify(problem, replace(found, **lie))


@given(st.integers(1, 12), st.integers(0, 99))
def test_definiteness_and_inverse_agree_with_numpy(size, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.15)
    symmetric = matrix + matrix.T
    edge = symmetric - np.linalg.eigvalsh(symmetric)[0] * np.eye(size)
    assert is_positive_definite(sp.csr_array(edge + 1e-9 * np.eye(size)))
    assert not is_positive_definite(sp.csr_array(edge - 1e-9 * np.eye(size)))
    matrix += 5 * np.eye(size)
    assert block_inverse(sp.csr_array(matrix)).toarray() == pytest.approx(np.linalg.inv(matrix))
