"""BFGS with a weak Wolfe search, which also serves nonsmooth merits.

See Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods" (2013).
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.structures.gain import MOST_COUPLED, Preconditioner
from lmisi.tuning.merit import Merit, Point

# Beyond so many parameters a full inverse Hessian costs more than it gains.
_MOST_DENSE = 700
_MOST_TRIALS = 25
# Descent follows the known H∞ peaks for so many steps at most before it confirms them.
_LONGEST_UNCONFIRMED = 8
# If they understate the cost by this share, they are too sharp or too many to follow.
_MOST_MISSED = 0.03


@dataclass
class Effort:
    """The clock, a count of evaluations that makes a run repeatable, and its latest iterate.

    A cost at or below `target` ends the run. SQP also ends one that will not reach `rival`.
    """

    budget: Budget
    allowed: float
    target: float = 0.0
    rival: float = math.inf
    spent: int = 0
    latest: Array | None = None

    @property
    def over(self) -> bool:
        return self.spent >= self.allowed or self.budget.expired


def minimise(merit: Merit, point: Point, effort: Effort, tolerance: float, most: int) -> Point:
    """Descend until the merit gains under `tolerance` over a stretch, or for `most` iterations."""
    size = merit.parameters.size
    if size == 0:
        return point
    kind = _LimitedMemory if merit.smooth or size > _MOST_DENSE else _FullMemory
    model = kind(merit, point)
    history = deque([point.value], maxlen=6 if merit.smooth else min(15 + size, 60))
    restarted_at, peaks = math.inf, _Confirmation(merit, point, effort)
    for _ in range(most):
        direction = model.direction(point)
        promise = -float(point.gradient @ direction)
        if effort.over or (merit.smooth and 0 <= promise < 0.01 * tolerance):
            break
        found = _line_search(merit, point, direction, effort) if promise > 0 else None
        if found is None:
            tracked, point = point, peaks.confirmed(point)
            if point.value > tracked.value + 0.1 * tolerance:
                continue
            if point.value > restarted_at - tolerance:
                break
            model, restarted_at = kind(merit, point), point.value
            continue
        model.learn(found.x - point.x, found.gradient - point.gradient)
        point = peaks.stepped(found)
        effort.budget.report(f"descent: cost {point.cost.ratio:.7g}")
        if point is peaks.last:
            history.extend([peaks.last.value] * peaks.passed)
        if len(history) == history.maxlen and history[0] - history[-1] < tolerance:
            break
    point, merit.tracking = peaks.confirmed(point), False
    return point


class _Confirmation:
    """Lets descent follow the known H∞ peaks, and confirms them every few steps.

    A point is given up if a new peak has undone its gain. The peak is known from then on.
    """

    def __init__(self, merit: Merit, point: Point, effort: Effort) -> None:
        self._merit, self._effort, self.last = merit, effort, point
        self._steps, self._period, self.passed = 0, 2, 1
        merit.tracking = merit.can_track

    def stepped(self, point: Point) -> Point:
        """Return the point to go on from, after a step to this one."""
        self._steps += 1
        if self._merit.tracking and self._steps < self._period:
            return point
        return self.confirmed(point)

    def confirmed(self, point: Point) -> Point:
        """Return the point with its true merit, or else the last confirmed one if it is better."""
        merit, checked = self._merit, point
        if merit.tracking and point is not self.last:
            merit.tracking = False
            checked = merit(point.x) or self.last
            self._effort.spent += 1
            merit.can_track = checked.value - point.value < _MOST_MISSED
            gained = checked.value < self.last.value
            self._period = self._period + 1 if gained else self._period // 2
        else:
            self._period += 1
        self.last = min(checked, self.last, key=lambda each: each.value)
        self._effort.latest, self.passed, self._steps = self.last.x, max(self._steps, 1), 0
        self._period = min(self._period, _LONGEST_UNCONFIRMED)
        if self.last.cost.ratio <= self._effort.target and self.last.slack > 0:
            self._effort.allowed = 0
        merit.tracking = merit.can_track and self._period > 1
        return self.last


def _line_search(merit: Merit, start: Point, direction: Array, effort: Effort) -> Point | None:
    slope = float(start.gradient @ direction)
    # The merit is a logarithm, so a step that promises more than this is too bold.
    step, low, high, best = min(1.0, -2 / slope), 0.0, math.inf, None
    for _ in range(_MOST_TRIALS):
        ceiling = start.value + 1e-4 * step * slope
        trial = merit(start.x + step * direction, ceiling)
        effort.spent += 1
        if trial is None or trial.value >= ceiling:
            high = step
        elif trial.gradient @ direction < (0.9 if merit.smooth else 0.6) * slope:
            low, best = step, trial
        else:
            return trial
        if effort.budget.expired or -step * slope < 1e-14 or high - low < 1e-3 * low:
            break
        if high == math.inf:
            step *= 3
        elif low:
            step = (low + high) / 2
        elif trial is None:
            step *= 0.3
        else:
            vertex = -slope * step / (2 * (trial.value - start.value - step * slope))
            step *= min(max(vertex, 0.1), 0.5)
    return best


def _preconditioner(merit: Merit, point: Point, damping: float) -> Preconditioner:
    return merit.parameters.preconditioner(point.x, *point.cost.loop.curvature(damping))


class _FullMemory:
    """A dense inverse Hessian, which learns the ridges of a nonsmooth merit."""

    def __init__(self, merit: Merit, point: Point) -> None:
        inverse = _preconditioner(merit, point, damping=1e-2)
        self._H = np.array([inverse(unit) for unit in np.eye(merit.parameters.size)])

    def direction(self, point: Point) -> Array:
        return np.asarray(-self._H @ point.gradient)

    def learn(self, step: Array, change: Array) -> None:
        curvature = step @ change
        if curvature > 0:
            bent = self._H @ change
            half = np.outer((0.5 * (1 + change @ bent / curvature) * step - bent) / curvature, step)
            self._H += half + half.T


class _LimitedMemory:
    """L-BFGS over a metric that follows the iterates."""

    def __init__(self, merit: Merit, point: Point) -> None:
        self._merit, self._age = merit, 0
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=20 if merit.smooth else 100)
        # The metric is renewed so seldom that its Cholesky factorisation takes a third of the time.
        factoring = 2e-4 + 2e-11 * min(merit.parameters.size, MOST_COUPLED) ** 3
        self._period = math.ceil(3 * factoring / merit.seconds)

    def direction(self, point: Point) -> Array:
        if self._age % self._period == 0:
            self._inverse = _preconditioner(self._merit, point, damping=1e-6)
        self._age += 1
        q, shares = point.gradient.copy(), []
        for step, change, curvature in reversed(self._pairs):
            shares.append(step @ q / curvature)
            q -= shares[-1] * change
        q = self._inverse(q)
        if self._pairs:
            _, change, curvature = self._pairs[-1]
            q *= curvature / (change @ self._inverse(change))
        for (step, change, curvature), share in zip(self._pairs, reversed(shares), strict=True):
            q += (share - change @ q / curvature) * step
        return -q

    def learn(self, step: Array, change: Array) -> None:
        if (curvature := float(step @ change)) > 0:
            self._pairs.append((step, change, curvature))
