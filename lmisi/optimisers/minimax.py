"""The minimax problem: make the largest of some terms least, while others stay below zero."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget

# Maps a gradient to a step: a first guess at the inverse Hessian, up to a factor.
Preconditioner = Callable[[Array], Array]

# The weights of a miss, in turn while one remains. The first lies above the usual multipliers.
PENALTIES = (10.0, 3e2, 1e4)


class Terms(NamedTuple):
    """The values of smooth functions at x, on a logarithmic scale.

    required:        which must be at most 0. The largest of the others is the log of the cost.
    groups:          terms with different numbers here are never the same function.
    gradient:        maps one weight for each term to the gradient of their weighted sum.
    preconditioner:  returns one for a sum with such weights.
    barrier:         a part of each term of the cost, which falls as the power rises.
    """

    x: Array
    values: Array
    required: Array
    groups: Array
    gradient: Callable[[Array], Array]
    preconditioner: Callable[[Array], Preconditioner]
    barrier: float = 0.0

    @property
    def top(self) -> float:
        """The logarithm of the cost."""
        return float(self.values[~self.required].max())

    @property
    def miss(self) -> float:
        """By how much the worst requirement is missed, or 0."""
        return float(self.values[self.required].max(initial=0))

    @property
    def heights(self) -> Array:
        """Each value less the level at which it is active."""
        return np.asarray(self.values - np.where(self.required, 0, self.top))

    def penalised(self, penalty: float) -> float:
        """Return the exact penalty function (Nocedal and Wright, section 17.2)."""
        return self.top + penalty * self.miss


class Minimax(Protocol):
    """Maps x to its terms, or to None where the cost is infinite.

    By default the terms hold the true maximum: a curve gives one for each of its local peaks.
    Under a finite `power` they need only serve a soft maximum of that power. A `sampled` problem
    then gives fixed samples of its curves, which it chose at the last default calls, and may merge
    terms into their own soft maximum. A `smooth` problem has one term, and that has no kinks.
    """

    bounds: Any  # The least and the greatest x, which may be infinite.
    sampled: bool
    smooth: bool

    def __call__(self, x: Array, power: float = math.inf) -> Terms | None: ...


@dataclass
class Effort:
    """The clock, and a count of evaluations that makes a run repeatable.

    allowed:    the most evaluations, of which `spent` have been made.
    target:     a cost at or below this ends the run.
    incumbent:  the best cost of other runs. A run may end once it is too slow to reach that.
    latest:     the best point so far, for a caller that is interrupted.
    """

    budget: Budget
    allowed: float
    target: float = 0.0
    incumbent: float = math.inf
    spent: int = 0
    latest: Array | None = None

    @property
    def over(self) -> bool:
        return self.spent >= self.allowed or self.budget.expired

    def record(self, best: Terms, found: Terms) -> Terms:
        """Return the better of two points, by their miss and then by their cost, and note it."""
        best = min(best, found, key=lambda terms: (terms.miss, terms.top))
        self.latest, cost = best.x, np.exp(best.top)
        if cost <= self.target and not best.miss:
            self.allowed = 0
        self.budget.report(f"descent: cost {cost:.7g}")
        return best
