"""Sequential quadratic programming over the goals' pieces, within the parameters' bounds.

The problem is to minimise t + ρ·v, where no piece of the objective has a log ratio above t, and
no piece of a requirement one above v ≥ 0. That is an exact penalty, which needs no feasible start
(Nocedal and Wright, "Numerical Optimization", chapter 18). SciPy's SLSQP solves it.
"""

import math
from collections import deque
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.tuning.merit import Merit, ratios_of, stability_slacks
from lmisi.tuning.quasi_newton import Effort

# The weight ρ starts above the usual multipliers, and rises while a requirement stays unmet.
_PENALTIES = (20.0, 1e3, 1e5)
# A requirement is aimed at with this slack, so that the last iterates meet it.
_AIM = 1e-5
# A piece whose log ratio lies this far below the level that binds it is left out.
_FAR = 2.0
# Beyond so many pieces the gradients cost more than they tell.
_MOST_PIECES = 40
_MOST_ROUNDS = 12


class Sample(NamedTuple):
    """The highest pieces at x: their log ratios, their gradients, and which are requirements'.

    `term` is the merit's smooth term against high gains, and `push` its gradient.
    """

    x: Array
    logs: Array
    gradients: Array
    hard: Array
    term: float
    push: Array

    @property
    def cost(self) -> float:
        return float(self.logs[~self.hard].max()) + self.term

    @property
    def miss(self) -> float:
        return float(self.logs[self.hard].max(initial=0))

    def value(self, penalty: float) -> float:
        return self.cost + penalty * self.miss


class _Stop(Exception):
    """Ends a run of SLSQP from inside its functions."""


class Minimax:
    """Descent on a merit's goals. `best` is the cheapest sample that meets the requirements."""

    def __init__(self, merit: Merit, effort: Effort) -> None:
        self._merit, self._effort = merit, effort
        self.slots = min(merit.parameters.size + 6, _MOST_PIECES)
        self.bounds = merit.parameters.bounds or (-np.inf, np.inf)
        self.best: Sample | None = None

    def sample(self, x: Array) -> Sample | None:
        """Measure the pieces at x. Return None if the loop is not stable."""
        self._effort.spent += 1
        try:
            found = self._sample(x)
        except np.linalg.LinAlgError:
            return None
        if found is None or not math.isfinite(found.logs.sum() + found.gradients.sum()):
            return None
        if found.miss == 0 and (self.best is None or found.cost < self.best.cost):
            self.best, self._effort.latest = found, x
            self._effort.budget.report(f"descent: cost {math.exp(found.cost - found.term):.7g}")
        return found

    def _sample(self, x: Array) -> Sample | None:
        merit, parts = self._merit, []
        if (loops := merit.stable_loops(x)) is None:
            return None
        for loop in loops:
            for k, goal in enumerate((*merit.objective, *merit.requirements)):
                pieces, hard = goal.pieces(loop), k >= len(merit.objective)
                ratios, slopes = ratios_of(goal, pieces.values)
                span = pieces.span if hard else 1
                logs = np.log(ratios if hard else np.maximum(ratios, merit.floor))
                parts.append((hard, logs / span, slopes / span, pieces.gradient))
            if loop.margin < merit.room:
                slacks, gradient = stability_slacks(loop, merit.room)
                parts.append((True, 0.1 - slacks, -np.ones(len(slacks)), gradient))
        top = max(logs.max() for hard, logs, *_ in parts if not hard)
        # Conjugate poles give the same piece twice.
        heights = [
            (logs[k] - (0 if hard else top), hard, group, k)
            for group, (hard, logs, *_) in enumerate(parts)
            for k in np.unique(logs, return_index=True)[1][-self.slots :].tolist()
        ]
        heights.sort(key=lambda each: (each[0] != 0 or each[1], -each[0]))
        rows = []
        for height, hard, group, k in heights[: self.slots]:
            if height > -_FAR:
                _, logs, slopes, gradient = parts[group]
                weights = np.where(np.arange(len(logs)) == k, slopes, 0)
                rows.append((logs[k], merit.parameters.pull_back(x, gradient(weights)), hard))
        if not math.isfinite(top):
            return None
        logs, gradients, kinds = map(np.array, zip(*rows, strict=True))
        return Sample(x, logs, gradients, kinds, *merit.gain_term(x))

    def minimise(self, start: Sample, tolerance: float, most: float = math.inf) -> Array:
        """Descend until a fresh run gains under `tolerance`. Return the best or the nearest x."""
        point, penalties = start, list(_PENALTIES)
        for _ in range(_MOST_ROUNDS if start.x.size else 0):
            before, penalty = point, penalties[0]
            point = _Run(self, point, penalty).solve(self._effort, tolerance, most)
            if self._effort.over or most < math.inf:
                break
            if before.value(penalty) - point.value(penalty) < 3 * tolerance + 0.01 * point.miss:
                if point.miss < 1e-3 or len(penalties) == 1:
                    break
                penalties.pop(0)
        if 0 < point.miss < 0.1:
            self._restore(point)
        return (self.best or point).x

    def _restore(self, point: Sample) -> None:
        """Step from a near miss into the requirements, by the shortest steps that seem to do."""
        effort = Effort(self._effort.budget, 15)
        _Run(self, point, 1e3, aim=max(0.3 * point.miss, _AIM), goal=0).solve(effort, 0, 15)


class _Run:
    """One run of SLSQP, in variables (scaled step from the start, t, v).

    SLSQP wants a fixed list of constraints, but pieces come and go, and change their order. So each
    sample's pieces are assigned to the slots whose gradients they resemble.
    """

    def __init__(
        self, minimax: Minimax, start: Sample, penalty: float, aim: float = _AIM, goal: float = 1
    ) -> None:
        self._minimax, self._start, self._lowest = minimax, start, start
        self._penalty, self._aim, self._goal = penalty, aim, goal
        # A unit step in any variable changes some piece by about a factor e, or less.
        slopes = np.abs(start.gradients * np.exp(np.minimum(self._heights(start), 0))[:, None])
        reach = np.maximum(np.abs(start.x), 1)
        self._scale = np.minimum(reach, 1 / np.maximum(slopes.max(axis=0), 1e-300))
        self._rows = np.zeros((minimax.slots, start.x.size + 2))
        self._kept: tuple[Array, Sample | None] = np.zeros(start.x.size), start

    @staticmethod
    def _heights(sample: Sample) -> Array:
        return np.asarray(sample.logs - np.where(sample.hard, 0, sample.cost - sample.term))

    def solve(self, effort: Effort, tolerance: float, most: float) -> Sample:
        """Return the sample of the least penalised value."""
        from scipy.optimize import Bounds, minimize

        start, self._effort, self._tolerance = self._start, effort, tolerance
        self._history = deque([start.value(self._penalty)], maxlen=12 + min(start.x.size, 30))
        low, high = ((each - start.x) / self._scale for each in self._minimax.bounds)
        first = np.append(
            self._kept[0], [start.cost - start.term, start.miss and start.miss + self._aim]
        )
        with suppress(_Stop):
            minimize(
                self._objective,
                first,
                jac=True,
                method="SLSQP",
                bounds=Bounds(np.append(low, [-np.inf, 0]), np.append(high, [np.inf, np.inf])),
                constraints={"type": "ineq", "fun": self._slacks, "jac": self._jacobian},
                options={"maxiter": min(most, 1000), "ftol": 0.01 * tolerance + 1e-12},
            )
        return self._lowest

    def _at(self, variables: Array) -> Sample | None:
        if not np.array_equal(step := variables[:-2], self._kept[0]):
            history, minimax = self._history, self._minimax
            stalled = len(history) == history.maxlen and history[0] - history[-1] < self._tolerance
            restored = not self._goal and self._kept[1] is not None and self._kept[1].miss == 0
            if self._effort.over or stalled or restored or not np.isfinite(step).all():
                raise _Stop
            found = minimax.sample(np.clip(self._start.x + step * self._scale, *minimax.bounds))
            self._kept = step.copy(), found
            if found is not None and found.value(self._penalty) < history[-1]:
                self._lowest = found
            history.append(self._lowest.value(self._penalty))
        return self._kept[1]

    def _objective(self, variables: Array) -> tuple[float, Array]:
        found, (t, v) = self._at(variables), variables[-2:]
        value = self._goal * t + self._penalty * v
        if found is None:  # The line search then shortens its step tenfold.
            return value + 1e3 * self._penalty, np.zeros(len(variables))
        push = self._goal * found.push * self._scale
        return value + self._goal * found.term, np.append(push, [self._goal, self._penalty])

    def _linearised(self, variables: Array) -> tuple[Array, Array]:
        """Return the slack in each slot, and its gradient. An empty slot has room."""
        from scipy.optimize import linear_sum_assignment

        slacks, rows = np.full(len(self._rows), _FAR), np.zeros_like(self._rows)
        if (found := self._at(variables)) is not None:
            new = np.column_stack([-found.gradients * self._scale, ~found.hard, found.hard])
            unlike = ((new[:, None] - self._rows) ** 2).sum(axis=2)
            unlike /= (new**2).sum(axis=1)[:, None] + (self._rows**2).sum(axis=1)
            slots = linear_sum_assignment(unlike)[1]
            levels = np.where(found.hard, variables[-1] - self._aim, variables[-2])
            slacks[slots], rows[slots] = levels - found.logs, new
        return slacks, rows

    def _slacks(self, variables: Array) -> Array:
        return self._linearised(variables)[0]

    def _jacobian(self, variables: Array) -> Array:
        self._rows = self._linearised(variables)[1]
        return self._rows.copy()
