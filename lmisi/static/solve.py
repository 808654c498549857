"""The convex step for a static gain: solve a restriction, check the answer, back off if need be."""

import math
from dataclasses import replace

from lmisi.analysis.judge import judge
from lmisi.analysis.sparse_certificate import certify
from lmisi.budget import Budget, Step
from lmisi.errors import Error, Infeasible, SolverFailure, TimeLimit
from lmisi.lmi import backends
from lmisi.lmi.conic import Layout
from lmisi.lmi.memory import TooLarge
from lmisi.patterns.restriction import Restriction
from lmisi.static.gain import Point
from lmisi.static.generator import Generator
from lmisi.static.search import Result, Search
from lmisi.static.task import NO_PROOF, Task, prepare
from lmisi.systems.problem import Candidate, Problem

# A gain above this, or a stability margin below that, in scaled units marks a singular problem.
_MODERATE_GAIN, _COMFORTABLE_MARGIN = 1e3, 1e-6
# The relative back-offs, each with the scaled gain that it must reach for the next to be skipped.
_BACK_OFFS = ((5e-5, 1e3), (5e-4, 1e6), (5e-3, math.inf))
# A scaled norm below this is zero but for the solver's accuracy.
_ZERO = {"h2": 2e-5, "hinf": 1e-6}
# Of the continuous-time slack form, in scaled time.
_TIME_CONSTANTS = (0.1, 1.0, 0.01)
# Above this many states the Lyapunov certificate is a far quicker check than the true cost.
_JUDGED_STATES = 100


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
    if problem.plant.discrete:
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
    steps: tuple[Step, ...] = tuple(step for search in searches for step in search.steps)
    return replace(min(found, key=lambda candidate: candidate.bound or 0), steps=steps)


def estimated_seconds(problem: Problem, restriction: Restriction, slack: bool = False) -> float:
    """Return the rough time of the convex step on one core, or inf if it would not fit in memory."""
    try:
        task = prepare(problem, restriction, slack)
        layout = Layout(Generator(task, task.scaling, _TIME_CONSTANTS[0]).least_cost())
        seconds = backends.routes(layout, "auto")[0].seconds
    except TooLarge:
        return math.inf
    except Infeasible:
        return 0.0
    runs = len(_TIME_CONSTANTS) if slack and not problem.plant.discrete else 1
    return runs * seconds * (2 if problem.objective == "hinf" else 1)


def conclude(search: Search, origin: str) -> Candidate:
    """Run a search to its end, and return a checked candidate or raise the fitting error."""
    task, result, verdict = search.task, Result(), None
    for result in search.least_cost():
        if result.point is not None:
            if not result.doubt and (candidate := _settled(search, result, origin)):
                return candidate
        elif verdict is None and not search.budget.expired:
            verdict = search.gentle()
            if verdict.infeasible or (result.infeasible and verdict.point is None):
                raise _infeasible(task, "")
        if result.infeasible and search.extras:
            raise _infeasible(task, " and the added constraints")
    if (
        result.point is not None
        and result.doubt
        and (candidate := _settled(search, result, origin))
    ):
        return candidate
    if verdict is not None and verdict.point is not None and not search.extras:
        candidate = replace(verdict.point.candidate(origin), bound=None, steps=tuple(search.steps))
        if task.problem.objective == "stabilize" and _passes(task, candidate):
            return candidate
    if search.budget.expired or any("out of time" in step.outcome for step in search.steps):
        raise TimeLimit("time ran out before the convex step found a controller; raise time_limit")
    if result.point is None and (search.extras or verdict is None or verdict.point is None):
        raise _infeasible(task, " and the added constraints" if search.extras else "")
    tried = "; ".join(f"{step.name}: {step.outcome}" for step in search.steps)
    raise SolverFailure(f"no solver gave a controller that passes verification ({tried})")


def _settled(search: Search, result: Result, origin: str) -> Candidate | None:
    """Return the checked candidate at this point, or near it if the problem is singular."""
    task, point, notes = search.task, result.point, []
    if point is None:
        return None
    if result.doubt and task.problem.objective != "stabilize":
        notes.append(
            f"The solver stopped early: the bound may be {result.doubt:.0e} above the restriction's optimum, relatively."
        )
    candidate = point.candidate(origin)
    best = candidate if _passes(task, candidate) else None
    regular = point.scaled_gain <= _MODERATE_GAIN and point.scaled_margin >= _COMFORTABLE_MARGIN
    if task.problem.objective != "stabilize" and not (best and regular):
        best = _back_off(search, point, origin, usable=best is not None) or best
    return best and replace(best, notes=(*notes, *best.notes), steps=tuple(search.steps))


def _back_off(search: Search, optimum: Point, origin: str, usable: bool) -> Candidate | None:
    """Give up the least share of the cost that buys a moderate gain and a stability margin."""
    task, best = search.task, None
    zero = _ZERO[task.norm] * task.scaling.norm_unit(task.norm)
    for share, gain in _BACK_OFFS:
        bound = max(optimum.bound * (1 + share), zero * share / _BACK_OFFS[0][0])
        point = search.backed_off(bound, min(bound / max(optimum.bound, zero / 2) - 1, 1))
        if point is None or not _passes(task, candidate := point.candidate(origin)):
            continue
        amount = f"by {share:.3%}" if optimum.bound > zero else f"from zero to {bound:.1e}"
        note = f"The problem is singular, so the bound was backed off {amount} for a moderate gain."
        if (
            usable
            and point.scaled_gain > optimum.scaled_gain / 2
            and point.scaled_margin < 2 * optimum.scaled_margin
        ):
            break
        best = replace(candidate, notes=(note,))
        if point.scaled_gain <= gain:
            break
    return best


def _passes(task: Task, candidate: Candidate) -> bool:
    """Check a candidate in the analysis layer, which shares no code with the inequalities."""
    problem = task.problem
    try:
        if candidate.lyapunov is not None and problem.plant.n > _JUDGED_STATES:
            certify(problem, candidate)
            return True
        verdict = judge(problem, candidate)
    except SolverFailure:
        return False
    return (verdict.bound is None) == (candidate.bound is None)


def _infeasible(task: Task, beside: str) -> Infeasible:
    wanted = ", ".join(map(str, task.problem.requirements))
    return Infeasible(
        f"the convex restriction holds no stabilising gain{f' that meets {wanted}' * bool(wanted)}"
        f"{beside}; {NO_PROOF}: try method='auto', another T or Gamma, or more links in S"
    )
