"""The checks that every controller passes before a user sees it.

They use the plant and the controller, and nothing that a solver said of them.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lmisi.analysis.loop import loop_cost, stable_loop
from lmisi.analysis.lyapunov import LyapunovSolver
from lmisi.analysis.margins import Margin, measure
from lmisi.analysis.norms import stable_h2
from lmisi.analysis.obedience import check_obedience
from lmisi.errors import SolverFailure
from lmisi.systems.problem import Candidate, Problem
from lmisi.systems.scaling import balanced
from lmisi.systems.system import System

BOUND_TOLERANCE = 1e-4
_H2_ACCURACY = 1e-4
# A cost this small against the terms that cancel in it can be known only absolutely.
_H2_ZERO = 1e-6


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
    """Verify a candidate, or raise Rejected. An unmet requirement shows in the verdict."""
    K = candidate.K
    parts = (K.A, K.B, K.C, K.D) if isinstance(K, System) else (K.data if sp.issparse(K) else K,)
    if not all(np.isfinite(part).all() for part in parts):
        raise Rejected("the controller has NaN or infinite entries")
    if fault := check_obedience(problem, K):
        raise Rejected(fault)
    if problem.plant.sparse:
        from lmisi.analysis.sparse_certificate import certify

        return Verdict(None, certify(problem, candidate))
    loops = []
    for plant in problem.plants:
        loop = stable_loop(plant, K)
        if loop is None:
            raise Rejected("the closed loop is not stable")
        loops.append(loop)
    cost = max(_trusted_cost(loop, problem.objective) for loop in loops)
    margins = tuple(measure(requirement, loops, K) for requirement in problem.requirements)
    return Verdict(cost, _verified_bound(cost, candidate.bound), margins)


def _trusted_cost(loop: System, objective: str) -> float:
    if objective == "h2":
        cost, error = stable_h2(loop)
        if not (error <= _H2_ACCURACY * cost or cost + error <= _H2_ZERO * _uncancelled(loop)):
            raise Rejected("the closed loop is too ill-conditioned for its cost to be trusted")
    else:
        cost = loop_cost(loop, objective)
    if not math.isfinite(cost):
        raise Rejected("the closed loop's cost is infinite")
    return cost


def _uncancelled(loop: System) -> float:
    """The H2 norm that the loop would have if the states' contributions to z never cancelled."""
    loop = balanced(loop)
    gramian = LyapunovSolver(loop.A, loop.discrete).solve(loop.B @ loop.B.T)
    # A mode near the boundary must not inflate what counts as zero.
    rate = 1.0 if loop.discrete else np.linalg.norm(loop.A)
    energy = min(abs(np.trace(gramian)), 1e5 * np.sum(loop.B**2) / rate)
    return float(np.linalg.norm(loop.C) * np.sqrt(energy))


def _verified_bound(cost: float, claim: float | None) -> float | None:
    if claim is None or not cost <= claim * (1 + BOUND_TOLERANCE):
        return None
    return max(float(claim), cost)
