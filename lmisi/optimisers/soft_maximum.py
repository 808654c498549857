"""Minimax by BFGS on a soft maximum, whose power q rises until it is the maximum.

With terms t for the cost and r for the requirements, the function is

    (log Σ exp(q·t) + ρ·log(1 + Σ exp(q·r))) / q.

It is smooth, and lies within a few 1/q of the exact penalty max t + ρ·max(r, 0). Its minimum meets
the requirements once ρ is twice their multipliers. A step sees all terms near the maximum at once,
so the number of steps hardly grows with the number of those that are active at the optimum.

On a sampled problem descent goes in rounds. After each, the true peaks are found. They decide
whether the round counts, and they join the samples.
"""

import math
from functools import cache, partial

import numpy as np

from lmisi.arguments import Array
from lmisi.optimisers.minimax import PENALTIES, Effort, Minimax, Terms
from lmisi.optimisers.quasi_newton import InverseHessian, Point, descend

# The first power, and that for a smooth cost, where it only sets the weight of the barrier.
_FIRST_POWER, _SMOOTH_POWER = 16, 1024
# A power is done with when a stretch of steps has gained this multiple of 1/q. That is little
# beside the error of the smoothing.
_SETTLED = 0.03
# While a requirement is missed, a stretch must also cut the miss by this fraction.
_MISS_SETTLED = 3e-3
# The steps in a stretch. Across kinks progress is unsteady, and the stretch is three times longer.
_STRETCH = 5
# The most steps between two searches for the peaks, which then take a fifth of the time.
_LONGEST_ROUND = 32
# The memory of BFGS covers most runs whole. Across kinks it must not lose its long steps at once.
_MEMORY, _INERTIA = 100, 0.9
# The power rises no further than the inverse of this. Beyond, rounding would hide the smoothing.
_FINEST = 1e-6
# A term with less weight than this is left out of the gradient, which saves computing its own.
_NEGLIGIBLE = 1e-7


def soft_maximum(values: Array, power: float) -> tuple[float, Array]:
    """Return log Σ exp(power·values) / power, and its derivatives, which sum to 1."""
    top = values.max()
    shares = np.exp(power * (values - top))
    total = shares.sum()
    return top + math.log(total) / power, np.where(shares > _NEGLIGIBLE, shares / total, 0)


def softened(
    problem: Minimax, x: Array, power: float = _FIRST_POWER, penalty: float = PENALTIES[0]
) -> Point | None:
    """Return the smooth function at x, with the terms as its `source`."""
    if (terms := problem(x, power)) is None:
        return None
    required, weights = terms.required, np.zeros(len(terms.values))
    cost, weights[~required] = soft_maximum(terms.values[~required], power)
    if required.any():
        miss, shares = soft_maximum(np.append(terms.values[required], 0), power)
        cost, weights[required] = cost + penalty * miss, penalty * shares[:-1]
    gradient = cache(partial(terms.gradient, weights))
    return Point(x, cost, gradient, partial(terms.preconditioner, weights), terms)


def minimise(problem: Minimax, start: Terms, tolerance: float, effort: Effort) -> Terms:
    """Return a local optimum to about the relative `tolerance`, or else the nearest miss."""
    kinked = not (problem.sampled or problem.smooth or start.required.any())
    # On true peaks alone the soft maximum jumps by about 1/q where one is born, so q starts high.
    power = 2 / tolerance if kinked else _SMOOTH_POWER if problem.smooth else _FIRST_POWER
    penalty = PENALTIES[0]
    stretch, steps = _STRETCH * (3 if kinked else 1), _LONGEST_ROUND // 4
    model = InverseHessian(start.x.size, _MEMORY, _INERTIA * kinked)
    best = here = effort.record(start, start)

    def enough(terms: Terms) -> float:
        if problem.smooth and not terms.barrier:
            return tolerance
        return _SETTLED / power + _MISS_SETTLED * penalty * terms.miss

    while not effort.over:
        function = partial(softened, problem, power=power, penalty=penalty)
        effort.spent += 1
        if (first := function(here.x)) is None:
            break
        point, values, settled = first, [first.value], True
        run = descend(function, first, model, effort, enough(first.source), problem.bounds, kinked)
        for point in run:
            values.append(point.value)
            if not problem.sampled:
                best = effort.record(best, point.source)
            if len(values) > stretch and values[-stretch - 1] - values[-1] < enough(point.source):
                break
            if problem.sampled and len(values) > steps:
                settled = False
                break
        there = problem(point.x) if problem.sampled else point.source
        true = there.penalised(penalty) if there else math.inf
        best = effort.record(best, there or best)
        # Whether a peak between the samples stands out, by more than the smoothing hides.
        missed = (true - point.source.penalised(penalty)) * power > 0.5 and point is not first
        if missed and true > first.value:
            steps = max(2, len(values) // 2)
            continue
        steps = min(2 * steps, _LONGEST_ROUND)
        if problem.sampled and best is start and true > start.penalised(penalty) and not missed:
            settled = True  # The start is too good for this power, as the result of another run is.
        else:
            here = there or here
        if settled and not missed:
            # About 1/q is left to gain, which may be too little to beat the incumbent.
            beaten = problem.sampled and (best.top - math.log(effort.incumbent)) * power > 0.5
            finest = power * max(tolerance, _FINEST) > 1 or enough(here) == tolerance
            if here.miss and penalty < PENALTIES[-1]:
                penalty *= 4
            elif finest or (beaten and power > _FIRST_POWER):
                break
            power *= 4
    return best
