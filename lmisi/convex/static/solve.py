"""The convex step for a static gain: solve a restriction, check the answer, back off if need be."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from lmisi.arguments import dense
from lmisi.budget import Budget
from lmisi.convex.lmi import backends
from lmisi.convex.lmi.conic import Layout, SolverStatus
from lmisi.convex.static.attempts import Attempts, Incumbent
from lmisi.convex.static.gain import FeasiblePoint
from lmisi.convex.static.generator import CONSTRAINTS, Generator
from lmisi.convex.static.task import NO_PROOF, prepare
from lmisi.errors import Error, Infeasible, InputError, SolverFailure, TimeLimit
from lmisi.goals import Damping
from lmisi.loops.closing import closed_loop
from lmisi.patterns.restriction import Restriction
from lmisi.problems.problem import Candidate, Problem
from lmisi.verify.certificate import certify
from lmisi.verify.judge import judge

__all__ = ["CONSTRAINTS", "conclude", "estimated_seconds", "solve_restriction", "solve_slack"]

# The slack form of a half-plane is tried with each of these, in scaled time.
_TIME_CONSTANTS = (0.1, 1.0, 0.01)
_SETUP_SECONDS = 0.01  # to build the least of programs
# In scaled units, a larger gain or a smaller stability margin may mark a singular problem.
_MODERATE_GAIN, _COMFORTABLE_MARGIN = 1e3, 1e-6
# The back-off starts at this share of the cost, and grows tenfold until the scaled gain is below
# the next of these figures and some point has passed its checks.
_FIRST_SHARE, _MOST_STEPS = 5e-5, 10
_ACCEPTED_GAINS = (_MODERATE_GAIN, 1e6, 1e7, np.inf)
# A scaled norm below this is zero but for the solver's accuracy.
_ZERO = {"h2": 1e-5, "hinf": 1e-6}
# Above this many states the Lyapunov certificate is a far quicker check than the true cost.
_JUDGED_STATES = 100


def solve_restriction(
    problem: Problem, restriction: Restriction, *, solver: str = "auto", budget: Budget
) -> Candidate:
    """Return the best K = YX⁻¹ with YΓ on T and a symmetric X with XΓ on R."""
    backends.check_installed(solver)
    return conclude(Attempts(prepare(problem, restriction), solver, budget), "convex restriction")


def solve_slack(
    problem: Problem, restriction: Restriction, *, solver: str = "auto", budget: Budget
) -> Candidate:
    """Return the best K = YF⁻¹ with a non-symmetric F on R, beside a full Lyapunov matrix.

    In continuous time a few time constants are tried, and their limit, the plain restriction.
    """
    backends.check_installed(solver)
    task = prepare(problem, restriction, slack=True)
    if not _has_border(problem):
        return conclude(Attempts(task, solver, budget), "slack restriction")
    searches = [Attempts(prepare(problem, restriction), solver, budget)]
    searches += [Attempts(task, solver, budget, time_constant=each) for each in _TIME_CONSTANTS]
    found: list[Candidate] = []
    errors: list[Error] = []
    for attempts in searches:
        try:
            found.append(conclude(attempts, "slack restriction"))
        except (Infeasible, SolverFailure, TimeLimit) as error:
            errors.append(error)
        if found and found[-1].bound is None:
            break
    if not found:
        raise min(errors, key=lambda e: (TimeLimit, Infeasible, SolverFailure).index(type(e)))
    steps = tuple(step for attempts in searches for step in attempts.steps)
    return replace(min(found, key=lambda candidate: candidate.bound or 0), steps=steps)


def estimated_seconds(problem: Problem, restriction: Restriction, slack: bool = False) -> float:
    """Return the rough time of the convex step on one core; inf if it would be refused."""
    try:
        task = prepare(problem, restriction, slack)
        layout = Layout(Generator(task, task.scaling, _TIME_CONSTANTS[0]).least_cost())
        seconds = backends.routes(layout, "auto")[0].seconds
    except InputError:
        return math.inf
    except Infeasible:
        return 0.0
    runs = len(_TIME_CONSTANTS) if slack and _has_border(problem) else 1
    return runs * (_SETUP_SECONDS + seconds) * (1.5 if problem.norm == "hinf" else 1)


def _has_border(problem: Problem) -> bool:
    """Whether the slack form holds a half-plane, and so depends on a time constant."""
    return not problem.plant.discrete or any(isinstance(r, Damping) for r in problem.requirements)


def conclude(attempts: Attempts, origin: str) -> Candidate:
    """Run the attempts to their end, and return a checked candidate or raise the fitting error."""
    result, verdict, candidate = Incumbent(), None, None
    for result in attempts.least_cost():
        if result.infeasible:
            raise _infeasible(attempts)
        if not result.doubt and (candidate := _settle(attempts, result, origin)):
            break
        rejected = result.point is not None and not result.doubt
        if verdict is None and (rejected or (result.point is None and result.suspect)):
            verdict = attempts.feasibility()
            if verdict.infeasible:
                raise _infeasible(attempts)
    if result.doubt:
        candidate = _settle(attempts, result, origin)
    if candidate is None and attempts.task.problem.norm is None and not attempts.extras:
        verdict = verdict or attempts.feasibility()
        candidate = _checked(verdict.point, origin) if verdict.point else None
    if candidate is None:
        raise _failure(attempts, result, verdict or Incumbent())
    return replace(candidate, steps=tuple(attempts.steps))


def _failure(attempts: Attempts, result: Incumbent, verdict: Incumbent) -> Error:
    """Say why nothing came of attempts that found no certificate of infeasibility."""
    if attempts.out_of_time:
        return TimeLimit("time ran out before the convex step found a controller; raise time_limit")
    seems_feasible = result.point or (verdict.point and not attempts.extras)
    if not seems_feasible and attempts.statuses != {SolverStatus.BROKE_DOWN}:
        return _infeasible(attempts)
    tried = "; ".join(f"{step.name}: {step.outcome}" for step in attempts.steps)
    return SolverFailure(f"no solver gave a controller that passes verification ({tried})")


def _infeasible(attempts: Attempts) -> Infeasible:
    wanted = [str(requirement) for requirement in attempts.task.problem.requirements]
    wanted += ["the added constraints"] if attempts.extras else []
    meeting = f" that meets {' and '.join(wanted)}" if wanted else ""
    first = "looser constraints" if attempts.extras else "method='auto'"
    return Infeasible(
        f"the convex restriction gives no stabilising gain{meeting}; {NO_PROOF}: "
        f"try {first}, another T or Gamma, or more links in S"
    )


def _settle(attempts: Attempts, result: Incumbent, origin: str) -> Candidate | None:
    """Return a candidate at or near the result's point that passes its checks, if there is one."""
    point = result.point
    if point is None:
        return None
    best = _checked(point, origin)
    if attempts.task.problem.norm is None:
        return best
    if not (best and _is_moderate(point)):
        best = _backed_off(attempts, (point, *(result.path or attempts.interior())), origin, best)
    if best and result.doubt and best.bound is not None:
        note = (
            "The solver stopped early: the bound holds, but its relative distance from the "
            f"restriction's optimum may be up to {result.doubt:.0e}."
        )
        return replace(best, notes=(*best.notes, note))
    return best


def _checked(point: FeasiblePoint, origin: str) -> Candidate | None:
    """Return the point's candidate if the judge, which knows no solver, accepts it."""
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


def _is_moderate(point: FeasiblePoint) -> bool:
    return point.scaled_gain <= _MODERATE_GAIN and point.scaled_margin >= _COMFORTABLE_MARGIN


def _backed_off(
    attempts: Attempts, path: tuple[FeasiblePoint, ...], origin: str, best: Candidate | None
) -> Candidate | None:
    """Step back along the path for as long as that buys a smaller gain or a larger margin."""
    optimum = current = path[0]
    zero = _ZERO[attempts.task.norm] * attempts.task.scaling.norm_unit(attempts.task.norm)
    for step in range(_MOST_STEPS):
        point = _along(path, max(optimum.bound * (1 + _FIRST_SHARE * 10**step), zero * 10**step))
        helps = best is None or _is_more_moderate(point, current)
        if helps and (candidate := _checked(point, origin)):
            best, current = candidate, point
        # A gain that does not fall is the plant's own, so even the first step then allows more.
        level = step if helps else max(step, 1)
        if best and current.scaled_gain <= _ACCEPTED_GAINS[min(level, len(_ACCEPTED_GAINS) - 1)]:
            break
    if current is optimum or best is None:
        return best
    best = _polished(attempts, current, origin) or best
    if current.bound < 1.1 * optimum.bound:
        amount = f"by {current.bound / optimum.bound - 1:.3%}"
    else:
        amount = f"from {optimum.bound:.1e} to {current.bound:.1e}"
    note = f"The optimum is singular: the bound was backed off {amount} for a moderate gain."
    return replace(best, notes=(note,) if best.bound else ())


def _polished(attempts: Attempts, point: FeasiblePoint, origin: str) -> Candidate | None:
    """The path spreads the back-off over every inequality. A second run spends it on the gain."""
    other = attempts.least_effort(point.bound) if point.scaled_gain > _MODERATE_GAIN else None
    margin = min(point.scaled_margin / 2, _COMFORTABLE_MARGIN)
    if other and _is_more_moderate(other, point) and other.scaled_margin >= margin:
        return _checked(other, origin)
    return None


def _is_more_moderate(point: FeasiblePoint, other: FeasiblePoint) -> bool:
    if other.scaled_margin < _COMFORTABLE_MARGIN and point.scaled_margin > 2 * other.scaled_margin:
        return True
    return 1.5 * point.scaled_gain < other.scaled_gain


def _along(path: tuple[FeasiblePoint, ...], bound: float) -> FeasiblePoint:
    """Return the point of the path that proves this bound, or else its far end."""
    for near, far in pairwise(path):
        if near.bound <= bound < far.bound:
            return near.towards(far, bound)
    return path[-1]
