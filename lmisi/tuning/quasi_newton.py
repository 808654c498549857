"""BFGS with a weak Wolfe search, which also serves nonsmooth merits (Lewis and Overton)."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.tuning.merit import Merit, Point
from lmisi.tuning.metric import MOST_COUPLED, inverse_metric

_MOST_DENSE = 700
_MOST_TRIALS = 25


@dataclass
class Effort:
    """The clock, and a count of nominal seconds that makes the search repeatable."""

    budget: Budget
    allowed: float
    spent: float = 0.0

    @property
    def over(self) -> bool:
        return self.spent >= self.allowed or self.budget.expired


def minimise(merit: Merit, point: Point, effort: Effort, tolerance: float, most: int) -> Point:
    """Descend until the merit gains under `tolerance` over a stretch, or for `most` iterations."""
    size = merit.space.size
    if size == 0:
        return point
    kind = _LimitedMemory if merit.smooth or size > _MOST_DENSE else _FullMemory
    model = kind(merit, point)
    history = deque([point.value], maxlen=6 if merit.smooth else min(15 + size, 60))
    restarted_at = math.inf
    for _ in range(most):
        direction = model.direction(point)
        promise = -float(point.gradient @ direction)
        if effort.over or (merit.smooth and 0 <= promise < 0.01 * tolerance):
            break
        found = _line_search(merit, point, direction, effort) if promise > 0 else None
        if found is None:
            if point.value > restarted_at - tolerance:
                break
            model, restarted_at = kind(merit, point), point.value
            continue
        model.learn(found.x - point.x, found.gradient - point.gradient)
        point = found
        effort.budget.report(f"descent: cost {point.cost:.7g}")
        history.append(point.value)
        if len(history) == history.maxlen and history[0] - point.value < tolerance:
            break
    return point


def _line_search(merit: Merit, start: Point, direction: Array, effort: Effort) -> Point | None:
    slope = float(start.gradient @ direction)
    # The merit is a logarithm, so a step that promises more than this is too bold.
    step, low, high, best = min(1.0, -2 / slope), 0.0, math.inf, None
    for _ in range(_MOST_TRIALS):
        ceiling = start.value + 1e-4 * step * slope
        trial = merit(start.x + step * direction, ceiling)
        effort.spent += merit.seconds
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


class _FullMemory:
    """A dense inverse Hessian, which learns the ridges of a nonsmooth merit."""

    def __init__(self, merit: Merit, point: Point) -> None:
        inverse = inverse_metric(merit.space, point.worst, damping=1e-2)
        self._H = np.array([inverse(unit) for unit in np.eye(merit.space.size)])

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
        self._space, self._age = merit.space, 0
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=20 if merit.smooth else 100)
        factoring = 2e-4 + 2e-11 * min(merit.space.size, MOST_COUPLED) ** 3
        self._period = math.ceil(3 * factoring / merit.seconds)

    def direction(self, point: Point) -> Array:
        if self._age % self._period == 0:
            self._inverse = inverse_metric(self._space, point.worst, damping=1e-6)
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
