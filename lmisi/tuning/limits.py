"""Requirements as slacks: numbers that are positive where they hold, of order one at ease."""

import math
from collections.abc import Callable

import numpy as np

from lmisi.arguments import Array
from lmisi.goals import (
    Damping,
    DecayRate,
    GainBound,
    NormBound,
    PoleRadius,
    Requirement,
)
from lmisi.tuning.sensitivity import Loop

# The slacks, and a function from their weights to the gradient of their weighted sum.
Slacks = tuple[Array, Callable[[Array], Array]]
Limit = Callable[[Loop, Array], Slacks]


def as_limit(requirement: Requirement, dt: float, units: Array) -> Limit:
    """Return the slacks of a requirement, as a function of the loop and its gain."""
    match requirement:
        case DecayRate(alpha=alpha) if dt:
            return _disc(math.exp(-alpha * dt), discrete=True)
        case DecayRate(alpha=alpha):
            return _half_plane(alpha)
        case PoleRadius(r=radius):
            return _disc(radius, bool(dt))
        case Damping(zeta=zeta):
            return _cone(zeta, bool(dt))
        case NormBound():
            return _norm(requirement)
        case GainBound(limit=limit):
            return _gain(limit, units)


def stability_limit(room: float) -> Limit:
    """Return each pole's distance from instability, in multiples of `room`."""

    def limit(loop: Loop, K: Array) -> Slacks:
        outward = np.exp(-1j * np.angle(loop.poles)) if loop.plant.discrete else 1
        return _of_poles(loop, loop.margins(loop.poles) / room, -outward / room)

    return limit


def _of_poles(loop: Loop, slacks: Array, derivatives: Array | float) -> Slacks:
    return slacks, lambda weights: loop.pole_gradient(weights * derivatives)


def _half_plane(alpha: float) -> Limit:
    scale = alpha or 1e-300
    return lambda loop, K: _of_poles(loop, (-loop.poles.real - alpha) / scale, -1 / scale)


def _disc(radius: float, discrete: bool) -> Limit:
    scale = max(min(radius, 1 - radius) if discrete and radius < 1 else radius, 1e-12)

    def limit(loop: Loop, K: Array) -> Slacks:
        outward = np.exp(-1j * np.angle(loop.poles))
        return _of_poles(loop, (radius - np.abs(loop.poles)) / scale, -outward / scale)

    return limit


def _cone(zeta: float, discrete: bool) -> Limit:
    # Real poles have a ratio of exactly 1, and must count as strictly inside.
    least, scale = min(zeta, 1 - 1e-7), max(min(zeta, 1 - zeta), 1e-2)

    def limit(loop: Loop, K: Array) -> Slacks:
        z = np.where(loop.poles == 0, 1e-300, loop.poles)
        s = np.log(z) if discrete else z
        size = np.abs(s)
        derivatives = (s.real * s.conj() / size**2 - 1) / size / (z if discrete else 1)
        return _of_poles(loop, (-s.real / size - least) / scale, derivatives / scale)

    return limit


def _norm(bound: NormBound) -> Limit:
    guesses: list[float] = []

    def limit(loop: Loop, K: Array) -> Slacks:
        if bound.norm == "h2":
            value, gradient = loop.h2(bound.rows, bound.columns)
        else:
            value, gradient = loop.hinf(guesses, bound.rows, bound.columns)
        value = max(value, 1e-30 * bound.limit)
        return np.log([bound.limit / value]), lambda weights: -weights[0] / value * gradient

    return limit


def _gain(most: float, units: Array) -> Limit:
    def limit(loop: Loop, K: Array) -> Slacks:
        U, values, Vt = np.linalg.svd(K * units, full_matrices=False)
        values = values.clip(1e-30 * most)
        return np.log(most / values), lambda weights: -(U * (weights / values)) @ Vt * units

    return limit
