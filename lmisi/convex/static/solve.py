"""The convex step for a static gain: solve a restriction, check the answer, back off if need be."""

import math
from dataclasses import replace

from lmisi.budget import Budget
from lmisi.convex.lmi import backends
from lmisi.convex.lmi.conic import BROKE_DOWN, Layout
from lmisi.convex.static.generator import Generator
from lmisi.convex.static.search import Result, Search
from lmisi.convex.static.settle import checked, settle
from lmisi.convex.static.task import NO_PROOF, prepare
from lmisi.errors import Error, Infeasible, InputError, SolverFailure, TimeLimit
from lmisi.goals import Damping
from lmisi.patterns.restriction import Restriction
from lmisi.problems.problem import Candidate, Problem

# Of the slack form of a half-plane, in scaled time.
_TIME_CONSTANTS = (0.1, 1.0, 0.01)
_SETUP_SECONDS = 0.01


def solve_restriction(
    problem: Problem, restriction: Restriction, *, solver: str = "auto", budget: Budget
) -> Candidate:
    """Return the best K = YX⁻¹ with YΓ on T and a symmetric X with XΓ on R."""
    backends.check_installed(solver)
    return conclude(Search(prepare(problem, restriction), solver, budget), "convex restriction")


def solve_slack(
    problem: Problem, restriction: Restriction, *, solver: str = "auto", budget: Budget
) -> Candidate:
    """Return the best K = YF⁻¹ with a non-symmetric F on R, beside a full Lyapunov matrix.

    In continuous time a few time constants are tried, and their limit, the plain restriction.
    """
    backends.check_installed(solver)
    task = prepare(problem, restriction, slack=True)
    if not _has_border(problem):
        return conclude(Search(task, solver, budget), "slack restriction")
    searches = [Search(prepare(problem, restriction), solver, budget)]
    searches += [Search(task, solver, budget, time_constant=each) for each in _TIME_CONSTANTS]
    found: list[Candidate] = []
    errors: list[Error] = []
    for search in searches:
        try:
            found.append(conclude(search, "slack restriction"))
        except (Infeasible, SolverFailure, TimeLimit) as error:
            errors.append(error)
        if found and found[-1].bound is None:
            break
    if not found:
        raise min(
            errors, key=lambda e: (not isinstance(e, TimeLimit), not isinstance(e, Infeasible))
        )
    steps = tuple(step for search in searches for step in search.steps)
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


def conclude(search: Search, origin: str) -> Candidate:
    """Run a search to its end, and return a checked candidate or raise the fitting error."""
    result, verdict, candidate = Result(), None, None
    for result in search.least_cost():
        if result.infeasible:
            raise _infeasible(search)
        if not result.doubt and (candidate := settle(search, result, origin)):
            break
        rejected = result.point is not None and not result.doubt
        if verdict is None and (rejected or (result.point is None and result.suspect)):
            verdict = search.gentle()
            if verdict.infeasible:
                raise _infeasible(search)
    if result.doubt:
        candidate = settle(search, result, origin)
    if candidate is None and search.task.problem.norm is None and not search.extras:
        verdict = verdict or search.gentle()
        candidate = checked(verdict.point, origin) if verdict.point else None
    if candidate is None:
        raise _failure(search, result, verdict or Result())
    return replace(candidate, steps=tuple(search.steps))


def _failure(search: Search, result: Result, verdict: Result) -> Error:
    """Say why nothing came of a search that found no certificate of infeasibility."""
    if search.out_of_time:
        return TimeLimit("time ran out before the convex step found a controller; raise time_limit")
    seems_feasible = result.point or (verdict.point and not search.extras)
    if not seems_feasible and not all(BROKE_DOWN in step.outcome for step in search.steps):
        return _infeasible(search)
    tried = "; ".join(f"{step.name}: {step.outcome}" for step in search.steps)
    return SolverFailure(f"no solver gave a controller that passes verification ({tried})")


def _infeasible(search: Search) -> Infeasible:
    wanted = [str(requirement) for requirement in search.task.problem.requirements]
    wanted += ["the added constraints"] if search.extras else []
    meeting = f" that meets {' and '.join(wanted)}" if wanted else ""
    first = "looser constraints" if search.extras else "method='auto'"
    return Infeasible(
        f"the convex restriction gives no stabilising gain{meeting}; {NO_PROOF}: "
        f"try {first}, another T or Gamma, or more links in S"
    )
