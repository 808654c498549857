"""From a solver's optimum to a checked candidate, backing off where the problem is singular."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from lmisi.analysis.judge import judge
from lmisi.analysis.sparse_certificate import certify
from lmisi.errors import SolverFailure
from lmisi.static.gain import Point
from lmisi.static.search import Result, Search
from lmisi.systems.problem import Candidate

# In scaled units, a larger gain or a smaller stability margin may mark a singular problem.
_MODERATE_GAIN, _COMFORTABLE_MARGIN = 1e3, 1e-6
# Each share of the cost that may be given up, with the scaled gain that is then good enough.
_BACK_OFFS = ((5e-5, _MODERATE_GAIN), (5e-4, 1e6), (5e-3, math.inf))
# A scaled norm below this is zero but for the solver's accuracy.
_ZERO = {"h2": 1e-5, "hinf": 1e-6}
# Above this many states the Lyapunov certificate is a far quicker check than the true cost.
_JUDGED_STATES = 100


def settle(search: Search, result: Result, origin: str) -> Candidate | None:
    """Return a candidate at or near the result's point that passes its checks, if there is one."""
    point = result.point
    if point is None:
        return None
    best = checked(point, origin)
    if search.task.problem.objective == "stabilize":
        return best
    if not (best and _is_moderate(point)):
        best = _backed_off(search, (point, *(result.path or search.interior())), origin, best)
    if best and result.doubt and best.bound is not None:
        note = (
            "The solver stopped early: the bound holds, but its relative distance from the "
            f"restriction's optimum may be up to {result.doubt:.0e}."
        )
        return replace(best, notes=(*best.notes, note))
    return best


def checked(point: Point, origin: str) -> Candidate | None:
    """Return the point's candidate if the analysis layer, which knows no solver, accepts it."""
    problem = point.task.problem
    try:
        candidate = point.candidate(origin)
        if candidate.lyapunov is not None and problem.plant.n > _JUDGED_STATES:
            certify(problem, candidate)
            return candidate
        verdict = judge(problem, candidate)
    except (SolverFailure, np.linalg.LinAlgError):
        return None
    holds = (verdict.bound is None) == (candidate.bound is None)
    return candidate if holds and (verdict.met or not point.task.is_exact) else None


def _is_moderate(point: Point) -> bool:
    return point.scaled_gain <= _MODERATE_GAIN and point.scaled_margin >= _COMFORTABLE_MARGIN


def _backed_off(
    search: Search, path: tuple[Point, ...], origin: str, best: Candidate | None
) -> Candidate | None:
    """Step back along the path for as long as that buys a smaller gain or a larger margin."""
    optimum = current = path[0]
    zero = _ZERO[search.task.norm] * search.task.scaling.norm_unit(search.task.norm)
    for rung, (share, gain) in enumerate(_BACK_OFFS):
        point = _along(path, max(optimum.bound * (1 + share), zero * 10**rung))
        if not (candidate := checked(point, origin)):
            continue
        if best and not _is_gentler(point, current):
            break
        best, current = candidate, point
        if point.scaled_gain <= gain:
            break
    if current is optimum or best is None:
        return best
    # The path spreads what was given up over every inequality. A second run spends it on the gain.
    point = search.least_effort(current.bound) if current.scaled_gain > _MODERATE_GAIN else None
    if (
        point
        and _is_gentler(point, current)
        and point.scaled_margin >= min(current.scaled_margin / 2, _COMFORTABLE_MARGIN)
    ):
        best = checked(point, origin) or best
    amount = (
        f"by {current.bound / optimum.bound - 1:.3%}"
        if optimum.bound > zero
        else f"from zero to {current.bound:.1e}"
    )
    note = f"The optimum is singular: the bound was backed off {amount} for a moderate gain."
    return replace(best, notes=(note,) if best.bound else ())


def _is_gentler(point: Point, other: Point) -> bool:
    if other.scaled_margin < _COMFORTABLE_MARGIN and point.scaled_margin > 2 * other.scaled_margin:
        return True
    return 1.5 * point.scaled_gain < other.scaled_gain


def _along(path: tuple[Point, ...], bound: float) -> Point:
    """Return the point of the path that proves this bound, or else its far end."""
    for near, far in pairwise(path):
        if near.bound <= bound < far.bound:
            return near.towards(far, bound)
    return path[-1]
