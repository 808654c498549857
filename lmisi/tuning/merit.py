"""The function that descent minimises: the log of the cost, plus penalties and barriers."""

import math
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.goals import Goal, NormBound
from lmisi.loops.differentiable import DifferentiableLoop
from lmisi.loops.exact_delays import ExactDelayLoop, Ported
from lmisi.structures.structure import Parametrisation
from lmisi.systems.plant import Plant

# Maps the slacks of constraints to the term that they add to the merit, and its derivatives.
Penalty = Callable[[Array], tuple[float, Array]]
_Slacks = tuple[Array, Callable[[Array], Array]]

# A barrier is felt only by slacks below this.
_ZONE = 0.2
# Where the infimum lies at infinite gain, a tenfold gain must buy about this share of the cost.
_GAIN_WEIGHT = 1e-4
# That holds from the first of these gains on, and the second is all but forbidden. Both are
# multiples of the gain that moves the plant's fastest pole.
_HIGH_GAIN, _HIGHEST_GAIN = 1e2, 1e6
# Below so many states a Hamiltonian test costs no more than following the peaks.
_TRACKED_STATES = 16


def barrier(weight: float) -> Penalty:
    """Return a logarithmic barrier that fades to nothing, smoothly, inside the feasible set."""

    def term(slacks: Array) -> tuple[float, Array]:
        if not slacks.min() > 0:
            return math.inf, slacks
        ratio = np.minimum(slacks / _ZONE, 1)
        return weight * float(np.sum(ratio - 1 - np.log(ratio))), weight * (1 - 1 / ratio) / _ZONE

    return term


def quadratic_penalty(weight: float, aim: float) -> Penalty:
    """Return a penalty on slacks below `aim`, for a start outside the feasible set."""

    def term(slacks: Array) -> tuple[float, Array]:
        miss = np.minimum(slacks - aim, 0)
        return weight * float(miss @ miss), 2 * weight * miss

    return term


class Cost(NamedTuple):
    """The largest ratio, the smoothed maximum of the log ratios, and its gradient in the gain.

    `loop` is the channel where the largest lies, and `tied` says whether others come close.
    """

    ratio: float
    value: float
    gradient: Array
    loop: DifferentiableLoop
    tied: bool


class Point(NamedTuple):
    """The merit at x, with the least slack of a requirement and the least stability margin.

    `constrained` says whether a barrier or the smoothing is felt, and so should be lowered.
    """

    x: Array
    value: float
    gradient: Array
    cost: Cost
    slack: float
    margin: float
    constrained: bool


class Merit:
    """The merit of a parametrisation on `augmented` plants. Its attributes set the terms.

    `exact` holds the exact model of each plant that has dead time.

    penalty:    the term of the requirements.
    wall:       the term of poles within `room` of instability. Without it descent would run to
                the boundary wherever the cost does not see a mode.
    smoothing:  the temperature of the log-sum-exp that stands for the largest log ratio.
    floor:      ratios below this count as zero.
    tracking:   whether H∞ norms only follow their known peaks, and so may be understated.
    """

    def __init__(
        self,
        parameters: Parametrisation,
        plants: Sequence[Plant],
        objective: Sequence[Goal],
        requirements: Sequence[Goal] = (),
        exact: Sequence[Ported | None] = (),
    ) -> None:
        self.parameters, self.plants, self.objective = parameters, plants, objective
        self.requirements = [goal for goal in requirements if goal.level]
        self.penalty, self.wall = quadratic_penalty(0, 0), barrier(0)
        self.room, self.floor, self.smoothing = 0.0, 1e-150, 1e-12
        self._fast_gain = parameters.scales.bandwidth / parameters.scales.rate
        self.highest_gain = _HIGHEST_GAIN * self._fast_gain
        self._memories: list[dict] = [{} for _ in plants]
        self._exact, self.tracking = exact, False
        goals = [*objective, *self.requirements]
        self.smooth = len(plants) == len(goals) == 1 and goals[0].smooth
        hinf = any(isinstance(g, NormBound) and g.norm == "hinf" and g.plain for g in goals)
        self._modal = not (hinf or any(goal.smooth for goal in goals))
        self.can_track = hinf and max(plant.n for plant in plants) >= _TRACKED_STATES
        self.seconds = evaluation_seconds(plants, goals)

    def loops(self, x: Array) -> list[DifferentiableLoop]:
        gain, scales = self.parameters.gain(x), self.parameters.scales
        loops = [
            ExactDelayLoop(plant, gain, scales, memory, exact)
            if exact
            else DifferentiableLoop(plant, gain, scales, memory)
            for plant, memory, exact in zip_longest(self.plants, self._memories, self._exact)
        ]
        for loop in loops:
            loop.tracking = self.tracking
        return loops

    def stable_loops(self, x: Array) -> list[DifferentiableLoop] | None:
        """Return the loops at x, or None unless all are stable."""
        loops = self.loops(x)
        for loop in loops if self._modal else ():
            _ = loop.poles  # These then give the margin too, which saves a Schur form.
        return loops if all(loop.margin > 1e-14 * np.abs(loop.A).max() for loop in loops) else None

    def __call__(self, x: Array, ceiling: float = math.inf) -> Point | None:
        """Return None where the merit is infinite. A value above `ceiling` may be understated."""
        try:
            point = self._evaluate(x, ceiling)
        except np.linalg.LinAlgError:
            return None
        finite = point is not None and math.isfinite(point.value + point.gradient.sum())
        return point if finite else None

    def _evaluate(self, x: Array, ceiling: float) -> Point | None:
        if (loops := self.stable_loops(x)) is None:
            return None
        value, gradient, slack, felt = 0.0, np.zeros_like(loops[0].gain), math.inf, False
        for loop in loops:
            terms = [(self.penalty, *_slacks(goal, loop)) for goal in self.requirements]
            if loop.margin < self.room:
                terms.append((self.wall, *stability_slacks(loop, self.room / _ZONE)))
            for penalty, slacks, slope in terms:
                amount, weights = penalty(slacks)
                if not amount < math.inf:
                    return None
                slack = min(slack, slacks.min())
                if weights.any():
                    value, gradient, felt = value + amount, gradient + slope(weights), True
        cost = self.cost(loops, enough=np.exp(ceiling - value))
        amount, push = self.gain_term(x)
        gradient = self.parameters.pull_back(x, gradient + cost.gradient) + push
        margin = min(loop.margin for loop in loops)
        return Point(
            x, value + cost.value + amount, gradient, cost, slack, margin, felt or cost.tied
        )

    def cost(self, loops: list[DifferentiableLoop], enough: float = math.inf) -> Cost:
        """Return the objective on stable loops. A ratio above `enough` may be understated."""
        parts = []
        for loop in loops:
            loop.enough = enough
            parts += [(goal, goal.pieces(loop), loop) for goal in self.objective]
        ratios, slopes = zip(*(goal.ratios(each.values) for goal, each, _ in parts), strict=True)
        levels = [np.hypot(each, self.floor) for each in ratios]
        top = max(each.max() for each in levels)
        shares = [(each / top) ** (1 / self.smoothing) for each in levels]
        total, gradient = sum(each.sum() for each in shares), np.zeros_like(loops[0].gain)
        for k, (_, pieces, _) in enumerate(parts):
            if (active := shares[k] > 1e-12).any():
                weights = shares[k] / total * (ratios[k] / levels[k]) ** 2 * slopes[k]
                gradient += pieces.gradient(np.where(active, weights, 0))
        k = int(np.argmax([each.max() for each in ratios]))
        loop = parts[k][1].loop or parts[k][2].state_weighted()
        value = float(np.log(top) + self.smoothing * np.log(total))
        return Cost(float(ratios[k].max()), value, gradient, loop, total > 1 + 1e-6)

    def gain_term(self, x: Array) -> tuple[float, Array]:
        """Return the term that keeps gains moderate, and its gradient."""
        square, high = float(x @ x), (_HIGH_GAIN * self._fast_gain) ** 2
        weight, highest = _GAIN_WEIGHT / math.log(100), self.highest_gain**2
        amount = weight * math.log1p(square / high) + square / highest
        return amount, 2 * (weight / (high + square) + 1 / highest) * x


def _slacks(goal: Goal, loop: DifferentiableLoop) -> _Slacks:
    """Return numbers that are positive where a goal holds, and their weighted gradient."""
    pieces = goal.pieces(loop)
    ratios, slopes = goal.ratios(pieces.values)
    span = pieces.span
    return -np.log(ratios) / span, lambda weights: pieces.gradient(-weights * slopes / span)


def stability_slacks(loop: DifferentiableLoop, unit: float) -> _Slacks:
    """Return each pole's distance from instability, in a unit, and their weighted gradient."""
    poles, discrete = loop.poles, loop.plant.discrete
    margins = 1 - np.abs(poles) if discrete else -poles.real
    outward = np.exp(-1j * np.angle(poles)) if discrete else 1
    return margins / unit, lambda weights: loop.pole_gradient(-weights * outward / unit)


def evaluation_seconds(plants: Sequence[Plant], goals: Sequence[Goal]) -> float:
    """Return a nominal time for one evaluation of the goals, from the size of the plants alone.

    Limits on effort rest on this and not on the clock, so that a seed fixes the result. The
    three terms are Python's overhead, and the quadratic and cubic parts of a Schur decomposition.
    """
    schur = sum(2.5e-4 + 3e-7 * plant.n**2 + 1.5e-9 * plant.n**3 for plant in plants)
    return schur * sum(goal.work for goal in goals)
