"""The record of a search: every candidate is judged here, and the best are remembered."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmisi.budget import Budget, Step, logger
from lmisi.errors import Error, Infeasible, InputError
from lmisi.loops.closing import closed_loop
from lmisi.numerics import guarded
from lmisi.problems.problem import Candidate, Problem
from lmisi.tuning.merit import evaluation_seconds
from lmisi.verify import bounds
from lmisi.verify.judge import Verdict, judge

# A gap below this is not worth another step.
_NEGLIGIBLE = {"h2": 1e-6, "hinf": 2e-4}
# Costs this close belong to the same local optimum.
_TIE = 2e-4
# A stability margin is comfortable above this share of the loop's typical speed.
_COMFORT = 1e-3


@dataclass(frozen=True, eq=False)
class Entry:
    """A stabilising controller that obeys the pattern. It may still miss a requirement."""

    candidate: Candidate
    verdict: Verdict

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: first by the miss of a requirement, then by cost."""
        cost = self.verdict.cost if self.verdict.cost is not None else self.verdict.bound
        return self.verdict.shortfall, cost or 0.0

    def beats(self, other: "Entry | None", by: float = 0.0) -> bool:
        """Whether this one is better, by more than the relative amount `by`."""
        if other is None:
            return True
        (miss, cost), (other_miss, other_cost) = self.rank, other.rank
        if miss or other_miss:
            return miss == 0 or miss < other_miss * (1 - by)
        return cost < other_cost - by * abs(other_cost)


class Ledger:
    """`best` is the best entry so far, and `convex` the convex step with the lowest bound.

    `winner` names the first start that reached the optimum where `best` lies.
    """

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget = problem, budget
        self.best: Entry | None = None
        self.convex: Entry | None = None
        self.winner = ""
        self._descended = False
        self.steps: list[Step] = []
        self.errors: list[Error] = []

    def attempt(
        self, name: str, make: Callable[[], Candidate], *, optional: bool = True, worth: float = 0.0
    ) -> Entry | None:
        """Make a candidate, judge it and record the step. A failure is recorded, not raised.

        A step that refuses the problem is only skipped if it is `optional`. Its controller
        replaces the best if it gains more than the relative amount `worth`.
        """
        if self.budget.expired:
            return None
        self.budget.report(name)
        began, entry = time.monotonic(), None
        try:
            with guarded(self.problem.plant.n):
                candidate = make()
                self.steps += [replace(s, name=f"{name} / {s.name}") for s in candidate.steps]
                entry = Entry(candidate, judge(self.problem, candidate))
            outcome = _outcome(entry)
            self.offer(entry, worth)
        except Error as error:
            if isinstance(error, InputError) and not optional:
                raise
            if not isinstance(error, InputError):
                self.errors.append(error)
            outcome = _failure(error)
        cost = None if entry is None else entry.verdict.cost
        self.steps.append(Step(name, outcome, time.monotonic() - began, cost))
        logger.info("%s: %s", name, outcome)
        return entry

    def offer(self, entry: Entry, worth: float = 0.0) -> None:
        """Remember a judged entry if it is the best of its kind."""
        self._descended |= entry.candidate.restriction is None and entry.verdict.met
        if entry.beats(self.best, worth):
            if self.best is None or entry.beats(self.best, _TIE):
                self.winner = entry.candidate.origin
            self.best = entry
        if entry.candidate.restriction is not None and entry.verdict.met:
            held = math.inf if self.convex is None else self.convex.verdict.bound
            bound = entry.verdict.bound
            if self.convex is None or (
                bound is not None and (held is None or bound < held * (1 - 1e-6))
            ):
                self.convex = entry

    @contextmanager
    def within(self, share: float) -> Iterator[None]:
        """Give the steps inside only a share of the time that is left."""
        whole, self.budget = self.budget, self.budget.share(share)
        try:
            yield
        finally:
            self.budget = whole

    def skip(self, name: str, reason: str) -> None:
        self.steps.append(Step(name, f"skipped: {reason}", 0.0))

    @property
    def found(self) -> bool:
        """Whether some controller meets every requirement."""
        return self.best is not None and self.best.verdict.met

    @property
    def done(self) -> bool:
        """Whether time is up, or no controller can be noticeably better than the best."""
        if self.budget.expired:
            return True
        if self.best is None or not self.found:
            return False
        if self.problem.plant.sparse:
            return True
        if self.problem.objective == "stabilize":
            return self._descended or self._is_comfortable(self.best)
        return self.best.rank[1] <= self._floor * (1 + _NEGLIGIBLE[self.problem.objective])

    def _is_comfortable(self, entry: Entry) -> bool:
        """A convex step may stabilise a plant barely, or leave a slow mode where it was."""
        plant, extent = self.problem.plant, entry.rank[1]
        A = closed_loop(plant, entry.candidate.K).A
        margin, motion = (1 - extent, A - np.eye(len(A))) if plant.discrete else (-extent, A)
        return bool(margin > _COMFORT * np.median(np.abs(np.linalg.eigvals(motion))))

    def affords(self, evaluations: float) -> bool:
        """Whether the time left covers a step that cannot be cut short, sized in Schur forms."""
        each = evaluation_seconds(self.problem.plant.n, "h2") * len(self.problem.plants)
        return evaluations * each < 0.5 * self.budget.remaining

    @cached_property
    def _floor(self) -> float:
        if not self.affords(30 if self.problem.objective == "h2" else 300):
            return 0.0
        try:
            floor = bounds.lower_bound(self.problem, self.budget.share(0.3), tight=False)
        except Error:
            return 0.0
        return 0.0 if floor is None else floor.value


def _outcome(entry: Entry) -> str:
    verdict = entry.verdict
    figures = {"cost": verdict.cost, "bound": verdict.bound}
    parts = [f"{name} {value:.7g}" for name, value in figures.items() if value is not None]
    parts += [f"misses {margin}" for margin in verdict.margins if not margin.met]
    return ", ".join(parts) or "stable"


def _failure(error: Exception) -> str:
    kind = "infeasible" if isinstance(error, Infeasible) else "failed"
    return f"{'skipped' if isinstance(error, InputError) else kind}: {str(error).split(';')[0]}"
