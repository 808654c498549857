"""The checks that every controller passes before a user sees it.

They use the plant and the controller, and nothing that a solver said of them.
"""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from lmisi.errors import SolverFailure
from lmisi.linalg.system import System
from lmisi.loops.closing import loop_cost, stable_loop
from lmisi.problems.problem import Candidate, Problem
from lmisi.verify.margins import Margin, measure
from lmisi.verify.obedience import check_obedience

BOUND_TOLERANCE = 1e-4

_MEASURED: WeakKeyDictionary[System, dict[Any, tuple[float, tuple[Margin, ...]]]] = (
    WeakKeyDictionary()
)


class Rejected(SolverFailure):
    """A candidate failed verification."""


@dataclass(frozen=True)
class Verdict:
    """What was verified of a controller that obeys the pattern and stabilises every plant.

    `cost` is None only for a sparse plant. `bound` is None where no claim held.
    """

    cost: float | None
    bound: float | None
    margins: tuple[Margin, ...] = ()

    @property
    def met(self) -> bool:
        """Whether every requirement holds."""
        return all(margin.met for margin in self.margins)

    @property
    def shortfall(self) -> float:
        """The largest relative miss of a requirement; 0 if all are met."""
        return max((-margin.slack for margin in self.margins if not margin.met), default=0.0)


def judge(problem: Problem, candidate: Candidate) -> Verdict:
    """Verify a candidate, or raise SolverFailure. An unmet requirement shows in the verdict."""
    K = candidate.K
    parts = (K.A, K.B, K.C, K.D) if isinstance(K, System) else (K.data if sp.issparse(K) else K,)
    if not all(np.isfinite(part).all() for part in parts):
        raise Rejected("the controller has NaN or infinite entries")
    if fault := check_obedience(problem, K):
        raise Rejected(fault)
    if problem.plant.sparse:
        from lmisi.verify.sparse_certificate import certify

        return Verdict(None, certify(problem, candidate))
    # A back end may have asked about the same controller already, and a large loop takes seconds.
    known = _MEASURED.setdefault(K, {}) if isinstance(K, System) else {}
    question = problem.plants, problem.objective, problem.requirements
    if question not in known:
        known[question] = _measured(problem, K)
    cost, margins = known[question]
    return Verdict(cost, _verified_bound(cost, candidate.bound), margins)


def _measured(problem: Problem, K: Any) -> tuple[float, tuple[Margin, ...]]:
    loops = []
    for plant in problem.plants:
        loop = stable_loop(plant, K)
        if loop is None:
            raise Rejected("the closed loop is not stable")
        loops.append(loop)
    costs = [loop_cost(loop, problem.objective) for loop in loops]
    if not np.isfinite(costs).all():
        raise Rejected("the closed loop's cost is infinite")
    return max(costs), tuple(measure(each, loops, K) for each in problem.requirements)


def _verified_bound(cost: float, claim: float | None) -> float | None:
    if claim is None or not cost <= claim * (1 + BOUND_TOLERANCE):
        return None
    return max(float(claim), cost)
