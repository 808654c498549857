"""Descent from many starts: a short run from each, and a long one from the best."""

import math
from dataclasses import replace

import numpy as np

from lmisi.arguments import Array
from lmisi.errors import Infeasible
from lmisi.linalg.system import System
from lmisi.problems.problem import Candidate
from lmisi.search.history import History, Judged
from lmisi.structures.structure import Structure
from lmisi.tuning.descent import Descent
from lmisi.tuning.homotopy import Homotopy
from lmisi.tuning.quasi_newton import Effort

# A restart counts as progress if it gains this share of the cost.
_PROGRESS = 1e-3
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
        self._x = np.zeros(self.descent.parameters.size)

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
        smooth, quick = self._merit.smooth, self._merit.seconds <= 0.05
        tolerance = 1e-8 if smooth and quick else 1e-5
        tolerance = 1e-3 if self._history.problem.only_stability else tolerance
        allowed = self._allowed(600 if smooth else 1500, seconds=40)
        if brief:
            tolerance, allowed = 30 * tolerance, allowed / 3
        return self._run(f"refinement of {origin}", origin, start, None, tolerance, allowed)

    def explore(self, origin: str, K: System) -> None:
        """Refine a start; if it is symmetric, until two runs agree, while that is cheap.

        A symmetric network has a saddle in its way, and a different optimum on each side of it.
        """
        sizes = np.sort(np.abs(K.D[K.D != 0]))
        twins = np.count_nonzero(np.diff(sizes) <= 1e-6 * sizes[1:])
        for _ in range(_MOST_RUNS if twins > 0.1 * len(sizes) else 1):
            before, found = self.best, self.refine(origin, K)
            cheap = self._evaluations * self._merit.seconds <= _CHEAP
            if found is None or not cheap or self._history.finished:
                return
            if before is not None and not (found.beats(before, 1e-6) or before.beats(found, 1e-6)):
                return

    def polish(self) -> None:
        """Refine the best result so far."""
        if self.best is not None and not self._history.problem.only_stability:
            self.refine(self.best.candidate.origin, self._x)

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
        effort = Effort(history.budget, allowed)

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
        if found is not None and found.beats(self.best):
            if history.best is self.best:
                history.offer(found)
            self.best, self._x = found, reached[0]
        return found

    def restart(self, share: float = 1.0) -> None:
        """Descend from seeded random starts until they stop paying. `share` scales the effort."""
        history, began, idle, ties = self._history, self._evaluations, 0, 0
        clock = history.budget.share(0.75)  # The winner needs time for its long run.
        # Under state feedback a smooth cost seldom has more than one local optimum.
        agreeing = 2 if self._merit.smooth and history.problem.plant.is_state_feedback else 5
        for count in range(math.ceil(_MOST_RESTARTS * share) if self._x.size else 0):
            allowed = self._allowed(3000, 5) if history.found else self._allowed(6000, 120)
            spent = self._evaluations - began > allowed * share
            stale = idle >= _PATIENCE * share or ties >= agreeing
            if history.finished or stale or spent or (history.found and clock.expired):
                return
            before, (x, homotopy) = self.best, self._draw(count)
            history.restarts, history.idle = history.restarts + 1, history.idle + 1
            found = self.descend(f"restart {count + 1}", x, homotopy)
            if found is not None and found.beats(before, _PROGRESS if history.found else 0.05):
                idle = ties = 0
            elif before is not None:
                idle += 1
                fresh = homotopy is not None and history.found
                ties += fresh and found is not None and not before.beats(found, 2 * _PROGRESS)

    def _draw(self, count: int) -> tuple[Array, Homotopy | None]:
        """Return a start and its homotopy: afresh, or every fifth time near the best."""
        random = self.descent.random
        if self.best is not None and count % 5 == 4:
            return self.descent.inside(self._x * (1 + 0.5 * random.normal(size=self._x.size))), None
        homotopy = _HOMOTOPIES[(count - count // 5) % len(_HOMOTOPIES)]
        low, high = (-1.5, 1) if homotopy.short or count > 10 else (-2.5, 0)
        return self.descent.parameters.random(10 ** random.uniform(low, high), random), homotopy
