"""The quadratic program for one step on a minimax problem.

It minimises t + ρ·v plus a quadratic model, where no linearised term of the cost lies above t, and
no required one above v ≥ 0. That is an exact penalty, which needs no feasible start (Nocedal and
Wright, "Numerical Optimization", section 18.5).
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.optimisers.minimax import Terms

# A term that lies this far below the level that binds it is left out.
_FAR = 2.0
# At most one term more than there are parameters is active. This many more may soon be.
_SPARE = 8
# No step predicts a larger fall of the cost's logarithm than this.
_FALL = 4.0


class Linearised(NamedTuple):
    """The highest of some terms, each with its gradient."""

    terms: Terms
    gradients: Array


class QuadraticStep(NamedTuple):
    """A step, the multiplier of each term, and the linearised cost and miss after it."""

    change: Array
    multipliers: Array
    cost: float
    miss: float


def linearised(terms: Terms) -> Linearised:
    """Keep the highest terms, the cost first. Of equal ones, as of conjugate poles, keep one."""
    heights = terms.heights
    order = np.lexsort((terms.groups, -heights, (heights != 0) | terms.required))
    repeated = (np.diff(heights[order]) == 0) & (np.diff(terms.groups[order]) == 0)
    kept = order[np.append(True, ~repeated) & (heights[order] > -_FAR)][: terms.x.size + _SPARE]
    gradients = np.array([terms.gradient(np.eye(1, len(heights), k)[0]) for k in kept])
    values, required, groups = terms.values[kept], terms.required[kept], terms.groups[kept]
    return Linearised(terms._replace(values=values, required=required, groups=groups), gradients)


def best_step(
    point: Linearised, H: Array, bounds: Any, penalty: float, slack: float
) -> QuadraticStep | None:
    """Solve the quadratic program, aiming at this slack. Return None if the solver fails.

    It is a least-distance problem, which SciPy's NNLS solves as it does within SLSQP (Lawson and
    Hanson, "Solving Least Squares Problems", chapter 23).
    """
    from scipy.optimize import nnls

    at, gradients = point
    n, root, fall = len(H), math.sqrt(penalty), math.sqrt(_FALL)
    try:
        inverse = la.solve_triangular(la.cholesky(H), np.eye(n))
        # The objective is ‖z‖²/2, for the step inverse·z, t = top + fall·(z_t − fall) and
        # v = z_v/root − 1.
        terms = np.column_stack([-gradients @ inverse, ~at.required * fall, at.required / root])
        levels = at.values + np.where(at.required, 1 + slack, _FALL - at.top)
        box = np.column_stack([inverse, np.zeros((n, 2))])
        rows = np.vstack([terms, np.eye(1, n + 2, n + 1) / root, box, -box])
        levels = np.concatenate([levels, [1], bounds[0] - at.x, at.x - bounds[1]])
        E = np.column_stack([rows, levels / root])[levels > -math.inf].T
        sizes = np.linalg.norm(E, axis=0)
        weights = nnls(E / sizes, np.eye(n + 3)[-1], maxiter=30 * len(sizes))[0] / sizes
    except (la.LinAlgError, RuntimeError, ValueError):
        return None
    multipliers = root * weights / (1 - E[-1] @ weights)
    z = E[:-1] @ multipliers
    cost, miss = at.top + fall * (z[n] - fall), max(z[-1] / root - 1 - slack, 0)
    return QuadraticStep(inverse @ z[:n], multipliers[: len(at.values)], cost, miss)
