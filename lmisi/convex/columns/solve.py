"""The controller whose closed loop has the best response in every column, and where it is optimal.

The controller recovers the disturbances as a = x − N·η, which is the state less what the columns'
models predict of it. Each model is driven by its own entries of a, and adds its share to u.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, Sparse, dense
from lmisi.budget import Budget
from lmisi.convex.columns.response import Neighbourhood, Response, best_response
from lmisi.convex.lmi.affine import runs
from lmisi.errors import Infeasible, InputError
from lmisi.linalg.response import response
from lmisi.linalg.system import System
from lmisi.patterns.delays import delay_matrix, delay_product
from lmisi.patterns.graphs import groups, row
from lmisi.patterns.restriction import Restriction, restrict
from lmisi.problems.problem import Candidate, Problem
from lmisi.systems.plant import Plant
from lmisi.verify.evaluation import MAX_STATES

# A Riccati equation of this order takes about a minute.
MOST_STATES = 1000
_EXACT = "The response to each disturbance is the best that its pattern allows, with no basis."
_SINGULAR = "The cost is singular, so it was given small weights, and the optimum may be lower."
_CORRELATED = (
    "The response to each state's disturbance is the best by itself, but B1 correlates "
    "disturbances that have different patterns, so the optimum may be lower."
)
# Two unrelated points, in multiples of ‖A‖. An identity that holds at both holds everywhere.
_GENERIC_POINTS = np.array([1.37 * np.exp(0.7j), 2.9 * np.exp(1.9j)])


class Synthesis(NamedTuple):
    """K with sparse matrices, and its N.

    owners:  the model to which each entry of [a; η] belongs. Columns with one support share one.
    note:    a sentence on how near this is to the best controller with that support.
    """

    K: System
    predictions: Sparse
    owners: Array
    note: str

    @property
    def optimal(self) -> bool:
        return self.note == _EXACT


class Columns:
    """Solves the columns of one plant. Neighbourhoods that are alike are solved once."""

    def __init__(self, plant: Plant, budget: Budget) -> None:
        self._plant, self._budget = plant, budget
        parts = [[plant.A, plant.B2], [plant.C1, plant.D12]]
        self._by_column = sp.csr_array(sp.block_array([[*map(sp.csr_array, r)] for r in parts]).T)
        self._known: dict[Any, Response | None] = {}

    def response(self, struck: Array, signals: Array, first_steps: Array) -> Response | None:
        """Return the best response to impulses on some states, within these entries of [x; u]."""
        self._budget.check()
        n, matrix = self._plant.n, self._by_column
        states = signals[signals < n]
        if len(states) > MOST_STATES:
            raise InputError(
                f"the response to state {struck[0]} may show in {len(states)} states; bring that "
                f"down to {MOST_STATES}"
            )
        starts = matrix.indptr[signals]
        column, entries = runs(starts, matrix.indptr[signals + 1] - starts)
        # The states of the neighbourhood come first, then the other states, and then z.
        rows = np.append(states, matrix.indices[entries])
        outside = states[np.searchsorted(states, rows) % len(states)] != rows
        ranks, place = np.unique(rows + n * outside, return_inverse=True)
        local = np.zeros((len(ranks), len(signals)))
        local[place[len(states) :], column] = matrix.data[entries]
        spill, own = int(np.sum(ranks < 2 * n)) - len(states), np.searchsorted(states, struck)
        key = len(states), spill, local.tobytes(), own.tobytes(), first_steps.tobytes()
        if key not in self._known:
            self._budget.report(f"the response to state {struck[0] + 1} of {n}")
            part = Neighbourhood(local, len(states), spill, own, first_steps)
            self._known[key] = best_response(part, self._plant.discrete)
        return self._known[key]

    def synthesis(self, support: Sparse) -> Synthesis | list[Array]:
        """Return the controller, or else the sets of columns that have no stable response.

        Row j of `support` holds, for each entry of [x; u] in which a disturbance on state j may
        show, one more than the first step at which it may.
        """
        n, m, order = self._plant.n, self._plant.m, 0
        blocks, failed, optimal = [], [], True
        owners, models = np.zeros(n, int), []
        # With the narrowest first a poset's A is upper triangular, which pivoting does not fill in.
        kinds = sorted(_alike(support), key=lambda kind: len(kind[1]))
        for number, (struck, signals, first_steps) in enumerate(kinds):
            if (found := self.response(struck, signals, first_steps)) is None:
                failed.append(struck)
                continue
            own = order + np.arange(len(found.dynamics))
            states, inputs = np.split(signals, [len(found.states)])
            read = np.append(struck, n + own)
            blocks += [(found.states, states, n + own), (found.inputs, inputs, read)]
            blocks.append((found.dynamics, n + m + own, read))
            owners[struck], order, optimal = number, order + len(own), optimal and found.optimal
            models.append(np.full(len(own), number))
        if failed:
            return sorted(failed, key=min)
        whole = _assembled(blocks, (n + m + order, n + order))
        N, on_a, on_models = whole[:n, n:], whole[n:, :n], whole[n:, n:]
        on_models = sp.csr_array(on_models - on_a @ N)
        K = System(on_models[m:], on_a[m:], on_models[:m], on_a[:m], self._plant.dt)
        note = _SINGULAR if not optimal else _EXACT
        note = note if is_uncorrelated(self._plant, owners) else _CORRELATED
        return Synthesis(K, N, np.concatenate([owners, *models]), note)


def is_uncorrelated(plant: Plant, kinds: Array) -> bool:
    """Whether the disturbances on states of different kinds are uncorrelated."""
    B1 = sp.csr_array(plant.B1)
    i, j = (B1 @ B1.T).nonzero()
    return np.array_equal(kinds[i], kinds[j])


def _alike(support: Sparse) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each set of columns that have the same support, with its signals and first steps."""
    support = sp.csr_array(support, dtype=int)
    support.sort_indices()
    steps = np.split(support.data - 1, support.indptr[1:-1])
    seen: dict[tuple[bytes, bytes], int] = {}
    keys = ((row(support, j).tobytes(), each.tobytes()) for j, each in enumerate(steps))
    for struck in groups(np.array([seen.setdefault(key, len(seen)) for key in keys])):
        yield struck, row(support, struck[0]), steps[struck[0]]


def _assembled(blocks: list[tuple[Array, Array, Array]], shape: tuple[int, int]) -> Sparse:
    """Return the sparse matrix that has each block at its rows and columns."""
    values = np.concatenate([block.ravel() for block, _, _ in blocks])
    rows = np.concatenate([np.repeat(i, len(j)) for _, i, j in blocks])
    columns = np.concatenate([j for _, i, j in blocks for _ in i] or [rows])
    used = values != 0
    return sp.csr_array((values[used], (rows[used], columns[used])), shape=shape)


def resolvent(plant: Plant) -> System:
    """Return (zI − A)⁻¹, or (sI − A)⁻¹."""
    return System(plant.A, np.eye(plant.n), np.eye(plant.n), np.zeros((plant.n,) * 2), plant.dt)


def separates(problem: Problem, restriction: Restriction) -> bool:
    """Whether the restriction is an H2 problem for each column of the closed loop alone."""
    plant = problem.plant
    plain = problem.norm == "h2" and len(problem.plants) == 1 and not problem.requirements
    if not plain or not plant.is_state_feedback:
        return False
    if not plant.discrete and plant.D11.any():
        return False
    T, R = restriction.delays
    if restriction.Gamma is None:
        # Γ = I is the same restriction as the resolvent, if products with A keep both patterns.
        A = _one_step(plant.A, problem)
        same = bool(np.all(R <= A) and np.all(T <= delay_product(T, A)))
    else:
        same = _is_resolvent(restriction.Gamma, plant)
    kinds = np.unique(np.vstack([R, T]), axis=1, return_inverse=True)[1]
    return same and is_uncorrelated(plant, kinds.ravel())


def is_optimal(problem: Problem, restriction: Restriction | None = None) -> bool:
    """Whether the columns give the best controller on S, as they do on a poset.

    Every K on S then has its closed loop on T and R (Shah and Parrilo, 2013).
    """
    plant = problem.plant
    if not plant.is_state_feedback:
        return False
    restriction = restriction or restrict(problem.S, delays=problem.delays)
    T, R = restriction.delays
    loop = np.minimum(_one_step(plant.A, problem), delay_product(_one_step(plant.B2, problem), T))
    whole = np.array_equal(T, delay_matrix(problem.S, problem.delays))
    return whole and bool(np.all(R <= loop)) and separates(problem, restriction)


def solve_by_columns(problem: Problem, restriction: Restriction, budget: Budget) -> Candidate:
    """Return the best controller of a restriction that `separates`."""
    T, R = restriction.delays
    support = sp.csr_array(np.nan_to_num(np.vstack([R, T]).T + 1, posinf=0))
    found = Columns(problem.plant, budget).synthesis(support)
    if isinstance(found, list):
        raise Infeasible(
            "this restriction (T, R, Gamma) holds no stable response to a disturbance on state "
            f"{found[0][0]}. That does not prove that no controller exists on S: try "
            'method="auto", another T or Gamma, or order='
        )
    K = found.K
    if (states := problem.plant.n + K.order) > MAX_STATES:
        raise InputError(
            f"the optimal closed loop has {states} states, and at most {MAX_STATES} can be "
            "verified; use fewer links, locality= or order="
        )
    K = replace(K, A=dense(K.A), B=dense(K.B), C=dense(K.C), D=dense(K.D))
    exact = found.optimal and is_optimal(problem, restriction)
    return Candidate(K, "convex step", restriction=restriction, exact=exact, notes=(found.note,))


def _one_step(matrix: Array, problem: Problem) -> Array:
    """Return the delays of a matrix that acts through the state equation."""
    return np.where(matrix != 0, float(problem.delays is not None), np.inf)


def _is_resolvent(Gamma: System | Array, plant: Plant) -> bool:
    """Whether Γ is (zI − A)⁻¹ times a constant diagonal matrix, in any realisation."""
    if not isinstance(Gamma, System):
        return False
    points = _GENERIC_POINTS * (np.linalg.norm(plant.A, 1) or 1.0)
    products = (points[:, None, None] * np.eye(plant.n) - plant.A) @ response(Gamma, points)
    scales = np.diag(products[0])
    return bool(np.all(np.abs(products - np.diag(scales)) < 1e-11 * np.abs(scales)))
