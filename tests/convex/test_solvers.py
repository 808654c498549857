"""The pieces of the solver path, against plain dense linear algebra."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cvxopt
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import lmisi
from lmisi.budget import Budget
from lmisi.convex.lmi import backends, chordal, clarabel_backend, cvxopt_backend, schur
from lmisi.convex.lmi.conic import Accuracy, Conic, Layout
from lmisi.convex.lmi.program import null_basis
from lmisi.convex.static.generator import Generator
from lmisi.convex.static.solve import estimated_seconds, solve_restriction
from lmisi.convex.static.task import prepare
from lmisi.patterns.restriction import restrict
from lmisi.problems.posing import pose
from tests import oracle
from tests.convex.textbook import plant_with_everything, si
from tests.plants import chain, mesh, pattern


@pytest.mark.parametrize("direct_work", [0, 1e9])
@pytest.mark.parametrize("slack", [False, True])
@pytest.mark.parametrize("objective", ["h2", "hinf"])
@pytest.mark.parametrize("dt", [0, 1])
def test_the_schur_complement_is_the_plain_one(dt, objective, slack, direct_work, monkeypatch):
    monkeypatch.setattr(schur, "_DIRECT_WORK", direct_work)
    monkeypatch.setattr(schur, "_WORK_PER_PAIR", 0)
    monkeypatch.setattr(schur, "_FEW_UNKNOWNS", 0)
    require = [lmisi.Damping(0.3), lmisi.GainBound(9), lmisi.NormBound("hinf", 50)]
    problem = pose(plant_with_everything(0, n=4, dt=dt), pattern("1110 0011"), objective, require)
    task = prepare(problem, restrict(problem.S), slack)
    layout = Layout(Generator(task, task.scaling, 0.1).least_cost())
    conic, rng = Conic(layout, layout.components), np.random.default_rng(0)
    factors = [np.eye(size) + 0.2 * rng.normal(size=(size, size)) for size in conic.sizes]
    r = la.block_diag(*factors)
    columns = [
        (r.T @ la.block_diag(*(M for stack in conic.matrices(g) for M in stack)) @ r).ravel()
        for g in conic.G.toarray().T[1:]
    ]
    H, u = np.array(columns) @ np.array(columns).T, rng.normal(size=len(columns))
    assert schur.Schur(conic).factor(factors)(H @ u) == pytest.approx(u, abs=1e-7)


@given(st.integers(1, 30), st.floats(0, 0.4), st.integers(0, 99))
def test_cliques_form_a_junction_tree_that_holds_every_edge(size, density, seed):
    edges = np.tril(np.random.default_rng(seed).random((size, size)) < density)
    cover = chordal.cliques(sp.csr_array(edges.astype(float)))
    members = [set(cover.members(k).tolist()) for k in range(len(cover.sizes))]
    rows, columns = np.nonzero(edges)
    assert all(
        {i, j} <= members[k]
        for i, j, k in zip(rows, columns, cover.owner(rows, columns), strict=True)
    )
    for vertex in range(size):
        holders = [k for k, clique in enumerate(members) if vertex in clique]
        assert [k for k in holders if cover.parent[k] not in holders] == [cover.home[vertex]]


@given(st.integers(0, 6), st.integers(1, 8), st.integers(0, 99))
def test_null_basis_spans_the_null_space(rows, columns, seed):
    rng = np.random.default_rng(seed)
    equations = rng.integers(-2, 3, size=(rows, columns)) * (rng.random((rows, columns)) < 0.4)
    basis = null_basis(sp.csr_array(equations.astype(float))).toarray()
    rank = np.linalg.matrix_rank(np.vstack([equations, np.zeros(columns)]))
    assert basis.shape[1] == columns - rank
    assert not basis.size or np.linalg.matrix_rank(basis) == columns - rank
    assert np.abs(equations @ basis).max(initial=0) < 1e-12


def test_cvxopt_calls_back_in_the_order_from_which_iterates_are_read(monkeypatch):
    """The iterate seen after k steps is the one that conelp returns when it is stopped there."""
    problem = pose(*chain(3), "h2")
    task = prepare(problem, restrict(problem.S))
    layout = Layout(Generator(task, task.scaling).least_cost())
    conic, seen, results = Conic(layout, layout.components), [], []
    conelp = cvxopt.solvers.conelp
    monkeypatch.setattr(cvxopt_backend.Monitor, "observe", lambda _, *iterate: seen.append(iterate))
    monkeypatch.setattr(cvxopt.solvers, "conelp", lambda *a, **k: results.append(conelp(*a, **k)))
    for steps in (3, 4):
        monkeypatch.setitem(cvxopt_backend._OPTIONS, "maxiters", steps)
        cvxopt_backend.solve(conic, Accuracy(), Budget())
    (x, dual, image), at = seen[-1], conic.coordinates
    assert x[1:] == pytest.approx(np.ravel(results[0]["x"]), rel=1e-9)
    corners = (np.cumsum(conic.sizes**2) - conic.sizes**2)[at.unknown]
    z = np.ravel(results[0]["z"])[corners + at.column * conic.sizes[at.unknown] + at.row]
    assert dual == pytest.approx(cvxopt_backend._DUAL_START * at.weight * z, rel=1e-9)
    expected = conic.G.T @ dual
    assert image == pytest.approx(expected, abs=1e-12 * np.abs(expected).max())


def solvers_used(design):
    return [step.name.split(" by ")[1] for step in design.steps if " by " in step.name]


def test_the_structure_picks_the_solver():
    assert solvers_used(si(*chain(40))) == ["clarabel"]
    plant, S = chain(20)
    assert solvers_used(si(plant.replace(A=plant.A + 1e-3), S)) == ["cvxopt"]


def test_auto_falls_back_when_a_solver_is_wrong(monkeypatch):
    honest = clarabel_backend.solve

    def wrong(*arguments):
        outcome = honest(*arguments)
        return replace(outcome, x=np.append(1, 0.9 * outcome.x[1:]))

    monkeypatch.setattr(clarabel_backend, "solve", wrong)
    design = si(*chain(10))
    assert solvers_used(design)[0] == "clarabel"
    assert design.bound == pytest.approx(3.855676, rel=1e-5)


def test_a_missing_solver_is_named(monkeypatch):
    monkeypatch.setattr(backends.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(lmisi.InputError, match="mosek.*not installed"):
        si(*chain(2), solver="mosek")


def test_a_program_too_large_for_memory_is_refused():
    problem = pose(chain(600)[0], None, "h2")
    assert estimated_seconds(problem, restrict(problem.S)) == np.inf
    with pytest.raises(lmisi.InputError, match=r"about [\d,.]+ GB"):
        solve_restriction(problem, restrict(problem.S), budget=Budget())


class Interrupting(Budget):
    """Runs out after some reports of progress, and not by the clock."""

    def __init__(self, reports):
        super().__init__(None, self._count)
        self._left = reports

    def _count(self, text):
        self._left -= 1
        if self._left == 0:
            self._deadline = 0


def test_when_time_runs_out_the_best_iterate_is_returned():
    plant, S = mesh(3)
    problem = pose(plant, S, "h2")
    with pytest.raises(lmisi.TimeLimit):
        solve_restriction(problem, restrict(S), solver="cvxopt", budget=Interrupting(1))
    found = solve_restriction(problem, restrict(S), solver="cvxopt", budget=Interrupting(12))
    assert oracle.cost(plant, found.K, "h2") <= found.bound
    assert "stopped early" in found.notes[-1]


def test_ctrl_c_leaves_no_solver_running():
    def interrupt(text):
        raise KeyboardInterrupt

    problem, before = pose(*chain(1000, sparse=True), "h2"), set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        solve_restriction(problem, restrict(problem.S), budget=Budget(None, interrupt))
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


def test_threads_do_not_meet_and_nothing_is_left_behind(capfd):
    options = dict(cvxopt.solvers.options)
    cases = [(chain(size), solver) for size in (2, 3) for solver in ("cvxopt", "clarabel")]

    def bound(case):
        return si(*case[0], solver=case[1]).bound

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(bound, cases)) == [bound(case) for case in cases]
    assert cvxopt.solvers.options == options
    assert capfd.readouterr() == ("", "")
