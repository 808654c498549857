"""BFGS with a preconditioner, a limited memory and bounds.

Its line search asks only for the weak Wolfe conditions, and so also serves functions with kinks
(Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods", 2013).
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from lmisi.arguments import Array
from lmisi.optimisers.minimax import Effort, Preconditioner

# The Wolfe conditions, with their usual values: a step gains at least the first fraction of its
# predicted decrease, and leaves at most the second of the slope.
# Across kinks it leaves less, since BFGS learns a kink only from a step that crosses it.
_DECREASE, _SLOPE, _KINKED = 1e-4, 0.9, 0.6
# Enough trials to shrink a step by ten decades.
_MOST_TRIALS = 25
# A step that predicts less than this fraction of what is worth gaining is not tried.
_NEGLIGIBLE = 3e-3


class Point(NamedTuple):
    """A function's value at x. The other two parts are computed only when they are called."""

    x: Array
    value: float
    gradient: Callable[[], Array]
    preconditioner: Callable[[], Preconditioner]
    source: Any = None  # Whatever the function wants to keep with the point.


class InverseHessian:
    """The BFGS updates of a preconditioner by the last `memory` steps.

    This is the two-loop recursion of L-BFGS, with each loop as one triangular solve (Byrd, Nocedal
    and Schnabel, 1994), so that a memory of hundreds of steps costs little. The
    preconditioner's factor fits the last step, but keeps the fraction `inertia` of its last value.
    With `inertia=None` the factor stays 1.
    """

    def __init__(self, size: int, memory: int, inertia: float | None = 0.0) -> None:
        self._size, self._memory, self._inertia = size, memory, inertia
        self.forget()

    def __len__(self) -> int:
        return len(self._steps)

    def forget(self) -> None:
        self._steps, self._changes = np.zeros((2, 0, self._size))
        self._scale = float(self._inertia is None)
        self._products = np.zeros((0, 0))  # Its upper triangle holds steps[i] @ changes[j].

    def learn(self, step: Array, change: Array) -> None:
        """Take in a step and the change of the gradient over it, if the curvature is positive."""
        if step @ change > 0:
            first = int(len(self) == self._memory)
            self._steps = np.vstack([self._steps[first:], step])
            self._changes = np.vstack([self._changes[first:], change])
            products = np.zeros((len(self), len(self)), order="F")
            products[:-1, :-1] = self._products[first:, first:]
            products[:, -1] = self._steps @ change
            self._products = products

    def times(self, gradient: Array, preconditioner: Preconditioner) -> Array:
        """Return the product with a gradient."""
        if not len(self):
            return preconditioner(gradient)
        steps, changes, products = self._steps, self._changes, self._products
        first = dtrsv(products, steps @ gradient)
        if self._inertia is not None:
            fitted = products[-1, -1] / (changes[-1] @ preconditioner(changes[-1]))
            self._scale = max(fitted, self._inertia * self._scale)
        middle = self._scale * preconditioner(gradient - first @ changes)
        second = dtrsv(products, products.diagonal() * first - changes @ middle, trans=1)
        return np.asarray(middle + second @ steps)


def descend(
    function: Callable[[Array], Point | None],
    point: Point,
    model: InverseHessian,
    effort: Effort,
    enough: float,
    bounds: Any = (-math.inf, math.inf),
    kinked: bool = False,
) -> Iterator[Point]:
    """Yield ever lower points, until no step can gain nearly `enough`, or the effort is over.

    `function` returns None where it is infinite. Its changes should be of order one, as those of a
    logarithm are. `bounds` are the least and the greatest x.
    """
    (low, high), least = bounds, _NEGLIGIBLE * enough

    def counted(x: Array) -> Point | None:
        effort.spent += 1
        return None if effort.budget.expired else function(x.clip(low, high))

    while not effort.over:
        gradient, above, below = point.gradient(), point.x > low, point.x < high
        # An entry stays at its bound if the gradient, or else the step, presses against that.
        free = np.where(gradient > 0, above, below)
        direction = -model.times(gradient * free, point.preconditioner()) * free
        direction *= np.where(direction < 0, above, below)
        if found := line_search(counted, point, direction, least, _KINKED if kinked else _SLOPE):
            model.learn(found.x - point.x, (found.gradient() - gradient) * free)
            yield (point := found)
        elif len(model) and not 0 <= -gradient @ direction <= least:
            model.forget()
        else:
            return


def line_search(
    function: Callable[[Array], Point | None],
    start: Point,
    direction: Array,
    least: float,
    left: float = _SLOPE,
) -> Point | None:
    """Return a point that meets the weak Wolfe conditions, or else a lower one, or None."""
    slope = float(start.gradient() @ direction)
    if not slope < 0:
        return None
    step, low, high, best = min(1.0, -2 / slope), 0.0, math.inf, None
    for _ in range(_MOST_TRIALS):
        if -step * slope <= least or high - low < low / 4:
            break
        trial = function(start.x + step * direction)
        if trial is None or not trial.value < start.value + _DECREASE * step * slope:
            high = step
        elif trial.gradient() @ (trial.x - start.x) < left * step * slope:
            low, best = step, trial
        else:
            return trial
        if high == math.inf:
            step *= 3
        elif low:
            step = (low + high) / 2
        else:
            step *= shortening(-step * slope, trial.value - start.value if trial else None)
    return best


def shortening(predicted: float, rise: float | None) -> float:
    """Return the factor for a step that failed: to the vertex of a parabola, where there is one."""
    return 1 / 3 if rise is None else min(max(predicted / (rise + predicted) / 2, 0.1), 0.5)
