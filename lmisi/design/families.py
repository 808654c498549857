"""Design for a family: for a few active plants, to which the worst are added until none is left."""

from collections.abc import Callable
from dataclasses import replace

from lmisi.budget import Budget, Step
from lmisi.design.result import Design, record_of
from lmisi.errors import Infeasible, SolverFailure, TimeLimit
from lmisi.problems.problem import Problem
from lmisi.search.options import Options
from lmisi.verify.certificate import lyapunov_matrix
from lmisi.verify.judge import judge
from lmisi.verify.record import Record
from lmisi.verify.worst_case import WorstCaseSearch, ranked

Solve = Callable[[Problem, Options, Budget], Design]

# A plant that costs less than this share above the active ones is not worth another design.
_TOLERANCE = 1e-3
_MOST_ROUNDS = 40


def design_for_family(problem: Problem, options: Options, budget: Budget, solve: Solve) -> Design:
    """Alternate between a design for the active plants, and a search for worse ones."""
    search, active = WorstCaseSearch(problem, options.seed), replace(problem, family=None)
    best: Record | None = None  # This one has been judged on the worst plants for its controller.

    def keep(record: Record) -> tuple[Problem, bool]:
        nonlocal best
        extended, judged, settled = _confronted(search, record, budget)
        if judged is not None and (best is None or _rank(judged) < _rank(best)):
            best = judged
        return extended, settled

    full, warm, settled = options, False, False
    steps: tuple[Step, ...] = ()
    try:
        for _ in range(_MOST_ROUNDS):
            record = record_of(_solved(solve, active, options, budget))
            steps = (*steps, *record.candidate.steps)
            if settled and best is not None and record.cost >= best.cost * (1 - _TOLERANCE):
                break  # The full search found nothing better.
            active, settled = keep(
                replace(record, candidate=replace(record.candidate, steps=steps))
            )
            active = replace(active, structure=problem.structure)
            if budget.expired or (settled and not warm):
                break
            # Later rounds start from the last controller and leave the restarts out, until the
            # active plants have settled. A full search then has the last word.
            if full.refine:
                warm, last = not settled, record.candidate
                active = active.restructured(values=last.values) if last.values else active
                options = replace(full, start=None if last.values else last.K)
                options = replace(options, persistence=0 if warm else full.persistence)
    except (Infeasible, TimeLimit, KeyboardInterrupt) as error:
        if near := getattr(error, "best", None):
            keep(record_of(near))
        if best is None or not best.verdict.met or isinstance(error, KeyboardInterrupt):
            vars(error)["best"] = best and Design(best)
            raise _located(error, active) from None
    if best is not None and best.verdict.met:
        return Design(best)
    failure = (TimeLimit if budget.expired else Infeasible)(
        "no controller was found that serves the whole family; narrow its ranges"
        + ", or raise time_limit" * budget.expired
    )
    failure.best = best and Design(best)
    raise _located(failure, active)


def _solved(solve: Solve, problem: Problem, options: Options, budget: Budget) -> Design:
    """Design within half of the time left. Where that fails without restarts, add them."""
    try:
        return solve(problem, options, budget.share(0.5))
    except Infeasible as error:
        if options.persistence or error.proven:
            raise
    return solve(problem, replace(options, persistence=1), budget.share(0.7))


def _confronted(
    search: WorstCaseSearch, record: Record, budget: Budget
) -> tuple[Problem, Record | None, bool]:
    """Return the problem with the worst plants for a design added, the design as judged on that,
    or None if it is unstable, and whether those plants are hardly worse than the active ones."""
    problem, candidate, cost = record.problem, record.candidate, record.cost
    assert problem.box is not None
    known = problem.box.points
    for thorough in (False, True):
        problem = search.extended(
            record.problem, search.worst(candidate.K, known, thorough, budget)
        )
        try:
            verdict = judge(problem, candidate)
        except SolverFailure:
            return problem, None, False
        assert problem.box is not None and verdict.cost is not None
        known = problem.box.points
        close = problem.only_stability or verdict.cost <= cost * (1 + _TOLERANCE)
        if not (settled := close and verdict.met) or budget.expired:
            break
    if len(problem.plants) > len(record.problem.plants):
        candidate = replace(candidate, polytope=False, bound=verdict.bound)
        if candidate.lyapunov is not None:
            shared = lyapunov_matrix(problem.plants, candidate.K.D, candidate.lyapunov)
            candidate = replace(candidate, lyapunov=shared)
    if budget.expired:
        note = "Time ran out, so the search for the worst case was cut short."
        candidate = replace(candidate, notes=(*candidate.notes, note))
    judged = Record(ranked(problem, candidate.K), candidate, verdict, record.method)
    return problem, judged, settled


def _rank(record: Record) -> tuple[float, float]:
    return record.verdict.shortfall, record.cost


def _located(error: BaseException, problem: Problem) -> BaseException:
    """Say in an error which parameters its plants stand for."""
    if error.args and problem.box is not None:
        plants = (
            f"plant[{k}] is {problem.box.text(at)}" for k, at in enumerate(problem.box.points)
        )
        named = [text for text in plants if text.split()[0] in error.args[0]]
        worst = f"The last plant to be added was {problem.box.text(problem.box.points[-1])}"
        error.args = (f"{error.args[0]}. {'; '.join(named) or worst}",)
    return error
