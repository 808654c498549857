"""The restrictions of the Youla step that separate into columns, and their exact optimum."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, dense
from lmisi.budget import Budget
from lmisi.convex.columns.synthesis import Columns, is_uncorrelated
from lmisi.errors import Infeasible, InputError
from lmisi.linalg.response import response
from lmisi.linalg.system import System
from lmisi.patterns.delays import delay_matrix, delay_product
from lmisi.patterns.restriction import Restriction, restrict
from lmisi.problems.problem import Candidate, Problem
from lmisi.systems.plant import Plant
from lmisi.verify.evaluation import MAX_STATES

# Two unrelated points, in multiples of ‖A‖. An identity that holds at both holds everywhere.
_GENERIC_POINTS = np.array([1.37 * np.exp(0.7j), 2.9 * np.exp(1.9j)])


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
