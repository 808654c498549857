"""The H2 norm of a system with delays, by adaptive quadrature of Parseval's integral."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from lmisi.arguments import Array
from lmisi.frequency.peaks import Curve
from lmisi.loops.delays.model import DelaySystem, Undecided

_NODES, _WEIGHTS = legendre.leggauss(12)
# These give the last four Legendre coefficients of an interval. Where the nodes follow the
# function they far exceed the rule's error. Where they only sample a ripple, they are its noise.
_LAST = (legendre.legvander(_NODES, 11) * _WEIGHTS[:, None] * np.sqrt(np.arange(12) + 0.5))[:, 8:]
# The estimated error of the squared norm ends below this fraction. So 1e-4 of the norm, which the
# manual states, is over ten standard deviations of that noise.
_TOLERANCE = 2e-5
# This many intervals take about ten seconds.
_MOST_INTERVALS = 300_000


class Integral(NamedTuple):
    """An integral, the rule that gave it, and whether its estimated error is small enough."""

    value: float
    nodes: Array
    weights: Array
    settled: bool


def h2_norm(model: DelaySystem, knots: Array) -> float:
    """Return the norm on the frequencies between knots, which rise and resolve every pole."""

    def squares(frequencies: Array) -> Array:
        batches = (model.at(1j * frequencies[k]) for k in model.batches(len(frequencies)))
        return np.concatenate([np.sum(np.abs(batch) ** 2, axis=(1, 2)) for batch in batches])

    if not (found := integral(squares, knots)).settled:
        raise Undecided("the H2 norm did not settle: the delays are too long for so fast a loop")
    return math.sqrt(found.value / math.pi)


def integral(
    curve: Curve, knots: Array, offset: float = 0, most: int = _MOST_INTERVALS
) -> Integral:
    """Integrate between knots, to an error that is small against the integral plus `offset`."""

    def rule(low: Array, high: Array) -> tuple[Array, Array]:
        halves = (high - low)[:, None] / 2
        return low[:, None] + halves * (1 + _NODES), halves

    def measured(low: Array, high: Array) -> Array:
        nodes, halves = rule(low, high)
        scaled = curve(nodes.ravel()).reshape(nodes.shape) * halves
        return np.array([low, high, scaled @ _WEIGHTS, 2 * np.mean((scaled @ _LAST) ** 2, axis=1)])

    parts = measured(knots[:-1], knots[1:])
    while True:
        low, high, areas, variances = parts
        allowed = (_TOLERANCE * (areas.sum() + offset)) ** 2
        if not variances.sum() > allowed or len(low) > most:
            nodes, halves = rule(low, high)
            settled = bool(variances.sum() <= allowed)
            return Integral(areas.sum(), nodes.ravel(), (halves * _WEIGHTS).ravel(), settled)
        worst = variances >= min(variances.mean(), variances.max())
        # Unequal parts keep the nodes from falling into step with a ripple.
        cut = 0.53 * low[worst] + 0.47 * high[worst]
        added = measured(np.append(low[worst], cut), np.append(cut, high[worst]))
        parts = np.hstack([parts[:, ~worst], added])


def has_feedthrough(model: DelaySystem) -> bool:
    """Whether an impulse reaches the output, at once or after delays."""
    ports = model.part(np.flatnonzero(model.lags))
    G, points = ports.system, 1j * np.geomspace(1, 1e3, 5) / (model.longest or 1)
    terms = np.abs(G.D) + np.abs(G.C) @ np.abs(G.B)
    return bool(np.any(np.abs(ports.at(points)) > 1e-11 * terms))
