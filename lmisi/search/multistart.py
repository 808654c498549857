"""Descent from many starts: a short run from each, and a long one from the best."""

import math
from dataclasses import replace

import numpy as np

from lmisi.arguments import Array
from lmisi.errors import Infeasible
from lmisi.goals import PoleGoal
from lmisi.linalg.system import System
from lmisi.problems.problem import Candidate
from lmisi.search.history import NEAR, History, Judged
from lmisi.structures.dynamic import Dynamic
from lmisi.structures.structure import Structure
from lmisi.tuning.descent import Descent
from lmisi.tuning.homotopy import Homotopy
from lmisi.tuning.quasi_newton import Effort

# A restart counts as progress if it gains this share of the cost, or of a requirement's miss.
_PROGRESS, _NEARER = 1e-3, 0.05
# Once two runs of SQP end this far apart, there are at least so many restarts.
_APART, _LEAST_RESTARTS = 0.02, 8
# So many unfinished runs go on, for so many evaluations each, within these nominal seconds.
_FINALISTS, _LONGER, _FINAL_SECONDS = 4, 500, 2.5
# They must be within this share of the best.
_PROMISING = 0.2
# Unless two of them agree to this share, another round begins, up to these nominal seconds.
_AGREEMENT, _MOST_ROUNDS, _ROUND_SECONDS = 3e-3, 3, 10
# Up to these nominal seconds for an evaluation, a smooth or a nonsmooth cost is refined to the end.
_QUICK_SMOOTH, _QUICK = 0.05, 2e-3
# The most restarts in all, and in a row without progress.
_MOST_RESTARTS, _PATIENCE = 60, 14
# A symmetric start is refined again so many times at most, and only within these nominal seconds.
_MOST_RUNS, _CHEAP = 4, 0.3
# The restarts take turns through these. Some COMPleib plants are stabilised by only one of them.
_HOMOTOPIES = (
    Homotopy(1),
    Homotopy(1, short=True),
    Homotopy(1e2),
    Homotopy(short=True),
    Homotopy(1e-4),
    Homotopy(1e2, short=True),
    Homotopy(1e-2),
    Homotopy(1e-2, short=True),
    Homotopy(1e-7),
    Homotopy(),
    Homotopy(1e4),
)


class MultiStart:
    """Tunes a structure, by default the problem's own, and enters the results in a history.

    `best` is its own best result, which the history may have bettered by other means. A result
    must gain the share `worth` to displace that. `label` is added to the names of the steps.
    """

    def __init__(
        self,
        history: History,
        seed: int,
        structure: Structure | None = None,
        label: str = "",
        worth: float = 0.0,
    ) -> None:
        self._history, self._label, self._worth = history, label, worth
        problem = history.problem
        self.descent = Descent(replace(problem, structure=structure or problem.structure), seed)
        self._merit, self._evaluations = self.descent.merit(), 0
        self.best: Judged | None = None
        self._x, self._draws = np.zeros(self.descent.parameters.size), 0
        self._bounded = self.descent.parameters.bounds is not None
        self._results: list[Judged] = []
        self._unfinished: list[tuple[Judged, Array]] = []
        self._refined: Judged | None = None

    def _allowed(self, evaluations: float, seconds: float) -> float:
        """Limit a number of evaluations to a nominal time, but leave enough to gain something."""
        return min(evaluations, max(seconds / self._merit.seconds, 60))

    def descend(
        self,
        origin: str,
        start: System | Array,
        homotopy: Homotopy | None = None,
        seconds: float = 15,
    ) -> Judged | None:
        """Descend for a while from a controller or a point, first to stability if need be."""
        allowed = self._allowed(400 if self._merit.requirements else 150, seconds)
        tolerance = 1e-4 if self._merit.smooth else 1e-3
        return self._run(f"descent from {origin}", origin, start, homotopy, tolerance, allowed)

    def refine(self, origin: str, start: System | Array, brief: bool = False) -> Judged | None:
        """Descend to the end. A `brief` run settles for less, where many designs are wanted."""
        smooth, seconds = self._merit.smooth, self._merit.seconds
        if smooth:
            tolerance = 1e-8 if seconds <= _QUICK_SMOOTH or self._bounded else 1e-5
        else:
            tolerance = 1e-5 if seconds <= _QUICK else 4e-5
        tolerance = 1e-3 if self._history.problem.only_stability else tolerance
        allowed = self._allowed(600 if smooth else 1500, seconds=40)
        if brief:
            tolerance, allowed = 30 * tolerance, allowed / 3
        found = self._run(f"refinement of {origin}", origin, start, None, tolerance, allowed)
        self._refined = None if brief else found
        return found

    def explore(self, origin: str, K: System) -> None:
        """Refine a start; if it is symmetric, until two runs agree, while that is cheap.

        A symmetric network has a saddle in its way, and a different optimum on each side of it.
        """
        sizes = np.sort(np.abs(K.D[K.D != 0]))
        # The gain of a convex step is symmetric only to the accuracy of its solver.
        twins = np.count_nonzero(np.diff(sizes) <= 1e-4 * sizes[1:])
        for _ in range(_MOST_RUNS if twins > 0.1 * len(sizes) else 1):
            before, found = self.best, self.refine(origin, K)
            cheap = self._evaluations * self._merit.seconds <= _CHEAP
            if found is None or not cheap or self._history.finished:
                return
            if before is not None and not (found.beats(before, 1e-6) or before.beats(found, 1e-6)):
                return

    def polish(self, early: bool = False) -> None:
        """Refine the best result so far: if `early`, a slow cost with kinks only briefly."""
        if self.best is None or self._history.problem.only_stability:
            return
        cheap = self._merit.seconds <= _QUICK and not self._bounded
        origin = self.best.candidate.origin
        if early and not (cheap or self._merit.smooth):
            self._run(f"further descent from {origin}", origin, self._x, None, 1e-3, _LONGER / 5)
        elif cheap or self.best is not self._refined:
            self.refine(origin, self._x)

    def _target(self) -> float:
        """Return a cost that ends a run: a dynamic design would give up the rest for its order."""
        problem = self._history.problem
        smooth = all(goal.smooth for goal in problem.objective)
        if smooth or not isinstance(problem.structure, Dynamic):
            return 0.0
        return self._history.floor * (1 + NEAR / 2)

    def stabilised(self, x: Array, homotopy: Homotopy) -> Array | None:
        """Return a stabilising point near x, or None."""
        effort = Effort(self._history.budget, self._allowed(1500, seconds=200))
        stable = self.descent.stabilise(x, homotopy, effort)
        self._evaluations += effort.spent
        return stable

    def _run(
        self,
        name: str,
        origin: str,
        start: System | Array,
        homotopy: Homotopy | None,
        tolerance: float,
        allowed: float,
    ) -> Judged | None:
        history, descent, reached = self._history, self.descent, []
        effort = Effort(history.budget, allowed, self._target())
        if self.best is not None and self.best.verdict.met and self.best.cost > 0:
            effort.rival = math.inf if history.problem.only_stability else self.best.cost

        def make() -> Candidate:
            first = descent.nearest(start) if isinstance(start, System) else start
            x = descent.improve(first, tolerance, effort) if homotopy is None else None
            if x is None:
                if (stable := self.stabilised(first, homotopy or Homotopy())) is None:
                    history.budget.check()
                    raise Infeasible("descent found no stabilising controller from here")
                x = descent.improve(stable, tolerance, effort)
                x = stable if x is None else x
            reached.append(x)
            return descent.candidate(x, origin)

        if history.budget.expired:
            return None
        try:
            found = history.attempt(name + self._label, make, worth=self._worth)
        except KeyboardInterrupt:  # What this run has gained so far must not be lost.
            if (latest := effort.latest) is not None:
                history.attempt(name, lambda: descent.candidate(latest, origin))
            raise
        self._evaluations += effort.spent + 2
        if found is not None:
            self._results.append(found)
            self._unfinished += [(found, reached[0])] * (effort.spent >= allowed)
        if found is not None and found.beats(self.best):
            if history.best is self.best:
                history.offer(found)
            self.best, self._x = found, reached[0]
        return found

    def restart(self, share: float = 1.0) -> None:
        """Descend from seeded random starts until they stop paying. `share` scales the effort.

        Short runs on a nonsmooth cost end far from their optima. So the best of them go on, and
        while those still disagree there is another round.
        """
        began = self._evaluations
        count = int(share * self._allowed(_FINALISTS * _LONGER, _FINAL_SECONDS) / _LONGER)
        for _ in range(_MOST_ROUNDS):
            if self._random_starts(share) or not self._history.found or count < 2:
                return
            finalists = [run for run in self._unfinished if self._is_near(run[0], _PROMISING)]
            for found, x in sorted(finalists, key=lambda run: run[0].cost)[:count]:
                if not self._history.finished:
                    origin = found.candidate.origin
                    self._run(f"further descent from {origin}", origin, x, None, 1e-4, _LONGER)
            self._unfinished = []
            near = {run.candidate.origin for run in self._results if self._is_near(run, _AGREEMENT)}
            spent = (self._evaluations - began) * self._merit.seconds
            if len(near) > 1 or not finalists or spent > share * _ROUND_SECONDS:
                return

    def _is_near(self, found: Judged, share: float) -> bool:
        return self.best is None or not self.best.beats(found, share)

    def _random_starts(self, share: float) -> bool:
        """Make short runs until they agree or stop paying. Return whether that settles it."""
        history, began, idle, ties = self._history, self._evaluations, 0, 0.0
        clock = history.budget.share(0.6)  # The winners need time for their long runs.
        # Under state feedback a smooth cost seldom has more than one local optimum, and SQP ends
        # close enough to each optimum to tell them apart.
        single = self._merit.smooth and history.problem.plant.is_state_feedback
        seconds = 10 if self._bounded else 5 if self._merit.smooth else 2
        agreeing = 2 if single or self._bounded else 5
        for count in range(math.ceil(_MOST_RESTARTS * share) if self._x.size else 0):
            allowed = self._allowed(3000, seconds) if history.found else self._allowed(6000, 120)
            spent = self._evaluations - began > allowed * share
            # Where the runs have shown several optima, the commonest need not be the best.
            several = self._bounded and not all(self._is_near(run, _APART) for run in self._results)
            agreed = ties >= agreeing and not (several and count < _LEAST_RESTARTS)
            if history.finished or (agreed and not self._misses_a_pole_goal()):
                return True
            patient = self._misses_a_pole_goal()
            if (
                (idle >= _PATIENCE * share and not patient)
                or spent
                or (history.found and clock.expired)
            ):
                break
            before, (x, homotopy) = self.best, self._draw(self._draws)
            self._draws += 1
            history.restarts, history.idle = history.restarts + 1, history.idle + 1
            found = self.descend(f"restart {self._draws}", x, homotopy)
            progress = (3 if self._bounded else 1) * _PROGRESS if history.found else _NEARER
            if found is not None and found.beats(before, progress):
                idle = ties = 0
            elif before is not None:
                idle += 1
                if (
                    found is not None
                    and homotopy is not None
                    and not before.beats(found, 2 * progress)
                ):
                    ties += 1 if history.found else 0.5 * self._bounded
        return self._merit.smooth or self._bounded

    def _misses_a_pole_goal(self) -> bool:
        """Goals on the poles have many local optima, so runs that agree above 1 settle nothing."""
        reached = self.best.verdict.reached if self.best and self._bounded else ()
        return any(isinstance(each.requirement, PoleGoal) and not each.met for each in reached)

    def _draw(self, count: int) -> tuple[Array, Homotopy | None]:
        """Return a start and its homotopy: afresh, or every fifth time near the best."""
        random = self.descent.random
        if self.best is not None and count % 5 == 4:
            return self.descent.inside(self._x * (1 + 0.5 * random.normal(size=self._x.size))), None
        homotopy = _HOMOTOPIES[(count - count // 5) % len(_HOMOTOPIES)]
        if self._bounded and self.best is not None:  # Full homotopies would agree by themselves.
            homotopy = homotopy._replace(short=True)
        low, high = (-1.5, 1) if homotopy.short or count > 10 else (-2.5, 0)
        return self.descent.parameters.random(10 ** random.uniform(low, high), random), homotopy
