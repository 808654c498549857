"""The H2 norm of a system with delays, by adaptive quadrature of Parseval's integral."""

import math

import numpy as np
from numpy.polynomial import legendre

from lmisi.arguments import Array
from lmisi.loops.delays.model import DelaySystem, Undecided

_NODES, _WEIGHTS = legendre.leggauss(12)
# These give the last four Legendre coefficients of an interval. Where the nodes follow the
# function they far exceed the rule's error. Where they only sample a ripple, they are its noise.
_LAST = (legendre.legvander(_NODES, 11) * _WEIGHTS[:, None] * np.sqrt(np.arange(12) + 0.5))[:, 8:]
# The estimated error of the squared norm ends below this fraction. So 1e-4 of the norm, which is
# promised, is over ten standard deviations of that noise.
_TOLERANCE = 2e-5
# This many intervals take about ten seconds.
_MOST_INTERVALS = 300_000


def h2_norm(model: DelaySystem, knots: Array) -> float:
    """Return the norm on the frequencies between knots, which rise and resolve every pole."""

    def rule(low: Array, high: Array) -> Array:
        nodes = (low + high)[:, None] / 2 + (high - low)[:, None] / 2 * _NODES
        squares = [
            np.sum(np.abs(model.at(1j * nodes.flat[k])) ** 2, axis=(1, 2))
            for k in model.batches(nodes.size)
        ]
        scaled = np.concatenate(squares).reshape(nodes.shape) * (high - low)[:, None] / 2
        return np.array([low, high, scaled @ _WEIGHTS, np.mean((scaled @ _LAST) ** 2, axis=1) * 2])

    parts = rule(knots[:-1], knots[1:])
    while parts.shape[1] < _MOST_INTERVALS:
        low, high, areas, variances = parts
        if variances.sum() <= (allowed := (_TOLERANCE * areas.sum()) ** 2):
            return math.sqrt(areas.sum() / math.pi)
        worst = variances >= min(max(allowed / len(low), variances.mean()), variances.max())
        if not worst.any():
            break
        # Unequal parts keep the nodes from falling into step with a ripple.
        cut = 0.53 * low[worst] + 0.47 * high[worst]
        halves = rule(np.append(low[worst], cut), np.append(cut, high[worst]))
        parts = np.hstack([parts[:, ~worst], halves])
    raise Undecided(
        "the H2 norm did not settle, since the delays are too long for the loop's speed"
    )


def has_feedthrough(model: DelaySystem) -> bool:
    """Whether an impulse reaches the output, at once or after delays."""
    ports = model.part(np.flatnonzero(model.lags))
    G, points = ports.system, 1j * np.geomspace(1, 1e3, 5) / (model.longest or 1)
    terms = np.abs(G.D) + np.abs(G.C) @ np.abs(G.B)
    return bool(np.any(np.abs(ports.at(points)) > 1e-11 * terms))
