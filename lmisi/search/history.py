"""The history of a search: every candidate is judged here, and the best are remembered."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmisi.budget import Budget, Step, logger
from lmisi.errors import Error, Infeasible, InputError
from lmisi.goals.objectives import NAMED
from lmisi.loops.closing import closed_loop
from lmisi.numerics import guarded
from lmisi.problems.problem import Candidate, Problem
from lmisi.systems.family import refuse_family
from lmisi.tuning.merit import evaluation_seconds
from lmisi.verify.bounds import LowerBound
from lmisi.verify.judge import Verdict, judge
from lmisi.verify.record import proven_bound

# A gap below these is not worth another step: for a smooth cost, and for any other.
_SMOOTH_GAP, _GAP = 1e-6, 2e-4
# A design may give up this share of its cost in all, for a lower order or gain.
NEAR = 1e-3
# Within this share of the lower bound, an expensive step cannot pay.
LITTLE = 1e-2
# Costs this close belong to the same local optimum.
_TIE = 2e-4
# A stability margin is ample above this share of the loop's typical frequency.
_AMPLE = 1e-3


class Judged(NamedTuple):
    """A stabilising controller of the right structure. It may still miss a requirement."""

    candidate: Candidate
    verdict: Verdict

    @property
    def cost(self) -> float:
        """The cost, or else what is known of it."""
        known = self.verdict.cost, self.verdict.rough_cost, self.verdict.bound, 0.0
        return next(each for each in known if each is not None)

    def beats(self, other: "Judged | None", by: float = 0.0) -> bool:
        """Whether this is better by a share `by`: in its miss of a requirement, or else in cost."""
        if other is None:
            return True
        miss, other_miss = self.verdict.shortfall, other.verdict.shortfall
        if miss or other_miss:
            return miss == 0 or miss < other_miss * (1 - by)
        return self.cost < other.cost - by * abs(other.cost)


class History:
    """What a search has found so far.

    best:      the best controller. It was first reached from the start named `winner`.
    convex:    the convex step with the lowest bound.
    contenders: those that meet the requirements at nearly the cost of the best.
    refusals:  why steps were skipped that could not take the problem, as for its size.
    solved:    whether a stage has found all that there is to find.
    restarts:  how many random starts have been tried, and `idle` how many since `best` improved.
    """

    def __init__(self, problem: Problem, budget: Budget) -> None:
        refuse_family(problem.family)
        self.problem, self.budget = problem, budget
        self.best: Judged | None = None
        self.convex: Judged | None = None
        self.winner, self.restarts, self.idle, self._descended = "", 0, 0, False
        self.contenders: list[Judged] = []
        self.solved = False
        self.steps: list[Step] = []
        self.errors: list[Error] = []
        self.refusals: list[InputError] = []

    def attempt(
        self, name: str, make: Callable[[], Candidate], *, optional: bool = True, worth: float = 0.0
    ) -> Judged | None:
        """Make a candidate, judge it and record the step. A failure is recorded, not raised.

        A step that refuses the problem is only skipped if it is `optional`. Its controller
        replaces the best if it gains more than the share `worth`.
        """
        self.budget.report(name)
        began, found = time.monotonic(), None
        try:
            with guarded(self.problem.plant.n):
                candidate = make()
                self.steps += [replace(s, name=f"{name} / {s.name}") for s in candidate.steps]
                found = Judged(candidate, judge(self.problem, candidate))
            outcome = _success(found.verdict)
            self.offer(found, worth)
        except InputError as error:
            if not optional:
                raise
            self.refusals.append(error)
            outcome = f"skipped: {error}".split(";")[0]
        except Error as error:
            self.errors.append(error)
            kind = "infeasible" if isinstance(error, Infeasible) else "failed"
            outcome = f"{kind}: {error}".split(";")[0]
        cost = None if found is None else found.verdict.cost
        self.steps.append(Step(name, outcome, time.monotonic() - began, cost))
        logger.info("%s: %s", name, outcome)
        return found

    def offer(self, found: Judged, worth: float = 0.0) -> None:
        """Remember a judged controller if it is the best of its kind."""
        convex = found.candidate.restriction is not None
        self._descended |= found.verdict.met and not convex
        if found.beats(self.best, worth):
            if found.beats(self.best, _TIE):
                self.winner, self.idle = found.candidate.origin, 0
            self.best = found
        if self.best is not None and not self.problem.plant.sparse:
            ceiling, known = self.best.cost * (1 + NEAR), (*self.contenders, found)
            self.contenders = [each for each in known if each.verdict.met and each.cost <= ceiling]
        if convex and found.verdict.met:
            bound, held = found.verdict.bound, self.convex and self.convex.verdict.bound
            if not self.convex or (bound is not None and (not held or bound < held * (1 - 1e-6))):
                self.convex = found

    @property
    def found(self) -> bool:
        """Whether some controller meets every requirement."""
        return self.best is not None and self.best.verdict.met

    @property
    def finished(self) -> bool:
        """Whether time is up, or no controller can be noticeably better than the best."""
        if self.budget.expired or self.best is None or not self.found:
            return self.budget.expired
        if self.solved:
            return True
        if self.problem.only_stability:
            return self._descended or self._has_ample_margin(self.best)
        gap = _SMOOTH_GAP if all(goal.smooth for goal in self.problem.objective) else _GAP
        return self.is_within(gap)

    def is_within(self, gap: float) -> bool:
        """Whether the best controller meets the requirements, this near the lower bound."""
        if self.best is None or not self.found or self.problem.only_stability:
            return False
        return self.best.cost <= self.floor * (1 + gap)

    def _has_ample_margin(self, found: Judged) -> bool:
        """A convex step may stabilise a plant barely, or leave a slow mode where it was."""
        plant = self.problem.plant
        A = closed_loop(plant, found.candidate.K).A
        margin, motion = (1 - found.cost, A - np.eye(len(A))) if plant.dt else (-found.cost, A)
        return bool(margin > _AMPLE * np.median(np.abs(np.linalg.eigvals(motion))))

    def affords(self, schur_forms: float) -> bool:
        """Whether the time left covers a step of this size that cannot be cut short."""
        each = evaluation_seconds(self.problem.plants, NAMED["h2"])
        return schur_forms * each < 0.5 * self.budget.remaining

    @property
    def floor(self) -> float:
        """The value of `lower_bound`, or 0."""
        return self.lower_bound.value if self.lower_bound else 0.0

    @cached_property
    def lower_bound(self) -> LowerBound | None:
        """The centralised lower bound on the cost, if there is time for it."""
        with suppress(Error):
            if self.affords(30 if self.problem.norm == "h2" else 300):
                return proven_bound(self.problem, self.budget.share(0.3), tight=False)
        return None


def _success(verdict: Verdict) -> str:
    figures = {"cost": verdict.cost, "cost about": verdict.rough_cost, "bound": verdict.bound}
    parts = [f"{name} {value:.7g}" for name, value in figures.items() if value is not None]
    return ", ".join([*parts, *(f"misses {margin}" for margin in verdict.missed)]) or "stable"
