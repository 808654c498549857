"""Descent from many starts: a short race for each, and a long run for the winner."""

import math
from typing import Any

import numpy as np

from lmisi.arguments import Array
from lmisi.design.ledger import Entry, Ledger
from lmisi.errors import Infeasible
from lmisi.problems.problem import Candidate, Problem
from lmisi.tuning.search import Route, Search

# A restart counts as progress if it gains this share of the cost.
_PROGRESS = 1e-3
# The most restarts in all, and in a row without progress.
_MOST_RESTARTS, _PATIENCE = 60, 14
# One start is refined again so many times at most, and only within so many nominal seconds.
_MOST_RUNS, _CHEAP = 4, 0.3
_ROUTES = (
    Route(1), Route(1, hasty=True), Route(1e2), Route(None, hasty=True), Route(1e-4),
    Route(1e2, hasty=True), Route(1e-2), Route(1e-2, hasty=True), Route(1e-7), Route(None),
    Route(1e4),
)  # fmt: skip


class Tuner:
    """Tunes a static gain, and enters the results in a ledger.

    `best` and `gain` are its own best result, which the ledger may have bettered by other means.
    Effort is in nominal seconds, never in real ones, so that a seed fixes the result.
    """

    # A suffix for the steps' names, and the gain that a result needs to displace the ledger's best.
    _label, _worth = "", 0.0

    def __init__(self, ledger: Ledger, seed: int, problem: Problem | None = None) -> None:
        self._ledger, problem = ledger, problem or ledger.problem
        self.search = Search(problem, seed)
        self.best: Entry | None = None
        self.gain = np.zeros(problem.S.shape)
        self._rough = problem.objective == "hinf" or len(problem.plants) > 1
        self._rough |= bool(problem.requirements)
        self._convex_like = problem.plant.is_state_feedback and not self._rough
        self._goal = problem.objective

    def _seconds(self, evaluations: float, most: float, least: float = 0.0) -> float:
        return min(
            max(evaluations * self.search.seconds, least), max(most, 60 * self.search.seconds)
        )

    def race(
        self, origin: str, gain: Array, route: Route | None = None, most: float = 15
    ) -> Entry | None:
        """Descend for a while from a start, by way of `route`, or to stability if need be."""
        seconds = self._seconds(400 if self._ledger.problem.requirements else 150, most)
        return self._run(
            f"descent from {origin}", origin, gain, route, 1e-3 if self._rough else 1e-4, seconds
        )

    def refine(self, origin: str, gain: Array, brief: bool = False) -> Entry | None:
        """Descend to the end; `brief` settles for less, where many designs are wanted."""
        tolerance = 1e-3 if self._goal == "stabilize" else 1e-5 if self._rough else 1e-8
        if self.search.seconds > 0.05:
            tolerance = max(tolerance, 1e-5)
        seconds = self._seconds(1500 if self._rough else 600, most=40)
        if brief:
            tolerance, seconds = 30 * tolerance, seconds / 3
        return self._run(f"refinement of {origin}", origin, gain, None, tolerance, seconds)

    def explore(self, origin: str, gain: Array) -> None:
        """Refine a start; if it is symmetric, until two runs agree, while that is cheap.

        A symmetric network has a saddle in its way, and a different optimum on each side of it.
        """
        sizes = np.sort(np.abs(gain[gain != 0]))
        twins = np.count_nonzero(np.diff(sizes) <= 1e-6 * sizes[1:])
        for _ in range(_MOST_RUNS if twins > 0.1 * len(sizes) else 1):
            before, entry = self.best, self.refine(origin, gain)
            if entry is None or self.search.spent > _CHEAP or self._ledger.done:
                return
            if before is not None and not (entry.beats(before, 1e-6) or before.beats(entry, 1e-6)):
                return

    def polish(self) -> None:
        """Refine the best result so far."""
        if self.best is not None and self._goal != "stabilize":
            self.refine(self.best.candidate.origin, self.gain)

    def _run(
        self, name: str, origin: str, gain: Array, route: Route | None, tolerance: float,
        seconds: float,
    ) -> Entry | None:  # fmt: skip
        search, budget, reached = self.search, self._ledger.budget, []

        def make() -> Candidate:
            K = search.improve(gain, tolerance, seconds, budget) if route is None else None
            if K is None:
                K = search.stabilise(gain, route or Route(), self._seconds(1500, most=200), budget)
                if K is None:
                    budget.check()
                    raise Infeasible("descent found no stabilising controller from here")
                improved = search.improve(K, tolerance, seconds, budget)
                K = K if improved is None else improved
            reached.append(K)
            return Candidate(self._controller(K), origin)

        entry = self._ledger.attempt(name + self._label, make, worth=self._worth)
        if entry is not None and entry.beats(self.best):
            if self._ledger.best is self.best:
                self._ledger.offer(entry)
            self.best, self.gain = entry, reached[0]
        return entry

    def _controller(self, gain: Array) -> Any:
        return gain

    def restarts(self, share: float = 1.0) -> None:
        """Race seeded random starts until they stop paying. `share` scales the effort."""
        ledger, began = self._ledger, self.search.spent
        # The winner needs time for its long run.
        clock, idle, ties = ledger.budget.share(0.75), 0, 0
        for count in range(math.ceil(_MOST_RESTARTS * share) if self.search.space.size else 0):
            if ledger.found:
                allowed = self._seconds(3000, most=5)
            else:
                allowed = self._seconds(6000, most=120, least=2)
            tired = idle >= _PATIENCE * share or ties >= (2 if self._convex_like else 5)
            spent = self.search.spent - began > allowed * share
            if ledger.done or tired or spent or (ledger.found and clock.expired):
                return
            before, (gain, route) = self.best, self._draw(count)
            entry = self.race(f"restart {count + 1}", gain, route)
            if entry is not None and entry.beats(before, _PROGRESS if ledger.found else 0.05):
                idle = ties = 0
            elif before is not None:
                idle += 1
                fresh = route is not None and ledger.found
                ties += fresh and entry is not None and not before.beats(entry, 2 * _PROGRESS)

    def _draw(self, count: int) -> tuple[Array, Route | None]:
        """Return a start and its route: afresh, or every fifth time near the best."""
        random = self.search.random
        if self.best is not None and count % 5 == 4:
            return self.gain * (1 + 0.5 * random.normal(size=self.gain.shape)), None
        route = _ROUTES[(count - count // 5) % len(_ROUTES)]
        low, high = (-1.5, 1) if route.hasty or count > 10 else (-2.5, 0)
        return self._random_gain(10 ** random.uniform(low, high)), route

    def _random_gain(self, size: float) -> Array:
        return self.search.noise(size)
