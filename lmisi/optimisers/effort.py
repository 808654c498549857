"""The limits on one run of an optimiser, and its progress."""

import math
from dataclasses import dataclass

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.optimisers.minimax import Terms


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
