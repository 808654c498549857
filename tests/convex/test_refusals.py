"""Programs that are too large, and claims of infeasibility."""

import numpy as np
import pytest
import scipy.sparse as sp

import lmisi
from lmisi.budget import Budget
from lmisi.convex.lmi import clarabel_backend, cvxopt_backend, memory
from lmisi.convex.lmi.affine import ONE
from lmisi.convex.lmi.conic import Accuracy, Conic, Layout, Run, SolverStatus
from lmisi.convex.lmi.program import SDP
from tests import oracle
from tests.convex.textbook import si
from tests.plants import chain, shared_plant


def decoupled(n):
    return lmisi.Plant.from_lqr(sp.eye_array(n), sp.eye_array(n), 1, 1, sparse=True)


def lattice(k):
    path, nodes = sp.eye_array(k, k=1) + sp.eye_array(k, k=-1), sp.eye_array(k * k)
    near = sp.kronsum(path, path)
    A = sp.kron(nodes, [[1, 1], [1, 2]]) + sp.kron(near, np.eye(2))
    plant = lmisi.Plant.from_lqr(A, sp.kron(nodes, [[0], [1]]), 1, 1, sparse=True)
    return plant, sp.kron(nodes + near, [[1, 1]])


@pytest.mark.parametrize("method", ["auto", "si"])
@pytest.mark.parametrize("example", [lambda: (decoupled(200), None), lambda: lattice(50)])
def test_too_large_is_not_infeasible(example, method, monkeypatch):
    monkeypatch.setattr(memory, "_installed_bytes", lambda: 4e9)
    with pytest.raises(lmisi.InputError, match="too large.*GB of memory"):
        lmisi.design_static(*example(), method=method, refine=False)


def test_a_full_pattern_on_a_huge_plant_is_refused_before_it_is_built():
    with pytest.raises(lmisi.InputError, match="S is None.*50000×50000"):
        lmisi.design_static(decoupled(50_000))


def test_the_memory_guard_heeds_ulimit(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(memory, "_installed_bytes", lambda: 1e12)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (8 * 10**9, 8 * 10**9))
    with pytest.raises(lmisi.InputError, match="what ulimit leaves"):
        si(decoupled(200))


@pytest.mark.parametrize("coefficient", [1e-3, 1e-14, 0])
def test_a_tiny_coefficient_does_not_pass_for_a_certificate(coefficient):
    """x > 2 and 1 − x + coefficient·y > 0 can both hold, unless the coefficient is zero."""
    program = SDP()
    x, y = program.scalar("x", 1.0), program.scalar("y", 1.0)
    program.require("first", x - 2.0 * ONE)
    program.require("second", ONE - x + coefficient * y)
    program.require("third", y)
    program.objective = x + y
    layout = Layout(program)
    run = cvxopt_backend.solve(Conic(layout, layout.components), Accuracy(), Budget())
    assert run.feasible == bool(coefficient)
    assert (run.status is SolverStatus.INFEASIBLE) == (not coefficient)


def test_a_solver_that_wrongly_says_infeasible_is_overruled(monkeypatch):
    monkeypatch.setattr(clarabel_backend, "solve", lambda *_: Run(SolverStatus.LIKELY_INFEASIBLE))
    design = si(*chain(10))
    assert design.steps[0].outcome == "likely infeasible"
    assert design.bound == pytest.approx(3.855676, rel=1e-5)


def test_a_grid_with_an_angle_mode_near_zero():
    plant, S = shared_plant("networks/grid_pst_ne")
    values, vectors = np.linalg.eig(plant.A)
    k = np.argmin(abs(values))
    shift = (-1.5e-7 - values[k]) * np.outer(vectors[:, k], np.linalg.inv(vectors)[k])
    slower = plant.replace(A=plant.A + shift.real)
    design = si(slower, S)
    assert oracle.cost(slower, design.K, "h2") <= design.bound < 33


def test_an_unbounded_objective_is_not_called_optimal():
    model = lmisi.static_model(*chain(2))
    model.minimize(-model.X[0, 0])
    assert "not the restriction's optimum" in str(model.solve())
