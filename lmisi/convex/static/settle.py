"""From a solver's optimum to a checked candidate, backing off where the problem is singular."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from lmisi.arguments import dense
from lmisi.convex.static.gain import Point
from lmisi.convex.static.search import Result, Search
from lmisi.errors import SolverFailure
from lmisi.loops.closing import closed_loop
from lmisi.problems.problem import Candidate
from lmisi.verify.judge import judge
from lmisi.verify.sparse_certificate import certify

# In scaled units, a larger gain or a smaller stability margin may mark a singular problem.
_MODERATE_GAIN, _COMFORTABLE_MARGIN = 1e3, 1e-6
# The back-off starts at this share of the cost, and grows tenfold until the scaled gain is below
# the next of these figures. Past their end it goes on only while nothing has passed its checks.
_FIRST_SHARE, _MOST_STEPS = 5e-5, 10
_ACCEPTED_GAINS = (_MODERATE_GAIN, 1e6, 1e7)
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
    if search.task.problem.norm is None:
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
        for plant in problem.plants if candidate.lyapunov is not None else ():
            A, P = closed_loop(plant, candidate.K).A, dense(candidate.lyapunov)
            np.linalg.cholesky(P - A.T @ P @ A if plant.discrete else -(A.T @ P + P @ A))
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
    for step in range(_MOST_STEPS):
        point = _along(path, max(optimum.bound * (1 + _FIRST_SHARE * 10**step), zero * 10**step))
        helps = best is None or _is_gentler(point, current)
        if helps and (candidate := checked(point, origin)):
            best, current = candidate, point
        # A gain that does not fall is the plant's own, so even the first step then allows more.
        level = step if helps else max(step, 1)
        if best and (
            level >= len(_ACCEPTED_GAINS) or current.scaled_gain <= _ACCEPTED_GAINS[level]
        ):
            break
    if current is optimum or best is None:
        return best
    best = _polished(search, current, origin) or best
    if current.bound < 1.1 * optimum.bound:
        amount = f"by {current.bound / optimum.bound - 1:.3%}"
    else:
        amount = f"from {optimum.bound:.1e} to {current.bound:.1e}"
    note = f"The optimum is singular: the bound was backed off {amount} for a moderate gain."
    return replace(best, notes=(note,) if best.bound else ())


def _polished(search: Search, point: Point, origin: str) -> Candidate | None:
    """The path spreads the back-off over every inequality. A second run spends it on the gain."""
    other = search.least_effort(point.bound) if point.scaled_gain > _MODERATE_GAIN else None
    margin = min(point.scaled_margin / 2, _COMFORTABLE_MARGIN)
    if other and _is_gentler(other, point) and other.scaled_margin >= margin:
        return checked(other, origin)
    return None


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
