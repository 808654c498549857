"""From a solver's optimum to a verified point, backing off where the problem is singular."""

import math
from dataclasses import replace
from itertools import pairwise

from lmisi.convex.static.attempts import Attempts, Incumbent
from lmisi.convex.static.gain import FeasiblePoint

# In scaled units, a larger gain or a smaller stability margin may mark a singular problem.
_MODERATE_GAIN, _COMFORTABLE_MARGIN = 1e3, 1e-6
# The back-off starts at this share of the norm, and grows tenfold until the scaled gain is below
# the next of these figures and some point has passed its checks.
_FIRST_SHARE, _MOST_STEPS = 5e-5, 10
_ACCEPTED_GAINS = (_MODERATE_GAIN, 1e6, 1e7, math.inf)
# A scaled norm below this is zero but for the solver's accuracy.
_ZERO = {"h2": 1e-5, "hinf": 1e-6}


def verified(attempts: Attempts, best: Incumbent) -> Incumbent | None:
    """Return the incumbent with a verified point at or near its own, if there is one."""
    optimum = best.point
    if optimum is None:
        return None
    point = optimum
    if attempts.task.problem.norm and not (optimum.is_verified and _is_moderate(optimum)):
        point = _backed_off(attempts, (optimum, *(best.path or attempts.interior())))
    if not point.is_verified:
        return None
    if point is optimum or not point.bound:
        return replace(best, point=point)
    if optimum.bound < point.bound < 1.1 * optimum.bound:
        amount = f"by {point.bound / optimum.bound - 1:.3%}"
    else:
        amount = f"from {optimum.bound:.3g} to {point.bound:.3g}"
    note = f"The optimum is singular: the bound was backed off {amount} for a moderate gain."
    return replace(best, point=point, notes=(note,))


def _is_moderate(point: FeasiblePoint) -> bool:
    return point.scaled_gain <= _MODERATE_GAIN and point.scaled_margin >= _COMFORTABLE_MARGIN


def _backed_off(attempts: Attempts, path: tuple[FeasiblePoint, ...]) -> FeasiblePoint:
    """Step back along the path for as long as that buys a smaller gain or a larger margin."""
    task, optimum, best = attempts.task, path[0], path[0]
    power, size = 2 if task.norm == "h2" else 1, abs(optimum.value)
    for step in range(_MOST_STEPS):
        zero = _ZERO[task.norm] * task.scaling.norm_unit(task.norm) * 10**step
        raised = max(size * (1 + _FIRST_SHARE * 10**step) ** power, zero**power)
        point = _along(path, optimum.value + raised - size)
        helps = not best.is_verified or _is_more_moderate(point, best)
        if helps and point.is_verified:
            best = point
        # A gain that does not fall is the plant's own, so even the first step then allows more.
        level = min(step if helps else max(step, 1), len(_ACCEPTED_GAINS) - 1)
        if best.is_verified and best.scaled_gain <= _ACCEPTED_GAINS[level]:
            break
    if best is optimum or best.scaled_gain <= _MODERATE_GAIN:
        return best
    # The path spreads the back-off over every inequality. A second run spends it on the gain.
    other, margin = (
        attempts.least_effort(best.value),
        min(best.scaled_margin / 2, _COMFORTABLE_MARGIN),
    )
    if other and _is_more_moderate(other, best) and other.scaled_margin >= margin:
        return other if other.is_verified else best
    return best


def _is_more_moderate(point: FeasiblePoint, other: FeasiblePoint) -> bool:
    if other.scaled_margin < _COMFORTABLE_MARGIN and point.scaled_margin > 2 * other.scaled_margin:
        return True
    return max(1.5 * point.scaled_gain, _MODERATE_GAIN) < other.scaled_gain


def _along(path: tuple[FeasiblePoint, ...], value: float) -> FeasiblePoint:
    """Return the point of the path that has this value, or else its far end."""
    for near, far in pairwise(path):
        if near.value <= value < far.value:
            return near.towards(far, value)
    return path[-1]
