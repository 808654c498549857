"""A merit as a minimax problem: its highest pieces, and the quadratic program over them.

The program minimises t + ρ·v plus a quadratic model, where no linearised piece of the objective
has a log ratio above t, and no piece of a requirement one above v ≥ 0. That is an exact penalty,
which needs no feasible start (Nocedal and Wright, "Numerical Optimization", section 18.5).
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.tuning.merit import Merit, stability_slacks

# A piece whose log ratio lies this far below the level that binds it is left out.
_FAR = 2.0
# Beyond so many pieces the gradients cost more than they tell.
_MOST_PIECES = 60
# No step promises to lower the log of the cost by more than this.
_BOLDEST = 4.0


class Sample(NamedTuple):
    """The highest pieces at x: their log ratios, their gradients, and which are requirements'.

    `groups` tells the goals and plants apart. `term` is the merit's smooth term against high
    gains, and `push` its gradient.
    """

    x: Array
    logs: Array
    gradients: Array
    hard: Array
    groups: Array
    term: float
    push: Array

    @property
    def top(self) -> float:
        """The log of the cost."""
        return float(self.logs[~self.hard].max())

    @property
    def miss(self) -> float:
        return float(self.logs[self.hard].max(initial=0))

    def value(self, penalty: float) -> float:
        return self.top + self.term + penalty * self.miss


class QuadraticStep(NamedTuple):
    """A step, the multiplier of each piece, and the linearised cost and miss after it."""

    change: Array
    multipliers: Array
    cost: float
    miss: float


def sampled(merit: Merit, x: Array) -> Sample | None:
    """Measure the highest pieces at x. Return None where the merit is infinite."""
    parts = _parts(merit, x)
    top = max((logs.max() for hard, logs, *_ in parts if not hard), default=math.inf)
    if not math.isfinite(top):
        return None
    # The dict drops equal pieces, such as those of conjugate poles.
    heights = [
        (log if hard else log - top, hard, group, k)
        for group, (hard, logs, *_) in enumerate(parts)
        for log, k in {log: k for k, log in enumerate(logs.tolist())}.items()
    ]
    heights.sort(key=lambda each: (each[0] != 0 or each[1], -each[0]))  # The cost comes first.
    rows = []
    for height, hard, group, k in heights[: min(x.size + 8, _MOST_PIECES)]:
        if not height < -_FAR:
            _, logs, slopes, gradient = parts[group]
            weights = np.zeros(len(logs))
            weights[k] = slopes[k]
            rows.append((logs[k], merit.parameters.pull_back(x, gradient(weights)), hard, group))
    logs, gradients, kinds, groups = map(np.array, zip(*rows, strict=True))
    finite = math.isfinite(logs.sum() + gradients.sum())
    return Sample(x, logs, gradients, kinds, groups, *merit.gain_term(x)) if finite else None


def _parts(merit: Merit, x: Array) -> list[tuple[bool, Array, Array, Any]]:
    """For each goal and plant: whether it is required, its log ratios, and their derivatives."""
    parts, walls = [], []
    for loop in merit.stable_loops(x) or ():
        for k, goal in enumerate((*merit.objective, *merit.requirements)):
            pieces, hard = goal.pieces(loop), k >= len(merit.objective)
            ratios, slopes = goal.ratios(pieces.values)
            span = pieces.span if hard else 1
            logs = np.log(ratios if hard else np.maximum(ratios, merit.floor))
            parts.append((hard, logs / span, slopes / span, pieces.gradient))
        walls += [stability_slacks(loop, merit.room)] if loop.margin < 10 * merit.room else []
    return parts + [(True, -np.log(slacks), -1 / slacks, slope) for slacks, slope in walls]


def best_step(
    at: Sample, H: Array, bounds: Any, penalty: float, aim: float
) -> QuadraticStep | None:
    """Solve the quadratic program, aiming at this slack. Return None if the solver fails.

    It is a least-distance problem, which SciPy's NNLS solves as it does within SLSQP (Lawson and
    Hanson, "Solving Least Squares Problems", chapter 23).
    """
    from scipy.optimize import nnls

    n, root, bold = len(H), math.sqrt(penalty), math.sqrt(_BOLDEST)
    try:
        inverse = la.solve_triangular(la.cholesky(H), np.eye(n))
        # The objective is ‖z‖²/2, for the step inverse·z − shift, t = top + bold·(z_t − bold)
        # and v = z_v/root − 1.
        shift = inverse @ (inverse.T @ at.push)
        pieces = np.column_stack([-at.gradients @ inverse, ~at.hard * bold, at.hard / root])
        levels = at.logs - at.gradients @ shift + np.where(at.hard, 1 + aim, _BOLDEST - at.top)
        box = np.column_stack([inverse, np.zeros((n, 2))])
        low, high = (each - at.x + shift for each in bounds)
        rows = np.vstack([pieces, np.eye(1, n + 2, n + 1) / root, box, -box])
        levels = np.concatenate([levels, [1], low, -high])
        E = np.column_stack([rows, levels / root])[levels > -math.inf].T
        sizes = np.linalg.norm(E, axis=0)
        weights = nnls(E / sizes, np.eye(n + 3)[-1], maxiter=30 * len(sizes))[0] / sizes
    except (la.LinAlgError, RuntimeError, ValueError):
        return None
    multipliers = root * weights / (1 - E[-1] @ weights)
    z = E[:-1] @ multipliers
    change = inverse @ z[:n] - shift
    cost = at.top + bold * (z[n] - bold) + at.term + at.push @ change
    return QuadraticStep(change, multipliers[: len(at.logs)], cost, max(z[-1] / root - 1 - aim, 0))
