"""A barrier method for one norm under limits on others.

Each norm, the largest of its levels, is smoothed to min over s of ρ·s − μ·Σ log(s − λ), and μ
falls to zero. A limit is one more level, fixed at 1, so the sum is an exact penalty for a large
ρ. Every point is then admissible: no first phase is needed, and frequencies can join at any time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.convex.youla.measures import Energy, Peak

_SHRINK = 0.15
_CENTRED = 0.3
_NEWTON_STEPS, _STAGES = 25, 50
_HARDEST = 1e5


@dataclass
class Term:
    """A norm to minimise or, if `limited`, to hold below the level 1."""

    measures: Sequence[Energy | Peak]
    limited: bool
    price: float = 1.0
    top: float = np.inf

    def levels(self, step: Array) -> Array:
        return np.concatenate([measure.levels(step) for measure in self.measures])

    def survey(self, step: Array, slack: float) -> bool:
        """Set `top` to the highest level anywhere, and return whether more are now watched."""
        threshold = self.levels(step).max() + slack
        tops, grown = zip(*(each.survey(step, threshold) for each in self.measures), strict=True)
        self.top = max(tops)
        return any(grown)

    def smoothed(self, step: Array, mu: float) -> tuple[float, float]:
        """Return the smooth value, and the ceiling s that gives it."""
        levels = self.levels(step)
        levels = np.append(levels, 1.0) if self.limited else levels
        depths, room = levels.max() - levels, mu / self.price
        for _ in range(50):  # Newton's method on the harmonic sum, which rises to the root
            inverse = 1 / (depths + room)
            total = inverse.sum()
            rise = total * (total * mu / self.price - 1) / (inverse @ inverse)
            room += rise
            if rise <= 1e-9 * room:
                break
        ceiling = float(levels.max() + room)
        return self.price * ceiling - mu * float(np.log(depths + room).sum()), ceiling


def minimax(terms: list[Term], size: int, tolerance: float, ridge: Array, budget: Budget) -> Array:
    """Return the best step, and leave each term's highest level in its `top`.

    The barrier has the added term ‖ridge·step‖², which keeps useless directions small.
    """
    step = np.zeros(size)
    count = sum(len(term.levels(step)) + 1 for term in terms)
    mu = 0.3 / count
    for _ in range(_STAGES):
        step, tangent = _centre(terms, step, mu, ridge, budget)
        scale = max(terms[0].levels(step).max(), 1e-9)
        slack = max(count * mu / 10, tolerance * scale / 4)
        grew = sum(term.survey(step, slack / term.price) for term in terms)
        broken = [term for term in terms if term.limited and term.top > 1]
        done = count * mu <= tolerance * scale
        if budget.expired:
            break
        if grew and (done or broken):
            continue
        if broken and max(term.price for term in broken) < _HARDEST * scale:
            for term in broken:
                term.price *= 10
            mu *= 4
            continue
        if done or (broken and count * mu < 1e-3 * max(term.price for term in broken)):
            break
        shrink = max(_SHRINK, 0.9 * tolerance * scale / (count * mu))
        mu *= shrink
        ahead = step + (1 - shrink) * tangent
        step = min(step, ahead, key=lambda point: _value(terms, point, mu, ridge)[0])
    return step


def _value(terms: list[Term], step: Array, mu: float, ridge: Array) -> tuple[float, list[float]]:
    values, ceilings = zip(*(term.smoothed(step, mu) for term in terms), strict=True)
    return sum(values) / mu + float(np.sum((ridge * step) ** 2)), list(ceilings)


def _centre(
    terms: list[Term], step: Array, mu: float, ridge: Array, budget: Budget
) -> tuple[Array, Array]:
    """Minimise by Newton's method. Also return the tangent that leads on to μ = 0."""
    value, ceilings = _value(terms, step, mu, ridge)
    length, tangent = 1.0, np.zeros_like(step)
    for _ in range(_NEWTON_STEPS):
        if budget.expired:
            break
        gradient, direction, tangent = _newton(terms, step, ceilings, mu, ridge)
        decrement = -float(gradient @ direction)
        length = min(1.0, 3 * length)
        while length > 1e-8:
            trial = _value(terms, step + length * direction, mu, ridge)
            if trial[0] <= value - 0.2 * length * decrement:
                break
            length *= 0.4
        else:
            break
        step, (value, ceilings) = step + length * direction, trial
        if decrement < _CENTRED:
            break
    return step, tangent


def _newton(
    terms: list[Term], step: Array, ceilings: list[float], mu: float, ridge: Array
) -> tuple[Array, Array, Array]:
    """Return the gradient, Newton's direction and the path's tangent, with each s eliminated."""
    gradient, hessian, drift = 2 * ridge**2 * step, np.diag(2 * ridge**2), np.zeros_like(step)
    for term, ceiling in zip(terms, ceilings, strict=True):
        parts = zip(*(each.derivatives(step, ceiling) for each in term.measures), strict=True)
        slope, second, mixed, curvature = (sum(part[1:], part[0]) for part in parts)
        curvature += (ceiling - 1) ** -2 if term.limited else 0
        gradient += slope
        hessian += second - np.outer(mixed, mixed / curvature)
        drift += mixed * term.price / (mu * curvature)
    diagonal = np.abs(np.diag(hessian))
    for damping in (1e-13, 1e-9, 1e-5, 1e-1, 1e3):
        factor, failed = lapack.dpotrf(hessian + np.diag(damping * diagonal))
        if not failed:
            direction, tangent = lapack.dpotrs(factor, np.column_stack([-gradient, drift]))[0].T
            return gradient, direction, tangent
    raise np.linalg.LinAlgError("the barrier's Hessian is not positive definite")
