"""A design problem as a minimax problem: a term for the log of each piece of each goal."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.goals import Goal
from lmisi.loops.closures import Closure
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.samples import SAMPLES
from lmisi.optimisers.minimax import Preconditioner, Terms
from lmisi.structures.structure import Parametrisation
from lmisi.systems.plant import Plant

# Where the infimum lies at infinite gain, a tenfold gain must buy 0.01% of the cost, which ends the
# descent. On a sampled cost it must buy 0.1%, since no later run will lower the gain.
_GAIN_WEIGHT, _SAMPLED_GAIN_WEIGHT = 2e-5, 2e-4
# That holds from the first of these gains on, and the second is all but forbidden. Both are
# multiples of the gain that moves the plant's fastest pole.
_HIGH_GAIN, _HIGHEST_GAIN = 1e2, 1e6
# Wherever the cost does not see a mode, descent would run into instability and stop there. So a
# soft maximum meets a barrier below the first of these fractions of the start's margin. SQP keeps
# that margin, or if it is less the second fraction of the plant's typical frequency.
_NEAR, _LEAST_MARGIN = 0.1, 1e-5
# The usual fraction of the way to the boundary that a step of an interior method may go.
_TO_BOUNDARY = 0.9
# A cost that has fallen to this fraction of the start's is zero but for rounding.
_ZERO = 1e-9
# The damping of the preconditioner, where it is the cost's own curvature and where it only stands
# in. In the second case it is renewed after this many steps, since it costs an evaluation.
_EXACT_DAMPING, _DAMPING, _PERIOD = 1e-3, 1e-2, 16


class _Part(NamedTuple):
    """The terms of one goal on one loop, and their derivatives by the values of its pieces."""

    values: Array
    slopes: Array
    pieces: Pieces
    loop: DifferentiableLoop
    required: bool

    def channel(self) -> DifferentiableLoop:
        """Return the loop whose H2 cost stands in for these terms."""
        return self.pieces.loop or self.loop.state_weighted()


class Merit:
    """The `Minimax` problem of one descent. `start` holds its terms at x, or None if x is unstable.

    The start also sets what counts as a cost of zero, too little margin and too high a gain.
    `corrections` are added to the logs of the requirements' ratios.
    """

    def __init__(
        self,
        parameters: Parametrisation,
        closures: Sequence[Closure],
        objective: Sequence[Goal],
        requirements: Sequence[Goal],
        x: Array,
        corrections: Mapping[Goal, float] | None = None,
    ) -> None:
        self._corrections = corrections or {}
        self._parameters, scales = parameters, parameters.scales
        self.bounds = parameters.bounds or (-math.inf, math.inf)
        self._closures = [(closure, dict[object, object]()) for closure in closures]
        self._goals = [(goal, False) for goal in objective]
        self._goals += [(goal, True) for goal in requirements if goal.level]
        self.smooth = len(closures) == len(self._goals) == 1 and objective[0].smooth
        # Factoring the metric takes long for many entries, and blocks need a numerical Jacobian.
        quick = self.smooth and parameters.bounds is None
        self._period = 1 + x.size // 300 if quick else _PERIOD
        self._high = _HIGH_GAIN * scales.bandwidth / scales.rate
        self._highest = max(_HIGHEST_GAIN / _HIGH_GAIN * self._high, 3 * float(np.linalg.norm(x)))
        self._last: tuple[Array | None, list[DifferentiableLoop]] = None, []
        self._floor, self._margin, self._age, self.sampled = 0.0, 0.0, 0, False
        self.start = self(x)
        self.sampled = any(SAMPLES in memory for _, memory in self._closures)
        if self.start is not None:
            self._floor = _ZERO * np.exp(self.start.top)
            self._margin = _NEAR * min(loop.margin for loop in self.loops(x))

    def loops(self, x: Array) -> list[DifferentiableLoop]:
        """Return the loop of each plant. Those of the last x keep their factorisations."""
        if x is not self._last[0]:
            gain = self._parameters.gain(x)
            self._last = x, [closure(gain, memory) for closure, memory in self._closures]
        return self._last[1]

    def __call__(self, x: Array, power: float = math.inf) -> Terms | None:
        try:
            loops = self.loops(x)
            if not all(loop.margin > 0 for loop in loops):
                return None
            parts = [part for loop in loops for part in self._parts(loop, power)]
        except np.linalg.LinAlgError:
            return None
        sizes = [len(part.values) for part in parts]
        required = np.repeat([part.required for part in parts], sizes)
        amount, slope = self._gain_term(x)
        near = [loop for loop in loops if loop.margin < self._margin and power < math.inf]
        barriers = [_barrier(loop, self._margin, 1 / (3 * power)) for loop in near]
        barrier = sum(height for height, _ in barriers)
        values = np.concatenate([part.values for part in parts]) + (amount + barrier) * ~required

        def gradient(weights: Array) -> Array:
            total = sum(
                part.pieces.gradient(own * part.slopes) for part, own in _active(parts, weights)
            )
            share = weights[~required].sum()
            total += share * sum(own() for _, own in barriers)
            return self._parameters.pull_back(x, total) + slope * share

        groups = np.repeat(np.arange(len(parts)), sizes)
        metric = partial(self._preconditioner, x, parts)
        terms = Terms(x, values, required, groups, gradient, metric, barrier)
        return terms if values.max() < math.inf else None

    def sensitivity(self, x: Array) -> tuple[Array, DifferentiableLoop]:
        """Return the gradient of log(cost) by every entry of the gain, and the worst channel."""
        parts = [part for loop in self.loops(x) for part in self._parts(loop, math.inf)]
        part = max(parts, key=lambda each: (not each.required, each.values.max()))
        highest = np.arange(len(part.values)) == np.argmax(part.values)
        return part.pieces.gradient(highest * part.slopes), part.channel()

    def _parts(self, loop: DifferentiableLoop, power: float) -> Iterator[_Part]:
        loop.power = power
        for goal, required in self._goals:
            pieces = goal.pieces(loop)
            ratios, slopes = goal.ratios(pieces.values)
            span, floor = (pieces.span, 0) if required else (1, self._floor)
            logs, slopes = np.log(np.maximum(ratios, floor)), slopes * (ratios > floor)
            logs += self._corrections.get(goal, 0.0) if required and self._corrections else 0.0
            yield _Part(logs / span, slopes / span, pieces, loop, required)
        least, unit = min(self._margin, _LEAST_MARGIN * loop.scales.rate), _NEAR * loop.scales.rate
        for_sqp = self._parameters.bounds and power == math.inf and not self.sampled
        if for_sqp and least and loop.margin < unit:
            # SQP meets no barrier. These terms let a step take a slow pole only part of the way.
            margins = loop.margins()
            own = margins.values.clip(loop.margin)
            values = np.where(own < unit, np.log(least / own).clip(-_TO_BOUNDARY), -own / unit)
            yield _Part(values, -1 / own.clip(max=unit), margins, loop, True)

    def _preconditioner(self, x: Array, parts: list[_Part], weights: Array) -> Preconditioner:
        """Return the metric of the H2 cost of the channel that counts most, renewed at times."""
        if self._age % self._period == 0:
            active = _active(parts, weights)
            part = max(active, key=lambda each: (not each[0].required, each[1].sum()))[0]
            curvature = part.channel().curvature(_EXACT_DAMPING if self.smooth else _DAMPING)
            self._metric = self._parameters.preconditioner(x, *curvature)
        self._age += 1
        return self._metric

    def _gain_term(self, x: Array) -> tuple[float, Array]:
        """Return the addition to the log of the cost that keeps gains moderate, and its slope."""
        square, high, highest = float(x @ x), self._high**2, self._highest**2
        weight = _SAMPLED_GAIN_WEIGHT if self.sampled else _GAIN_WEIGHT
        amount = weight * math.log1p(square / high) + square / highest
        return amount, 2 * (weight / (high + square) + 1 / highest) * x


def _active(parts: list[_Part], weights: Array) -> Iterator[tuple[_Part, Array]]:
    """Yield the parts that have any weight, each with its own."""
    for part in parts:
        own, weights = weights[: len(part.values)], weights[len(part.values) :]
        if own.any():
            yield part, own


def _barrier(
    loop: DifferentiableLoop, reach: float, weight: float
) -> tuple[float, Callable[[], Array]]:
    """Return a logarithmic barrier on the poles, which fades out at `reach`, and its gradient."""
    margins = loop.margins()
    ratios = np.minimum(margins.values / reach, 1)
    slopes = weight * (1 - 1 / ratios) / reach
    return weight * float(np.sum(ratios - 1 - np.log(ratios))), partial(margins.gradient, slopes)


def evaluation_seconds(plants: Sequence[Plant], goals: Sequence[Goal]) -> float:
    """Return a nominal time for one evaluation of the goals, from the size of the plants alone.

    Limits on effort rest on this and not on the clock, so that a seed fixes the result. The
    three terms are Python's overhead, and the quadratic and cubic parts of a Schur decomposition.
    """
    schur = sum(2.5e-4 + 3e-7 * plant.n**2 + 1.5e-9 * plant.n**3 for plant in plants)
    return schur * sum(goal.work for goal in goals)
