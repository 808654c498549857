"""What quadratic invariance says of a restriction."""

import numpy as np

from lmisi.arguments import Array
from lmisi.patterns.delays import delay_matrix, delay_product, delay_qi_superset
from lmisi.patterns.restriction import Restriction, restrict
from lmisi.patterns.transfer import delay_structure
from lmisi.problems.problem import Problem


def loses_nothing(problem: Problem, restriction: Restriction, plain: bool) -> bool:
    """Whether every stabilising controller on S lies in the restriction. `plain`: Γ is I.

    That is so if Y may use all of S and R then admits every I + GY, which needs S to be QI.
    """
    T, R = delay_tables(restriction)
    if not plain or not (T.any() or R.any()):
        return not (T.any() or R.any())
    whole = np.array_equal(T, delay_matrix(problem.S, problem.delays))
    return whole and bool(np.all(R <= delay_product(delay_structure(problem.plant), T)))


def delay_tables(restriction: Restriction) -> tuple[Array, Array]:
    """Return T and R as delays: 0 for a free entry, and inf for a forbidden one."""
    if restriction.T_delays is None or restriction.R_delays is None:
        return delay_matrix(restriction.T), delay_matrix(restriction.R)
    return restriction.T_delays, restriction.R_delays


def qi_superset_restriction(problem: Problem) -> Restriction:
    """Return the exact restriction of the nearest QI superset of S and its delays."""
    wider = delay_qi_superset(
        delay_matrix(problem.S, problem.delays), delay_structure(problem.plant)
    )
    read = np.isfinite(wider)
    return restrict(read, delays=None if problem.delays is None else np.where(read, wider, 0))
