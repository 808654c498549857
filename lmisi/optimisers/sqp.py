"""Minimax by sequential quadratic programming, which needs the gradient of each active term.

Each step minimises t + ρ·v plus a quadratic model, where no linearised term of the cost lies above
t, and no required one above v ≥ 0. That is an exact penalty, which needs no feasible start (Nocedal
and Wright, "Numerical Optimization", section 18.5).

SciPy's SLSQP cannot take this loop's place. It needs a fixed list of constraints, whereas peaks
come and go, and its line search does not see a new one.
"""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.optimisers.minimax import PENALTIES, Effort, Minimax, Terms
from lmisi.optimisers.quasi_newton import shortening

# A requirement is aimed at with this slack, so that the last iterates meet it.
_SLACK = 1e-5
# A miss below this comes from the curvature of a requirement, and not from too low a penalty.
_SLIGHT = 1e-3
# The most trials of a line search, and steps into the requirements. More seldom succeed.
_MOST_TRIALS = 7
# Progress is judged over this many steps, since single ones may gain little.
_STRETCH = 10
# Changes below this fraction of the tolerance are not worth a trial.
_NEGLIGIBLE = 0.1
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


class SQP:
    """One descent. `best` is the best point so far."""

    def __init__(self, problem: Minimax, start: Terms, tolerance: float, effort: Effort) -> None:
        self._problem, self._tolerance, self._effort = problem, tolerance, effort
        self.best = start

    def minimise(self) -> Terms:
        """Descend until a fresh model gains too little. Return the best point or nearest miss."""
        point = self.best
        for penalty in PENALTIES:
            gain = math.inf
            while gain > 3 * self._tolerance + point.miss / 100 and not self._effort.over:
                before, point = point, self._run(point, penalty)
                gain = before.penalised(penalty) - point.penalised(penalty)
            if point.miss < _SLIGHT:
                break
        if self.best.miss or point.top < math.log(self._effort.incumbent):
            self._restore(point)
        return self.best

    def _at(self, x: Array) -> Terms | None:
        self._effort.spent += 1
        if found := self._problem(np.clip(x, *self._problem.bounds)):
            self.best = self._effort.record(self.best, found)
        return found

    def _run(self, point: Terms, most_penalty: float) -> Terms:
        """Take steps with one quasi-Newton model, until it predicts or gains too little."""
        here, penalty, effort = _linearised(point), 1.0, self._effort
        H, history, retries = _first_hessian(here), deque([point], maxlen=_STRETCH + 2), 2
        while not effort.over:
            if (step := _best_step(here, H, self._problem.bounds, most_penalty, _SLACK)) is None:
                break
            # Powell's rule keeps the line search's penalty just above the multipliers.
            needed = 3 / 2 * step.multipliers[here.terms.required].sum()
            penalty = min(max(needed, (penalty + needed) / 2), most_penalty)
            predicted = point.penalised(penalty) - step.cost - penalty * step.miss
            if not predicted > _NEGLIGIBLE * self._tolerance:
                break
            failed, found = self._line_search(point, step, penalty, predicted)
            if failed:  # A step that fails shows the curvature that the model lacks.
                H = _updated(H, here, _linearised(failed), step.multipliers)
            if found is None:
                # A fresh model may be far too flat, so it gets further tries.
                if failed is None or len(history) > 1 or (retries := retries - 1) < 0:
                    break
                continue
            before, here = here, _linearised(point := found)
            H = _updated(H, before, here, step.multipliers)
            history.append(point)
            if len(history) == history.maxlen:
                gain = history[0].penalised(penalty) - point.penalised(penalty)
                if 3 * gain < point.penalised(penalty) - math.log(effort.incumbent):
                    effort.allowed = 0  # Three more such stretches would not reach the incumbent.
                if gain < self._tolerance:
                    break
        return point

    def _line_search(
        self, start: Terms, step: QuadraticStep, penalty: float, predicted: float
    ) -> tuple[Terms | None, Terms | None]:
        """Return the full step if it failed, and the first that gains; else the last and None."""
        length, failed, least = 1.0, None, _NEGLIGIBLE * self._tolerance
        for _ in range(_MOST_TRIALS):
            trial = self._at(start.x + length * step.change)
            rise = trial.penalised(penalty) - start.penalised(penalty) if trial else None
            if rise is not None and rise < -_SLIGHT * length * predicted:
                return failed, trial
            failed = trial if length == 1 else failed
            if self._effort.budget.expired or (trial and length * predicted < least):
                break
            length *= shortening(length * predicted, rise)
        return trial, None

    def _restore(self, point: Terms | None) -> None:
        """Step from a near miss into the requirements, by the shortest steps that seem to do."""
        for _ in range(_MOST_TRIALS):
            if point is not None and 0 < point.miss < 0.1:
                here, slack, stiff = _linearised(point), max(point.miss / 4, _SLACK), PENALTIES[-1]
                H, bounds = stiff * _first_hessian(here), self._problem.bounds
                step = _best_step(here, H, bounds, 100 * stiff, slack)
                point = step and self._at(point.x + step.change)


def _first_hessian(point: Linearised) -> Array:
    """Return a model under which a step changes no term by much more than 1."""
    terms, gradients = point
    slopes = np.abs(gradients * np.exp(np.minimum(terms.heights, 0))[:, None]).max(axis=0)
    return np.diag(np.maximum(slopes, 1 / np.maximum(np.abs(terms.x), 1)) ** 2)


def _updated(H: Array, before: Linearised, after: Linearised, multipliers: Array) -> Array:
    """Apply Powell's damped BFGS update to the Hessian of the Lagrangian.

    Terms have no names, so each active one is matched to the most similar of its group.
    """
    (old, old_gradients), (new, new_gradients) = before, after
    step, active = new.x - old.x, np.flatnonzero(multipliers)
    differences = new_gradients - old_gradients[active, None]
    unlike = (differences**2 / np.diag(H)).sum(axis=2)
    unlike += (new.values - (old.values + old_gradients @ step)[active, None]) ** 2
    unlike[old.groups[active, None] != new.groups] = math.inf
    matched = differences[np.arange(len(active)), np.argmin(unlike, axis=1)]
    change, bent = multipliers[active] * np.isfinite(unlike).any(axis=1) @ matched, H @ step
    model, seen = step @ bent, step @ change
    if not model > 0:
        return H
    if seen < (least := 0.2 * model):
        change = bent + (model - least) / (model - seen) * (change - bent)
    return np.asarray(H + np.outer(change, change) / (step @ change) - np.outer(bent, bent) / model)


def _linearised(terms: Terms) -> Linearised:
    """Keep the highest terms, the cost first. Of equal ones, as of conjugate poles, keep one."""
    heights = terms.heights
    order = np.lexsort((terms.groups, -heights, (heights != 0) | terms.required))
    repeated = (np.diff(heights[order]) == 0) & (np.diff(terms.groups[order]) == 0)
    kept = order[np.append(True, ~repeated) & (heights[order] > -_FAR)][: terms.x.size + _SPARE]
    gradients = np.array([terms.gradient(np.eye(1, len(heights), k)[0]) for k in kept])
    values, required, groups = terms.values[kept], terms.required[kept], terms.groups[kept]
    return Linearised(terms._replace(values=values, required=required, groups=groups), gradients)


def _best_step(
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
