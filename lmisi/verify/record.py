"""A verified result as plain data, for the layers that store, draw and present it."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from lmisi.arguments import frozen
from lmisi.budget import Budget, logger
from lmisi.centralised.riccati import LARGE
from lmisi.errors import Error, InputError
from lmisi.goals.objectives import name_of
from lmisi.goals.sampled import in_continuous_time
from lmisi.linalg.system import System
from lmisi.numerics import guarded
from lmisi.patterns import Pattern
from lmisi.problems.problem import Candidate, Problem
from lmisi.systems.plant import is_exact
from lmisi.verify import bounds
from lmisi.verify.evaluation import check_order, evaluate
from lmisi.verify.judge import Verdict
from lmisi.verify.sparse.estimate import Estimate, estimate
from lmisi.verify.sparse.lyapunov import sparse_lyapunov

# The H∞ norm takes several eigendecompositions of twice this size, which is about half a minute.
_MOST_HINF_STATES = 1000


def proven_bound(problem: Problem, budget: Budget, tight: bool = True) -> bounds.LowerBound | None:
    """Return the best lower bound on the cost: the largest over the norms in the objective."""
    found = (bounds.lower_bound(problem.as_norm([g]), budget, tight) for g in problem.norm_goals())
    return max(filter(None, found), key=lambda bound: bound.value, default=None)


@dataclass(frozen=True, eq=False)
class Record:
    """All that a Design is made of. Everything else is derived from it.

    `candidate` holds the final controller, with the claims of the convex step that still hold
    for it, and every step tried. `verdict` is the judge's word on that candidate.
    `convex_controller` is the controller of a dynamic design's convex step.
    `known_floor` is a lower bound that the search has proven, and `allowance` the seconds that
    the time limit leaves a report to look for a better one.
    """

    problem: Problem
    candidate: Candidate
    verdict: Verdict
    method: str
    convex_controller: System | None = None
    known_floor: bounds.LowerBound | None = None
    allowance: float = math.inf

    @property
    def objective_text(self) -> str:
        goals = self.problem.objective
        return name_of(goals) or ", ".join(map(str, goals))

    @property
    def patterns(self) -> tuple[Pattern, Pattern | None, Pattern | None]:
        """S, and the T and R of the convex step if there was one."""
        used = self.candidate.restriction
        return (self.problem.S, None, None) if used is None else (self.problem.S, used.T, used.R)

    @property
    def _is_sparse_locality(self) -> bool:
        """Of the designs for a sparse plant, only these have an exact cost without dense work."""
        return self.problem.plant.sparse and self.verdict.cost is not None

    @cached_property
    def cost(self) -> float:
        if self.verdict.cost is not None:
            return self.verdict.cost
        goals, states = self.problem.objective, self.problem.plant.n
        if self.problem.norm == "hinf" and states > _MOST_HINF_STATES:
            raise InputError(
                f"the plant has {states} states, past the limit of {_MOST_HINF_STATES} for the "
                "exact H∞ cost of a sparse design; `bound` is a proven upper bound on it"
            )
        goals = tuple(map(in_continuous_time, goals)) if self.problem.sampled else goals
        return evaluate(list(self.problem.plants), self.candidate.K, goals)

    @cached_property
    def floor(self) -> bounds.LowerBound | None:
        """The proven lower bound on the cost, with its reason."""
        return self._floor_within(Budget())

    @cached_property
    def in_time(self) -> "Record":
        """The same record, with the best lower bound that the allowance gives."""
        if self.allowance == math.inf or self.verdict.cost is None or "floor" in vars(self):
            return self
        copy = replace(self)
        vars(copy)["floor"] = self._floor_within(Budget(self.allowance))
        return copy

    def _floor_within(self, budget: Budget) -> bounds.LowerBound | None:
        problem = self.problem
        if problem.only_stability or problem.sampled or not all(map(is_exact, problem.plants)):
            return None
        if self._is_sparse_locality and problem.plant.n > LARGE:
            return None  # A report of this design would otherwise start dense work unasked.
        check_order("the plant", self.problem.plant.n)
        with guarded(self.problem.plant.n):
            floor = proven_bound(self.problem, budget)
        if self.known_floor and (floor is None or floor.value < self.known_floor.value):
            floor = self.known_floor
        if floor is not None and floor.value > self.cost * (1 + 1e-5):
            logger.warning("dropped the lower bound %g: the verified cost is lower", floor.value)
            return None
        return floor

    @property
    def lower_bound(self) -> float | None:
        return None if self.floor is None else min(float(self.floor.value), self.cost)

    @property
    def gap(self) -> float | None:
        return self.cost / self.lower_bound - 1 if self.lower_bound else None

    @cached_property
    def estimate(self) -> Estimate | None:
        """The H2 cost and the gap of a sparse design, from probes. An exact cost is repeated."""
        if self._is_sparse_locality:
            return Estimate(self.cost, 0.0)
        if self.verdict.rough_cost is None:
            return None
        with guarded(self.problem.plant.n):
            found = estimate(self.problem.plants, self.candidate.K)
        unit = math.sqrt(self.problem.plant.dt) if self.problem.sampled else 1
        return replace(found, cost=found.cost / unit, cost_error=found.cost_error / unit)

    @cached_property
    def lyapunov(self) -> Any:
        """A P for which xᵀPx decreases. That of a refined sparse gain is found only now."""
        problem, known = self.problem, self.candidate.lyapunov
        if any(plant.dead_time for plant in problem.plants):
            return None  # It would prove only the approximation stable.
        if known is not None or self.verdict.cost is not None or problem.structure.dynamic:
            return known
        with guarded(problem.plant.n):
            found = sparse_lyapunov(problem.plants, self.candidate.K.D)
        return None if found is None else frozen(found)

    def figures(self) -> dict[str, Any]:
        """Return the costs and the size, as a study's rows and the command line give them."""
        costs = {"cost": self.verdict.cost, "bound": self.verdict.bound}
        costs |= {"lower_bound": None, "gap": None}
        if self.verdict.cost is not None:  # Otherwise they would take dense work.
            with suppress(Error):  # A verified design stands without its lower bound.
                costs |= {"lower_bound": self.in_time.lower_bound, "gap": self.in_time.gap}
        if self.estimate is not None:
            costs |= {f"estimate_{name}": x for name, x in vars(self.estimate).items()}
        values: dict[str, Any] = {name: x if x is None else float(x) for name, x in costs.items()}
        values["links"] = self.problem.S.nnz
        if self.problem.structure.dynamic:
            values["states"] = self.candidate.K.order
        return values
