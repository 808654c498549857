"""The function that descent minimises: the log of the cost, and what keeps the loop in bounds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lmisi.arguments import Array
from lmisi.tuning.limits import Limit, stability_limit
from lmisi.tuning.sensitivity import Loop
from lmisi.tuning.space import Matrices, Space

# From slacks to their price and its derivatives.
Price = Callable[[Array], tuple[float, Array]]

# A barrier is felt only by slacks below this.
_ZONE = 0.2
# Where the infimum lies at infinite gain, a tenfold gain must buy about this much of the cost.
_GAIN_PRICE = 1e-4
_HIGH_GAIN, _HIGHEST_GAIN = 1e2, 1e6


def barrier(weight: float) -> Price:
    """A logarithmic barrier that fades to nothing, smoothly, inside the feasible set."""

    def price(slacks: Array) -> tuple[float, Array]:
        if not slacks.min() > 0:
            return math.inf, slacks
        ratio = np.minimum(slacks / _ZONE, 1)
        return weight * float(np.sum(ratio - 1 - np.log(ratio))), weight * (1 - 1 / ratio) / _ZONE

    return price


def penalty(weight: float, aim: float) -> Price:
    """A quadratic price on slacks below `aim`, for a start outside the feasible set."""

    def price(slacks: Array) -> tuple[float, Array]:
        miss = np.minimum(slacks - aim, 0)
        return weight * float(miss @ miss), 2 * weight * miss

    return price


@dataclass(frozen=True, eq=False)
class Point:
    """The merit at x. `slack` is the least of the requirements'; `held` says if a limit is felt."""

    x: Array
    value: float
    gradient: Array
    cost: float
    slack: float
    margin: float
    held: bool
    worst: Loop


class Merit:
    """log(worst cost), plus the price of the limits, of near instability and of a high gain.

    `room` is the distance from instability at which a barrier begins. Without it descent would
    run to the boundary wherever the cost does not see a mode. Costs below `floor` count as zero.
    `costed` are the plants on which the cost is measured, where they are not those of the limits.
    """

    def __init__(
        self,
        space: Space,
        plants: Sequence[Matrices],
        norm: str,
        limits: Sequence[Limit] = (),
        costed: Sequence[Matrices] | None = None,
    ) -> None:
        self._costed = costed
        self.space, self.plants, self.norm, self.limits = space, plants, norm, limits
        self.price, self.wall = barrier(0), barrier(0)
        self.room = self.floor = 0.0
        self.highest_gain = _HIGHEST_GAIN * space.reach
        self._guesses: list[list[float]] = [[] for _ in plants]
        n, channels = max(len(plant.A) for plant in plants), max(plants[0].D11.shape)
        self.seconds = len(plants) * evaluation_seconds(n, norm, len(limits), channels)

    @property
    def smooth(self) -> bool:
        return self.norm == "h2" and len(self.plants) == 1 and not self.limits

    def __call__(self, x: Array, ceiling: float = math.inf) -> Point | None:
        """Return None where the merit is infinite. A value above `ceiling` may be understated."""
        try:
            point = self._evaluate(x, ceiling)
        except np.linalg.LinAlgError:
            return None
        finite = point is not None and math.isfinite(point.value + point.gradient.sum())
        return point if finite else None

    def _evaluate(self, x: Array, ceiling: float) -> Point | None:
        K = self.space.gain(x)
        loops = [Loop(plant, K) for plant in self.plants]
        if not all(loop.margin > 1e-14 * np.abs(loop.A).max() for loop in loops):
            return None
        value, gradient, slack, held = 0.0, np.zeros_like(K), math.inf, False
        for loop in loops:
            terms = [(limit, self.price) for limit in self.limits]
            if loop.margin < self.room:
                terms.append((stability_limit(self.room / _ZONE), self.wall))
            for limit, price in terms:
                slacks, pull = limit(loop, K)
                amount, weights = price(slacks)
                if not amount < math.inf:
                    return None
                slack = min(slack, slacks.min())
                if weights.any():
                    value, gradient, held = value + amount, gradient + pull(weights), True
        margin = min(loop.margin for loop in loops)
        if self._costed is not None:
            loops = [Loop(plant, K) for plant in self._costed]
        costs = [
            loop.h2() if self.norm == "h2" else loop.hinf(guesses, enough=np.exp(ceiling - value))
            for loop, guesses in zip(loops, self._guesses, strict=True)
        ]
        worst = max(range(len(loops)), key=lambda i: costs[i][0])
        cost, slope = costs[worst]
        level = max(math.hypot(cost, self.floor), 1e-150)
        amount, push = self._gain_price(x)
        gradient = self.space.slope(gradient + slope * (cost / level / level)) + push
        return Point(
            x, value + math.log(level) + amount, gradient, cost, slack, margin, held, loops[worst]
        )

    def _gain_price(self, x: Array) -> tuple[float, Array]:
        square, high, highest = (
            float(x @ x),
            (_HIGH_GAIN * self.space.reach) ** 2,
            self.highest_gain**2,
        )
        weight = _GAIN_PRICE / math.log(100)
        amount = weight * math.log1p(square / high) + square / highest
        return amount, 2 * (weight / (high + square) + 1 / highest) * x


def evaluation_seconds(states: int, norm: str, limits: int = 0, channels: int = 0) -> float:
    """A nominal time for one evaluation. Effort is counted in it, so results repeat anywhere."""
    schur = 2.5e-4 + 3e-7 * states**2 + 1.5e-9 * states**3
    sweep = 3 * schur - 4e-4 + 4e-9 * channels**2 * states if norm == "hinf" else 0
    return schur * (1 + limits) + sweep
