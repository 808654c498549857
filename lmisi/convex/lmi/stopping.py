"""When an interior-point run should end, and which of its iterates to keep."""

import math
import time
from dataclasses import replace

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.convex.lmi.conic import (
    INFEASIBLE,
    LIKELY_INFEASIBLE,
    OUT_OF_TIME,
    Accuracy,
    Conic,
    Outcome,
)

# A dual ray with this relative residual leaves no solution of a norm below its inverse.
_CERTAIN, _LIKELY = 1e-10, 1e-6
_PATIENCE = 10
_NEARLY = 100


class Stop(Exception):
    """Ends a solver's run from inside a callback."""


class Monitor:
    """Watches the iterates of a homogeneous self-dual method.

    Residual tolerances say little about a strict inequality, and near the optimum they are
    seldom reached. So a point counts only once Cholesky factorisations accept it, and the run
    ends on its duality gap, on a certificate of infeasibility, on a stall, or on time.
    """

    def __init__(self, conic: Conic, accuracy: Accuracy, budget: Budget) -> None:
        self._conic, self._accuracy, self._budget = conic, accuracy, budget
        self._best = Outcome("no point")
        self._records = np.full(3, math.inf)
        self._iteration = self._idle = 0
        self._clock = time.monotonic()

    def observe(self, x: Array, dual_image: Array) -> None:
        """Take an iterate, with x[0] = 1 and Gᵀz for its dual z. Raise Stop if it is the last."""
        c, best = self._conic.c, self._best
        if not (np.isfinite(x).all() and np.isfinite(dual_image).all()):
            raise Stop("overflow")
        value, lower = float(c @ x), self._conic.lower_estimate(x, dual_image)
        if (value < best.value or not best.feasible) and self._conic.holds_at(x):
            path = (
                (*best.path, (best.value, best.x)) if best.feasible and best.x is not None else ()
            )
            best = Outcome("", x, True, value, best.gap, path=path)
        elif not best.feasible:
            best = Outcome("", x, False, value)
        if best.feasible:
            best = replace(best, gap=min(best.gap, abs(best.value - lower)))
        self._best = best
        ray = np.linalg.norm(dual_image[1:]) / -dual_image[0] if dual_image[0] < 0 else math.inf
        self._count_progress(np.array([best.gap, abs(value - lower), ray]))
        self._iteration += 1
        state = f"gap {best.gap / (abs(best.value) or 1):.0e}" if best.feasible else "no point yet"
        self._budget.report(f"convex step, iteration {self._iteration}: {state}")
        self._decide()

    def _count_progress(self, measures: Array) -> None:
        better = measures < 0.8 * self._records
        self._records[better] = measures[better]
        self._idle = 0 if better[: 1 if self._best.feasible else None].any() else self._idle + 1

    def _decide(self) -> None:
        best, allowed = self._best, self._accuracy.allowed(self._best.value)
        now = time.monotonic()
        seconds, self._clock = now - self._clock, now
        if best.gap <= allowed:
            raise Stop("optimal")
        if not best.feasible and self._records[2] <= _CERTAIN:
            raise Stop(INFEASIBLE)
        if self._idle >= (2 if best.gap <= _NEARLY * allowed else _PATIENCE):
            raise Stop("stalled")
        if self._budget.remaining <= seconds:
            raise Stop(OUT_OF_TIME)

    def outcome(self, status: str) -> Outcome:
        """Return the best point of a run that ended for this reason."""
        if not self._best.feasible and self._records[2] <= _LIKELY and status != OUT_OF_TIME:
            certain = self._records[2] <= _CERTAIN
            return Outcome(INFEASIBLE if certain else LIKELY_INFEASIBLE)
        return replace(self._best, status=status)
