"""Descent as the stages use it: a short run from each start, and a long one from the best."""

import math
from typing import cast

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.errors import Infeasible
from lmisi.linalg.system import System
from lmisi.optimisers.minimax import Effort
from lmisi.problems.problem import Candidate
from lmisi.search import effort
from lmisi.search.stage import GIVEN, Attempt, Judged, Proposals, Stage, Start, State
from lmisi.structures.blocks.coordinates import Coordinates
from lmisi.structures.dynamic import Dynamic
from lmisi.tuning.descent import Descent, is_sampled
from lmisi.tuning.homotopy import Homotopy

Run = Proposals[Judged | None]
# A run is repeated this often at most, where the judge has corrected its requirements.
_CORRECTIONS = 3


class Tuner:
    """The descents of one stage, over the problem's structure or over local controllers of `order`.

    `best` is the best controller of that form so far.
    """

    def __init__(self, state: State, budget: Budget, order: int | None = None) -> None:
        self._state, self._budget = state, budget
        self._label = "" if order is None else f", order {order}"
        if order is None:
            self.descent, self.best = state.descent, state.best
        else:
            local = state.problem.restructured(order=order)
            self.descent, self.best = Descent(local, state.options.seed), None
        self._smooth, self._work = self.descent.smooth, self.descent.seconds / effort.WORK_SECONDS
        self._runs = state.entries(Judged) if order is None else []
        self._points: dict[Candidate, Array] = {}
        self._evaluations, self._bounded = 0, self.descent.parameters.bounds is not None

    def descend(self, origin: str, start: System | Array, homotopy: Homotopy | None = None) -> Run:
        """Make a short run from a controller or a point, first to stability if need be."""
        smooth, kinked, evaluations, work = effort.SHORT_RUN
        tolerance, allowed = smooth if self._smooth else kinked, self._allowed(evaluations, work)
        attempt = self._run(f"descent from {origin}", origin, start, homotopy, tolerance, allowed)
        return (yield from attempt)

    def refine(self, origin: str, start: System | Array, brief: bool = False) -> Run:
        """Make a long run. A `brief` one settles for less, where many designs are wanted."""
        smooth, kinked, evaluations, work = effort.LONG_RUN
        tolerance = smooth if self._smooth and self._work <= effort.LARGE_EVALUATION else kinked
        if self._state.problem.only_stability:
            tolerance = effort.SHORT_RUN[1]
        allowed = self._allowed(evaluations, work)
        if brief:
            tolerance, allowed = 30 * tolerance, allowed / 3
        name = f"refinement of {origin}"
        return (yield from self._run(name, origin, start, None, tolerance, allowed, not brief))

    def explore(self, origin: str, K: System) -> Proposals[None]:
        """Refine a start; if it is symmetric, until two runs agree, while that is cheap.

        A symmetric network has a saddle in its way, and a different optimum on each side of it.
        """
        sizes, first = np.sort(np.abs(K.D[K.D != 0])), self.best
        # The gain of a convex step is symmetric only to the accuracy of its solver.
        twins = np.count_nonzero(np.diff(sizes) <= effort.GAP * sizes[1:])
        for _ in range(4 if twins > 0.1 * len(sizes) else 1):
            before, found = self.best, (yield from self.refine(origin, K))
            if found is None or not self._is_cheap or self._state.done:
                return
            tie = effort.SMOOTH_GAP
            if (
                before
                and before is not first
                and math.isclose(found.cost, before.cost, rel_tol=tie)
            ):
                return

    def polish(self) -> Proposals[None]:
        """Refine the best result.

        BFGS can stall in a narrow valley between kinks, so there it goes on from a fresh model.
        """
        best, state, tie = self.best, self._state, effort.SMOOTH_GAP
        if best is None or state.problem.only_stability or (state.done and not self._smooth):
            return
        stalls = not (self._smooth or self._bounded)
        if not stalls and any(each.refined and not best.beats(each, tie) for each in self._runs):
            return
        last = self._evaluations + self._allowed(*effort.LONG_RUN[2:])
        while found := (yield from self.refine(best.candidate.origin, self._point(best))):
            gained = stalls and found.beats(best, effort.BACK_OFF)
            if not gained or state.done or self._evaluations >= last:
                return
            best = found

    def restart(self, persistence: float) -> Proposals[None]:
        """Descend from seeded random starts, until enough starts agree or they stop gaining."""
        state, began, idle = self._state, self._evaluations, 0
        clock = self._budget.share(effort.MAJOR_SHARE)  # The winner needs time for its long run.
        for count in range(math.ceil(effort.RESTARTS * persistence)):
            limit = effort.RESTART_LIMIT if state.found else effort.FEASIBILITY_LIMIT
            spent = self._evaluations - began > self._allowed(*limit) * persistence
            late = (clock if state.found else self._budget).expired
            if spent or late or idle >= effort.PATIENCE * persistence or state.done:
                return
            before, (x, homotopy) = self.best, self._draw(count)
            found = yield from self.descend(f"restart {count + 1}", x, homotopy)
            gained = found and found.beats(before, effort.BACK_OFF)
            idle = idle + 1 if before and not gained else 0
            if not x.size or self._starts_agree():
                return

    def _starts_agree(self) -> bool:
        """Whether enough starts have reached the best optimum to make a better one unlikely."""
        state, best = self._state, self.best
        if best is None or (self._bounded and self._is_cheap):
            return False

        def within(gap: float) -> set[str]:
            return {each.candidate.origin for each in self._runs if not best.beats(each, gap)}

        # State feedback seldom has a second optimum, nor do a few blocks.
        simple = self._bounded or state.problem.plant.is_state_feedback
        unanimous = within(2 * effort.SMALL_GAP) == {each.candidate.origin for each in self._runs}
        needed = effort.AGREEING // 2 if simple and unanimous and state.found else effort.AGREEING
        # Along a requirement, a short run ends further from its optimum.
        same = effort.SMALL_GAP if state.problem.requirements else 2 * effort.BACK_OFF
        return len(within(same)) >= needed

    def stabilised(self, x: Array, homotopy: Homotopy) -> Array | None:
        """Return a stabilising point near x, or None."""
        limit = Effort(self._budget, self._allowed(*effort.STABILISATION))
        stable = self.descent.stabilise(x, homotopy, limit)
        self._evaluations += limit.spent
        return stable

    @property
    def _is_cheap(self) -> bool:
        return self._evaluations * self._work <= effort.CHEAP_WORK

    def _allowed(self, evaluations: float, work: float) -> float:
        return min(evaluations, max(work / self._work, effort.LEAST_EVALUATIONS))

    def _point(self, found: Judged) -> Array:
        if found.candidate in self._points:
            return self._points[found.candidate]
        if values := found.candidate.values:
            return cast(Coordinates, self.descent.parameters).point(values)
        return self.descent.nearest(found.candidate.K)

    def _draw(self, count: int) -> tuple[Array, Homotopy | None]:
        """Return a random start, and the homotopy that leads it to stability."""
        descent, random = self.descent, self.descent.random
        if self.best and count % 5 == 4:  # Every fifth lies near the best.
            x = self._point(self.best)
            return descent.inside(x * (1 + 0.5 * random.normal(size=x.size))), None
        # Full homotopies lead most starts to the same point, and short ones stay near the start.
        short = bool(count % 2 or (self.best and self._bounded))
        x = descent.parameters.random(10 ** (random.uniform(-1.5, 1) - (not short)), random)
        if self.best and self._bounded:  # Stepping back towards a stable point is quicker.
            stable = self._point(self.best)
            # An integrator of the other sign is unstable, however weak.
            draws = (x,) if count % 2 else (x, descent.inside(np.copysign(x, stable)))
            for near in (stable + (y - stable) / 2**k for y in draws for k in range(5)):
                if descent.merit(near).start is not None:
                    return near, None
        return x, Homotopy(10 ** random.uniform(-4, 2) if count > 1 else 1, short)

    def _run(
        self,
        name: str,
        origin: str,
        start: System | Array,
        homotopy: Homotopy | None,
        tolerance: float,
        allowed: float,
        refined: bool = False,
        corrections: int = _CORRECTIONS,
    ) -> Run:
        state, descent, best, reached = self._state, self.descent, self.best, []
        if self._budget.expired:
            return None
        if is_sampled(state.problem):
            tolerance, *limits = effort.SAMPLED_RUN
            allowed, refined = self._allowed(*limits), True
        limit = Effort(self._budget, allowed)
        if not self._smooth:
            gap = effort.BACK_OFF if isinstance(state.problem.structure, Dynamic) else effort.GAP
            limit.target = state.floor * (1 + gap / 2)
        if best and best.verdict.met and best.cost > 0 and not state.problem.only_stability:
            limit.incumbent = best.cost

        def make() -> Candidate:
            first = descent.nearest(start) if isinstance(start, System) else start
            x = descent.improve(first, tolerance, limit) if homotopy is None else None
            if x is None:
                if (stable := self.stabilised(first, homotopy or Homotopy())) is None:
                    self._budget.check()
                    raise Infeasible("descent found no stabilising controller from here")
                x = descent.improve(stable, tolerance, limit)
                x = stable if x is None else x
            reached.append(x)
            return descent.candidate(x, origin)

        def latest() -> Candidate | None:
            return None if limit.latest is None else descent.candidate(limit.latest, origin)

        found = yield Attempt(name + self._label, make, refined=refined, latest=latest)
        self._evaluations += limit.spent + 2
        if found and reached:
            self._runs.append(found)
            self._points[found.candidate] = reached[0]
            self.best = found if found.beats(best) else best
        near = found and reached and not (best and best.verdict.met and best.cost < found.cost)
        if near and corrections and descent.correct(reached[0], found.verdict.margins):
            again = self._run(
                name, origin, reached[0], None, tolerance, allowed, refined, corrections - 1
            )
            found = better if (better := (yield from again)) and better.beats(found) else found
        return cast(Judged | None, found)


def _judge_start(state: State, budget: Budget) -> Proposals[None]:
    """Judge the user's start before anything else, so that no result can be worse."""
    if (K := state.options.start) is not None:
        yield Candidate(K, GIVEN)
        yield Start(GIVEN, K)


def _refine_start(state: State, budget: Budget) -> Proposals[None]:
    if state.options.start is not None:
        yield from Tuner(state, budget).explore(GIVEN, state.options.start)


def _restarts(state: State, budget: Budget) -> Proposals[None]:
    yield from Tuner(state, budget).restart(state.options.persistence)


def _polish(state: State, budget: Budget) -> Proposals[None]:
    """Even at the lower bound, the gains of a smooth cost may still be off in their third digit."""
    if state.best and not budget.expired:
        yield from Tuner(state, budget).polish()


JUDGE_START = Stage(GIVEN, _judge_start, always=True)
REFINE_START = Stage("refinement of the start", _refine_start)
RESTARTS = Stage("restarts", _restarts)
POLISH = Stage("polish", _polish, always=True)
