"""Design for plants with dead time: search on an approximation, and verify exactly."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from lmisi.budget import Budget, Step
from lmisi.design.result import Design, record_of
from lmisi.errors import Infeasible, SolverFailure, TimeLimit
from lmisi.numerics import guarded
from lmisi.problems.problem import Candidate, Problem
from lmisi.search.options import Options
from lmisi.search.stage import GIVEN
from lmisi.systems.dead_time import MAX_ORDER
from lmisi.systems.plant import at_order, rational
from lmisi.tuning.merit import evaluation_seconds
from lmisi.verify.judge import judge
from lmisi.verify.record import Record

# The exact check agrees if it finds a cost within this share of the approximate one.
AGREEMENT = 1e-3
# A design that misses the exact check by less than this share is only refined, not sought anew.
# That descent sees the exact frequency response.
_NEAR = 0.05
# The exact check takes about as long as so many evaluations on the approximation.
_CHECK = 20

# It searches a problem, and with the flag set it only refines the start, where that can be done.
Solve = Callable[[Problem, Options, Budget, bool], Design]


def solve_with_dead_time(
    solve: Solve, problem: Problem, options: Options, budget: Budget
) -> Design:
    """Search on the Padé approximations, and where the exact check disagrees, on the exact plant.

    A closer approximation alone would not do, since an H∞ controller exploits it at any order.
    The exact search is slower, and still takes its poles from an approximation of twice the order.
    """
    goals = *problem.objective, *problem.requirements
    budget = budget.keeping_back(_CHECK * evaluation_seconds(problem.plants, goals))
    order = max(plant.dead_time.order for plant in problem.plants if plant.dead_time)
    best, near, posed = _given(problem, options), False, _approximate(problem)
    steps: tuple[Step, ...] = ()
    while True:
        found, failure = _attempt(solve, posed, options, budget, near)
        exact, agrees = None, not steps  # If the first search finds nothing, that is final.
        if found is not None:
            steps += found.candidate.steps
            origin = best.candidate.origin if best and near else found.candidate.origin
            exact = _exactly(problem, found, replace(found.candidate, steps=steps, origin=origin))
            best = min(filter(None, (exact, best)), key=_rank, default=None)
            agrees = exact is not None and _agree(exact, found)
        if agrees or budget.expired or order >= MAX_ORDER or isinstance(failure, KeyboardInterrupt):
            break
        order, near = 2 * order, False
        problem = replace(problem, plants=tuple(at_order(P, order) for P in problem.plants))
        if found and exact and options.refine:
            # Blocks start from their tuned values.
            values = exact.candidate.values
            problem = problem.restructured(values=values) if values else problem
            options = replace(options, start=None if values else exact.candidate.K)
            near = max(exact.verdict.shortfall, _error(exact, found)) < _NEAR
        # Only descent can make use of the exact response.
        descends = options.refine and options.method == "auto"
        posed = problem if near or descends else _approximate(problem)
    if best and best.verdict.met and not isinstance(failure, KeyboardInterrupt):
        return Design(best)
    failure = failure or _disagreement(best, order, budget)
    failure.best = best and Design(best)
    raise failure


def _attempt(solve: Solve, *arguments: Any) -> tuple[Record | None, Any]:
    """Return the best that a search finds, and the exception with which it ends, if any."""
    try:
        return record_of(solve(*arguments)), None
    except (Infeasible, TimeLimit, SolverFailure, KeyboardInterrupt) as error:
        design = getattr(error, "best", None)
        return design and record_of(design), error


def _agree(exact: Record, found: Record) -> bool:
    return exact.verdict.met >= found.verdict.met and _error(exact, found) < AGREEMENT


def _approximate(problem: Problem) -> Problem:
    return replace(problem, plants=tuple(map(rational, problem.plants)))


def _given(problem: Problem, options: Options) -> Record | None:
    """Judge the user's start exactly, so that no result can be worse."""
    with suppress(SolverFailure), guarded(problem.plant.n):
        if options.start is not None:
            candidate = Candidate(options.start, GIVEN)
            return Record(problem, candidate, judge(problem, candidate), options.method)
    return None


def _exactly(problem: Problem, found: Record, candidate: Candidate) -> Record | None:
    """Judge a controller with the exact delays. What the approximation proved of it is dropped."""
    problem = replace(found.problem, plants=problem.plants)
    candidate = replace(candidate, bound=None, lyapunov=None, polytope=False, exact=False)
    with suppress(SolverFailure), guarded(problem.plant.n):
        return replace(
            found, problem=problem, candidate=candidate, verdict=judge(problem, candidate)
        )
    return None


def _rank(record: Record) -> tuple[float, float]:
    return record.verdict.shortfall, record.cost


def _error(exact: Record, found: Record) -> float:
    return abs(exact.cost - found.cost) / (abs(exact.cost) or 1.0)


def _disagreement(best: Record | None, order: int, budget: Budget) -> Infeasible | TimeLimit:
    fault = "is not stable" if best is None else f"misses {best.verdict.missed[0]}"
    text = (
        f"with the exact dead time, the design for the Padé approximation of order {order} {fault}"
    )
    if budget.expired:
        return TimeLimit(f"time ran out while, {text}; raise time_limit")
    return Infeasible(
        f"{text}. That does not prove that no controller exists: make the loop roll off, with a "
        "weight or a LoopBound on the control effort at high frequencies"
    )
