"""The convex step for a static gain: solve a restriction, check the answer, back off if need be."""

import math
from dataclasses import replace
from itertools import pairwise

from lmisi.budget import Budget
from lmisi.convex.lmi import backends
from lmisi.convex.lmi.conic import Layout, SolverStatus, stopped_early
from lmisi.convex.static.attempts import Attempts, Incumbent
from lmisi.convex.static.gain import FeasiblePoint
from lmisi.convex.static.generator import CONSTRAINTS, Generator
from lmisi.convex.static.task import NO_PROOF, prepare
from lmisi.errors import Error, Infeasible, InputError, SolverFailure, TimeLimit
from lmisi.goals import Damping
from lmisi.patterns.restriction import Restriction
from lmisi.problems.problem import Candidate, Problem

__all__ = ["CONSTRAINTS", "best_point", "estimated_seconds", "solve_restriction", "solve_slack"]

# The slack form of a half-plane is tried with each of these, in scaled time.
_TIME_CONSTANTS = (0.1, 1.0, 0.01)
_SETUP_SECONDS = 0.01  # to build the least of programs
# In scaled units, a larger gain or a smaller stability margin may mark a singular problem.
_MODERATE_GAIN, _COMFORTABLE_MARGIN = 1e3, 1e-6
# The back-off starts at this share of the norm, and grows tenfold until the scaled gain is below
# the next of these figures and some point has passed its checks.
_FIRST_SHARE, _MOST_STEPS = 5e-5, 10
_ACCEPTED_GAINS = (_MODERATE_GAIN, 1e6, 1e7, math.inf)
# A scaled norm below this is zero but for the solver's accuracy.
_ZERO = {"h2": 1e-5, "hinf": 1e-6}


def solve_restriction(
    problem: Problem, restriction: Restriction, *, solver: str = "auto", budget: Budget
) -> Candidate:
    """Return the best K = YX⁻¹ with YΓ on T and a symmetric X with XΓ on R."""
    backends.check_installed(solver)
    return best_point(Attempts(prepare(problem, restriction), solver, budget))[0]


def solve_slack(
    problem: Problem, restriction: Restriction, *, solver: str = "auto", budget: Budget
) -> Candidate:
    """Return the best K = YF⁻¹ with a non-symmetric F on R, beside a full Lyapunov matrix.

    In continuous time a few time constants are tried, and their limit, the plain restriction.
    """
    backends.check_installed(solver)
    task = prepare(problem, restriction, slack=True)
    if not _has_border(problem):
        return best_point(Attempts(task, solver, budget))[0]
    variants = [Attempts(prepare(problem, restriction), solver, budget)]
    variants += [Attempts(task, solver, budget, time_constant=each) for each in _TIME_CONSTANTS]
    found: list[Candidate] = []
    errors: list[Error] = []
    for attempts in variants:
        try:
            found.append(best_point(attempts)[0])
        except (Infeasible, SolverFailure, TimeLimit) as error:
            errors.append(error)
        if found and found[-1].bound is None:
            break
    if not found:
        raise min(errors, key=lambda e: (TimeLimit, Infeasible, SolverFailure).index(type(e)))
    steps = tuple(step for attempts in variants for step in attempts.steps)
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


def best_point(attempts: Attempts) -> tuple[Candidate, Incumbent]:
    """Run the attempts to their end. Return a checked candidate, or raise the fitting error."""
    best, feasibility, found = Incumbent(), None, None
    for best in attempts.least_cost():
        if best.infeasible:
            raise _infeasible(attempts)
        is_optimal = best.point is not None and not best.gap
        if is_optimal and (found := _verified(attempts, best)):
            break
        if feasibility is None and (is_optimal or best.far_off):
            feasibility = attempts.feasibility()
            if feasibility.infeasible and (is_optimal or best.point is None):
                raise _infeasible(attempts)
    if found is None and best.gap:
        found = _verified(attempts, best)
    if found is None and attempts.task.problem.norm is None and not attempts.is_constrained:
        feasibility = feasibility or attempts.feasibility()
        found = _verified(attempts, feasibility)
    if found is None or found.point is None:
        raise _failure(attempts, best, feasibility or Incumbent())
    notes = found.notes
    if found.gap and attempts.task.problem.norm:
        notes += (stopped_early(found.gap),)
    return replace(found.point.candidate, notes=notes, steps=tuple(attempts.steps)), found


def _failure(attempts: Attempts, result: Incumbent, verdict: Incumbent) -> Error:
    """Say why nothing came of attempts that found no certificate of infeasibility."""
    if attempts.out_of_time:
        return TimeLimit("time ran out before the convex step found a controller; raise time_limit")
    seems_feasible = result.point or (verdict.point and not attempts.is_constrained)
    if not seems_feasible and attempts.statuses != {SolverStatus.BROKE_DOWN}:
        return _infeasible(attempts)
    tried = "; ".join(f"{step.name}: {step.outcome}" for step in attempts.steps)
    return SolverFailure(f"no solver gave a controller that passes verification ({tried})")


def _infeasible(attempts: Attempts) -> Infeasible:
    wanted = [str(requirement) for requirement in attempts.task.problem.requirements]
    wanted += ["the added constraints"] if attempts.is_constrained else []
    meeting = f" that meets {' and '.join(wanted)}" if wanted else ""
    first = "looser constraints" if attempts.is_constrained else "method='auto'"
    return Infeasible(
        f"the convex restriction gives no stabilising gain{meeting}; {NO_PROOF}: "
        f"try {first}, another T or Gamma, or more links in S"
    )


def _verified(attempts: Attempts, best: Incumbent) -> Incumbent | None:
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
    other = attempts.least_effort(best.value)
    margin = min(best.scaled_margin / 2, _COMFORTABLE_MARGIN)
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
