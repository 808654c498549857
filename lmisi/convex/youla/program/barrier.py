"""A barrier method for one norm under limits on others.

Each norm, the largest of its levels, is smoothed to min over s of ρ·s − μ·Σ log(s − λ), and μ
falls to zero. A limit is one more level, fixed at 1, so the sum is an exact penalty for a large
ρ. Every point is then admissible: no first phase is needed, and frequencies can join at any time.
The levels λ are squared norms in units of `unit`, as functions of a step from a starting point.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.convex.youla.program.samples import LoopSamples, proceed
from lmisi.linalg.response import adjoint, real_rows

# μ falls by this factor once the Newton decrement is below the second number.
_SHRINK, _CENTRED = 0.15, 0.3
# These limits end a run that rounding keeps from converging.
_NEWTON_STEPS, _STAGES, _LARGEST_PENALTY = 25, 50, 1e5
# The powers of the squared singular values. The last ends within about 0.5% of the norm.
_POWERS = (4, 16, 64, 256)
# The true peaks join the samples after this many steps at each power.
_STEPS = 20


@dataclass
class NormTerm:
    """A norm to minimise or, if `limited`, to hold below the level 1."""

    measures: Sequence["H2Levels | HinfLevels"]
    limited: bool
    penalty: float = 1.0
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
        depths, slack = levels.max() - levels, mu / self.penalty
        for _ in range(50):  # Newton's method on the harmonic sum, which rises to the root
            inverse = 1 / (depths + slack)
            total = inverse.sum()
            rise = total * (total * mu / self.penalty - 1) / (inverse @ inverse)
            slack += rise
            if rise <= 1e-9 * slack:
                break
        ceiling = float(levels.max() + slack)
        return self.penalty * ceiling - mu * float(np.log(depths + slack).sum()), ceiling


def minimax(
    terms: list[NormTerm], size: int, tolerance: float, ridge: Array, budget: Budget
) -> Array:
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
        grew = sum(term.survey(step, slack / term.penalty) for term in terms)
        broken = [term for term in terms if term.limited and term.top > 1]
        done = count * mu <= tolerance * scale
        if budget.expired:
            break
        if grew and (done or broken):
            continue
        if broken and max(term.penalty for term in broken) < _LARGEST_PENALTY * scale:
            for term in broken:
                term.penalty *= 10
            mu *= 4
            continue
        if done or (broken and count * mu < 1e-3 * max(term.penalty for term in broken)):
            break
        shrink = max(_SHRINK, 0.9 * tolerance * scale / (count * mu))
        mu *= shrink
        ahead = step + (1 - shrink) * tangent
        step = min(step, ahead, key=lambda point: _value(terms, point, mu, ridge)[0])
    return step


def _value(
    terms: list[NormTerm], step: Array, mu: float, ridge: Array
) -> tuple[float, list[float]]:
    values, ceilings = zip(*(term.smoothed(step, mu) for term in terms), strict=True)
    return sum(values) / mu + float(np.sum((ridge * step) ** 2)), list(ceilings)


def _centre(
    terms: list[NormTerm], step: Array, mu: float, ridge: Array, budget: Budget
) -> tuple[Array, Array]:
    """Minimise by Newton's method. Also return the tangent that leads on to μ = 0."""
    value, ceilings = _value(terms, step, mu, ridge)
    length, tangent = 1.0, np.zeros_like(step)
    for count in range(1, _NEWTON_STEPS + 1):
        if budget.expired:
            break
        budget.report(f"convex step: Newton step {count} at the barrier weight {mu:.0e}")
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
    terms: list[NormTerm], step: Array, ceilings: list[float], mu: float, ridge: Array
) -> tuple[Array, Array, Array]:
    """Return the gradient, Newton's direction and the path's tangent, with each s eliminated."""
    gradient, hessian, drift = 2 * ridge**2 * step, np.diag(2 * ridge**2), np.zeros_like(step)
    for term, ceiling in zip(terms, ceilings, strict=True):
        parts = zip(*(each.derivatives(step, ceiling) for each in term.measures), strict=True)
        slope, second, mixed, curvature = (sum(part[1:], part[0]) for part in parts)
        curvature += (ceiling - 1) ** -2 if term.limited else 0
        gradient += slope
        hessian += second - np.outer(mixed, mixed / curvature)
        drift += mixed * term.penalty / (mu * curvature)
    diagonal = np.abs(np.diag(hessian))
    for damping in (1e-13, 1e-9, 1e-5, 1e-1, 1e3):
        factor, failed = lapack.dpotrf(hessian + np.diag(damping * diagonal))
        if not failed:
            direction, tangent = lapack.dpotrs(factor, np.column_stack([-gradient, drift]))[0].T
            return gradient, direction, tangent
    raise np.linalg.LinAlgError("the barrier's Hessian is not positive definite")


class BarrierSlopes(NamedTuple):
    """The derivatives of −Σ log(s − λ): in the step, twice in it, in it and s, and twice in s."""

    gradient: Array
    hessian: Array
    mixed: Array
    curvature: float


class H2Levels:
    """The squared H2 norm: the single level fixed + ‖jacobian·step + residual‖²."""

    def __init__(
        self, samples: LoopSamples, start: Array, directions: Array, unit: float, budget: Budget
    ) -> None:
        loop = samples.closed_loop(start)
        triangle = samples.triangle(directions, loop, budget) / unit
        self.jacobian, self.residual = triangle[:, :-1], triangle[:, -1]
        self._gram = 2 * self.jacobian.T @ self.jacobian
        self.fixed = max(float(np.sum(abs(loop / unit) ** 2) - np.sum(self.residual**2)), 0.0)

    def levels(self, step: Array) -> Array:
        return np.array([self.fixed + np.sum((self.jacobian @ step + self.residual) ** 2)])

    def derivatives(self, step: Array, ceiling: float) -> BarrierSlopes:
        slack = ceiling - self.levels(step)[0]
        slope = 2 * self.jacobian.T @ (self.jacobian @ step + self.residual) / slack
        hessian = self._gram / slack + np.outer(slope, slope)
        return BarrierSlopes(slope, hessian, -slope / slack, slack**-2)

    def survey(self, step: Array, threshold: float) -> tuple[float, bool]:
        return float(self.levels(step)[0]), False


class HinfLevels:
    """The squared singular values at some frequencies, to which a fine grid adds the peaks."""

    def __init__(
        self, grid: LoopSamples, watched: Array, start: Array, directions: Array, unit: float
    ) -> None:
        self._grid, self._watched, self._unit = grid, watched, unit
        self._start, self._directions = start, directions
        self._flat = directions.reshape(start.size, directions.shape[2])
        self._watched[0] = True
        self._watch()

    def levels(self, step: Array) -> Array:
        return _squares(self._loop(self._samples, step)).ravel()

    def survey(self, step: Array, threshold: float) -> tuple[float, bool]:
        """Return the highest level on the grid, and whether peaks above `threshold` have joined."""
        parts = map(self._grid.only, self._grid.batches(4 * self._grid.open_loop.size))
        heights = np.concatenate([_squares(self._loop(part, step))[:, -1] for part in parts])
        heights /= self._unit**2
        new = peaks_above(heights, threshold)
        if new.any():
            self._watched = self._watched | new
            self._watch()
        return float(heights.max()), bool(new.any())

    def soft_maximum(self, step: Array, power: float) -> tuple[float, Array]:
        """Return log(Σ level^power) / power, and its gradient."""
        T = self._loop(self._samples, step)
        levels, vectors = np.linalg.eigh(adjoint(T) @ T)
        top = levels.max()
        shares = (levels.clip(0) / top) ** (power - 1)
        total = np.sum(shares * levels / top)
        weights = T @ (vectors * shares[:, None]) @ adjoint(vectors) * (2 / top / total)
        return np.log(top) + np.log(total) / power, self._samples.gradient(
            weights
        ).ravel() @ self._flat

    def derivatives(self, step: Array, ceiling: float) -> BarrierSlopes:
        T = self._loop(self._samples, step)
        B = np.linalg.inv(ceiling * np.eye(T.shape[2]) - adjoint(T) @ T)
        TB = T @ B
        gradient, mixed = (self._samples.gradient(M).ravel() @ self._flat for M in (TB, TB @ B))
        # For a change L·M·R the second derivative is 2·tr(M*·outer·M·inner) + 2·Re tr((cross·M)²).
        L, R = self._samples.frames[0], adjoint(self._samples.frames[1])
        TL = adjoint(T) @ L
        BTL = B @ TL
        outer, inner, cross = adjoint(L) @ L + adjoint(TL) @ BTL, R @ B @ adjoint(R), R @ BTL
        curvature = float(np.sum(np.abs(B) ** 2))
        return BarrierSlopes(
            2 * gradient, 2 * self._hessian(outer, inner, cross), -2 * mixed, curvature
        )

    def _loop(self, samples: LoopSamples, step: Array) -> Array:
        return samples.closed_loop(self._start + (self._flat @ step).reshape(self._start.shape))

    def _watch(self) -> None:
        samples = self._grid.only(self._watched)
        self._samples = samples.weighted(np.full(len(samples), self._unit**-2.0))
        self._factors: tuple[Array, Array] | None = None

    def _hessian(self, outer: Array, inner: Array, cross: Array) -> Array:
        self._factors = self._factors or self._samples.factored_jacobian(self._directions)
        (F, a, _), b, (Q, W) = outer.shape, inner.shape[1], self._factors

        def between(left: Array, right: Array) -> Array:
            """Return left·M·right for each column M of Q."""
            half = (left @ Q.reshape(F, a, -1)).reshape(F, left.shape[1], b, -1)
            return np.asarray(right.swapaxes(1, 2)[:, None] @ half)

        rows = adjoint(Q)
        hermitian = rows @ between(outer, inner).reshape(Q.shape)
        symmetric = rows @ between(cross, cross).conj().swapaxes(1, 2).reshape(Q.shape)
        W, images = (M.reshape(-1, W.shape[2]) for M in (W, hermitian @ W + symmetric @ W.conj()))
        return real_rows(W).T @ real_rows(images)


def peaks_above(values: Array, level: float) -> Array:
    """Mark the local maxima above a level."""
    padded = np.pad(values, 1)
    return np.asarray((values >= padded[:-2]) & (values >= padded[2:]) & (values > level))


def _squares(T: Array) -> Array:
    """Return the eigenvalues of T*T, from the smaller of T*T and TT*."""
    missing = T.shape[2] - T.shape[1]
    if missing <= 0:
        return np.linalg.eigvalsh(adjoint(T) @ T)
    return np.pad(np.linalg.eigvalsh(T @ adjoint(T)), ((0, 0), (missing, 0)))


def soft_minimum(levels: HinfLevels, size: int, budget: Budget) -> Array:
    """Return a step whose highest level is nearly the least."""
    step = np.zeros(size)
    best = levels.survey(step, 0)[0], step

    def function(step: Array, power: float) -> tuple[float, Array]:
        proceed(budget, f"soft maximum with the power {power}")
        return levels.soft_maximum(step, power)

    for power in _POWERS:
        options = {"maxfun": _STEPS, "maxcor": _STEPS}
        step = minimize(function, step, (power,), "L-BFGS-B", jac=True, options=options).x
        top = levels.survey(step, levels.levels(step).max() * (1 - 1 / power))[0]
        best = min(best, (top, step), key=lambda each: each[0])
    return best[1]
