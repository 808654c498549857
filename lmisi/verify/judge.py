"""The checks that every controller passes before a user sees it.

They use the plant and the controller, and nothing that a solver said of them.
"""

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from lmisi.errors import SolverFailure
from lmisi.goals import Goal, Margin
from lmisi.goals.sampled import in_continuous_time
from lmisi.linalg.system import System
from lmisi.loops.loop import VerifiedLoop
from lmisi.loops.verified import verified_loop
from lmisi.problems.problem import Candidate, Problem
from lmisi.structures.locality import Locality
from lmisi.verify.locality import local_cost
from lmisi.verify.sparse.verdict import measure_sparse

# A claimed bound is kept if the true cost exceeds it by no more than this fraction.
BOUND_TOLERANCE = 1e-4


class Rejected(SolverFailure):
    """A candidate failed verification."""


@dataclass(frozen=True)
class Verdict:
    """What was verified of a controller that has the structure and stabilises every plant.

    `margins` belong to the requirements, and `reached` to the goals of the objective. `cost` is
    None only for a sparse plant without `locality`. Its `rough_cost` comes from a few probes and
    serves to compare candidates. Its `evidence` says how stability was shown. `bound` is None where
    no claim held.
    """

    cost: float | None
    bound: float | None
    margins: tuple[Margin, ...] = ()
    reached: tuple[Margin, ...] = ()
    rough_cost: float | None = None
    evidence: str = ""

    @property
    def missed(self) -> list[Margin]:
        """The requirements that do not hold."""
        return [margin for margin in self.margins if not margin.met]

    @property
    def met(self) -> bool:
        return not self.missed

    @property
    def shortfall(self) -> float:
        """The largest relative miss of a requirement; 0 if all are met."""
        return max((-margin.slack for margin in self.missed), default=0.0)


# A convex step may have asked about a controller already, and a large loop takes seconds.
_MEASURED: WeakKeyDictionary[System, dict[Any, Verdict]] = WeakKeyDictionary()


def judge(problem: Problem, candidate: Candidate) -> Verdict:
    """Verify a candidate, or raise SolverFailure. An unmet requirement shows in the verdict."""
    K = candidate.K
    parts = (part.data if sp.issparse(part) else part for part in (K.A, K.B, K.C, K.D))
    if not all(np.isfinite(part).all() for part in parts):
        raise Rejected("the controller has NaN or infinite entries")
    if fault := problem.structure.fixed_at(candidate.values).violation(K):
        raise Rejected(fault)
    if isinstance(problem.structure, Locality):
        exact = local_cost(problem.plant, K, problem.structure)
        return Verdict(exact, exact, reached=(Margin(problem.objective[0], exact),))
    if problem.plant.sparse:
        return Verdict(None, **measure_sparse(problem, candidate)._asdict())
    known = _MEASURED.setdefault(K, {})
    question = problem.plants, problem.objective, problem.requirements, problem.sampled
    if question not in known:
        if (loops := stable_loops(problem, K)) is None:
            raise Rejected("the closed loop is not stable")
        known[question] = measure(problem, loops)
    cost, claim = known[question].cost, candidate.bound
    if cost is None or not np.isfinite(cost):
        raise Rejected("the closed loop's cost is infinite")
    if any(plant.dead_time for plant in problem.plants):
        claim = None  # It was made of an approximation.
    holds = claim is not None and cost <= claim * (1 + BOUND_TOLERANCE)
    return replace(known[question], bound=max(float(claim or 0), cost) if holds else None)


def stable_loops(problem: Problem, K: System) -> list[VerifiedLoop] | None:
    """Return the loop on every plant, or None unless all are internally stable."""
    K = problem.structure.with_delays(K)
    loops = [loop for plant in problem.plants if (loop := verified_loop(plant, K))]
    return loops if len(loops) == len(problem.plants) else None


def measure(problem: Problem, loops: list[VerifiedLoop]) -> Verdict:
    """Measure the objective and the requirements on stable loops."""

    def margin(goal: Goal) -> Margin:
        measured = in_continuous_time(goal) if problem.sampled else goal
        return replace(measured.margin(loops), requirement=goal)

    reached = tuple(map(margin, problem.objective))
    cost = float(np.max([each.requirement.ratio(each.value) for each in reached]))
    return Verdict(cost, None, tuple(map(margin, problem.requirements)), reached)
