"""Sequential quadratic programming over the goals' pieces, within the parameters' bounds.

SciPy's SLSQP cannot take this loop's place. It needs a fixed list of constraints, whereas peaks
come and go, and its line search does not see a new one.
"""

import math
from collections import deque
from contextlib import suppress

import numpy as np

from lmisi.arguments import Array
from lmisi.tuning.merit import Merit
from lmisi.tuning.minimax import QuadraticStep, Sample, best_step, sampled
from lmisi.tuning.quasi_newton import Effort

# The penalty starts above the usual multipliers, and rises while a requirement stays unmet.
_PENALTIES = (10.0, 3e2, 1e4)
# A requirement is aimed at with this slack, so that the last iterates meet it.
_AIM = 1e-5
# A miss below the first of these does not raise the penalty, and one below the second is mended
# by at most so many short steps.
_SLIGHT, _MENDABLE, _MOST_MENDS = 1e-3, 0.1, 6
_MOST_TRIALS = 7
# Progress is judged over so many steps. A run ends if so many such stretches would not reach its
# rival.
_STRETCH, _HORIZON = 10, 3


class SQP:
    """One descent. `best` is the cheapest sample so far that meets the requirements."""

    def __init__(self, merit: Merit, effort: Effort) -> None:
        self._merit, self._effort, self._bounds = merit, effort, merit.parameters.bounds
        self.best: Sample | None = None

    def minimise(self, x: Array, tolerance: float, most: float = math.inf) -> Array | None:
        """Descend until a fresh model gains under `tolerance`, or for `most` steps.

        Return the best point or the nearest miss, or None if x does not stabilise.
        """
        if (point := self._sample(x)) is None:
            return None
        penalties = list(_PENALTIES)
        while x.size:
            before, penalty = point, penalties[0]
            point = self._run(point, penalty, tolerance, most)
            if self._effort.over or most < math.inf:
                break
            if before.value(penalty) - point.value(penalty) < 3 * tolerance + 0.01 * point.miss:
                if point.miss < _SLIGHT or len(penalties) == 1:
                    break
                penalties.pop(0)
        if point.top < math.log(self._effort.rival) or not self.best:
            self._mend(point)
        return (self.best or point).x

    def _sample(self, x: Array) -> Sample | None:
        self._effort.spent += 1
        found = None
        with suppress(np.linalg.LinAlgError):
            found = sampled(self._merit, np.clip(x, *self._bounds))
        if found and not found.miss and (not self.best or found.value(0) < self.best.value(0)):
            self.best, self._effort.latest = found, found.x
        if found:
            self._effort.budget.report(f"descent: cost {np.exp(found.top):.7g}")
        return found

    def _run(self, point: Sample, most_penalty: float, tolerance: float, most: float) -> Sample:
        """Take steps with one quasi-Newton model, until it promises or gains too little."""
        H, penalty, count = _first_hessian(point), 1.0, 0
        history = deque([point], maxlen=_STRETCH + point.x.size // 5)
        while (count := count + 1) <= most and not self._effort.over:
            if (step := best_step(point, H, self._bounds, most_penalty, _AIM)) is None:
                break
            # Powell's rule keeps the line search's penalty just above the multipliers.
            needed = 1.5 * step.multipliers[point.hard].sum()
            penalty = min(max(needed, (penalty + needed) / 2), most_penalty)
            promise = point.value(penalty) - step.cost - penalty * step.miss
            if not promise > 0.1 * tolerance:
                break
            first, found = self._line_search(point, step, penalty, promise, tolerance)
            if found is None:
                # A fresh model may be far too bold. The shortest trial shows by how much.
                if first is None or len(history) > 1 or count > 2 or promise < 100 * tolerance:
                    break
                H = _updated(H, point, first, step.multipliers)
                continue
            # A full step that fails shows the curvature that the model lacks.
            for sample in (first, found) if first and first is not found else (found,):
                H = _updated(H, point, sample, step.multipliers)
            history.append(point := found)
            gain = history[0].value(penalty) - point.value(penalty)
            behind = point.value(penalty) - math.log(self._effort.rival)
            if len(history) == history.maxlen and _HORIZON * gain < behind:
                self._effort.allowed = 0
            if len(history) == history.maxlen and gain < tolerance:
                break
        return point

    def _line_search(
        self, start: Sample, step: QuadraticStep, penalty: float, promise: float, tolerance: float
    ) -> tuple[Sample | None, Sample | None]:
        """Return the full step's sample and the first that gains enough; else the last and None."""
        length, first = 1.0, None
        for _ in range(_MOST_TRIALS):
            trial = self._sample(start.x + length * step.change)
            first = trial if length == 1 else first
            rise = trial.value(penalty) - start.value(penalty) if trial else math.inf
            if rise < -1e-3 * length * promise:
                return first, trial
            if self._effort.budget.expired or (trial and length * promise < 0.1 * tolerance):
                break
            vertex = length * promise / (2 * (rise + length * promise))
            length *= min(max(vertex, 0.15), 0.5) if trial else 0.25
        return trial, None

    def _mend(self, point: Sample | None) -> None:
        """Step from a near miss into the requirements, by the shortest steps that seem to do."""
        for _ in range(_MOST_MENDS):
            if point is not None and 0 < point.miss < _MENDABLE:
                aim = max(0.2 * point.miss, _AIM)
                step = best_step(point, 1e4 * _first_hessian(point), self._bounds, 1e6, aim)
                point = step and self._sample(point.x + step.change)


def _first_hessian(point: Sample) -> Array:
    """Return a model under which a step changes no piece by much more than a factor e."""
    heights = np.minimum(point.logs - np.where(point.hard, 0, point.top), 0)
    slopes = np.abs(point.gradients * np.exp(heights)[:, None]).max(axis=0)
    return np.diag(np.maximum(slopes, 1 / np.maximum(np.abs(point.x), 1)) ** 2)


def _updated(H: Array, old: Sample, new: Sample, multipliers: Array) -> Array:
    """Apply Powell's damped BFGS update to the Hessian of the Lagrangian.

    Pieces have no names, so each active one is matched to the likest piece of its goal.
    """
    step, active = new.x - old.x, np.flatnonzero(multipliers)
    differences = new.gradients - old.gradients[active, None]
    unlike = (differences**2 / np.diag(H)).sum(axis=2)
    unlike += (new.logs - (old.logs + old.gradients @ step)[active, None]) ** 2
    unlike[old.groups[active, None] != new.groups] = math.inf
    matched = differences[np.arange(len(active)), np.argmin(unlike, axis=1)]
    change = new.push - old.push + multipliers[active] * np.isfinite(unlike).any(axis=1) @ matched
    bent = H @ step
    model, seen = step @ bent, step @ change
    if not model > 0:
        return H
    if seen < 0.2 * model:
        change = bent + 0.8 * model / (model - seen) * (change - bent)
    return np.asarray(H + np.outer(change, change) / (step @ change) - np.outer(bent, bent) / model)
