"""The outer loop for a family: design for a few active plants, add the worst, and go on warm."""

from dataclasses import replace

from lmisi.budget import Budget, Step
from lmisi.errors import Error, Infeasible, SolverFailure, TimeLimit
from lmisi.problems.problem import Problem
from lmisi.search import effort
from lmisi.search.options import Options
from lmisi.search.outcome import REPORTING, Outcome, search
from lmisi.search.stage import GIVEN, Judged
from lmisi.verify.certificate import lyapunov_matrix
from lmisi.verify.judge import judge
from lmisi.verify.record import Record
from lmisi.verify.worst_case import WorstCaseSearch, ranked

UNSEARCHED = "Time ran out, so the search for the worst case was cut short."


def search_family(problem: Problem, options: Options, budget: Budget) -> Outcome:
    """Alternate between a design for the active plants, and a search for worse ones.

    After the first round a design only follows the last controller, until no worse plant is found.
    A full search then has the last word.
    """
    worst_case, active = WorstCaseSearch(problem, options.seed), replace(problem, family=None)
    best: Record | None = None  # This one has been judged on the worst plants for its controller.
    steps: tuple[Step, ...] = ()
    origin, warm, settled, error = GIVEN, False, False, None
    for _ in range(effort.FAMILY_ROUNDS):
        chosen = replace(options, persistence=0) if warm else options
        try:
            record, error = search(active, chosen, budget.share(0.5))
        except KeyboardInterrupt:
            budget.interrupt()
            break
        if record is not None:
            steps += record.candidate.steps
            origin = origin if record.candidate.origin == GIVEN else record.candidate.origin
            record = replace(record, candidate=replace(record.candidate, origin=origin))
        if error and warm and not budget.expired:
            warm = settled = False
            continue
        if record is None:
            break
        if best and settled and not _beats(record, best, effort.BACK_OFF):
            best = _with_bound_of(record, best)
            break
        try:
            active, judged, settled = _confronted(worst_case, record, budget)
        except KeyboardInterrupt:  # With no time left, a few samples of the family are checked.
            budget.interrupt()
            active, judged, settled = _confronted(worst_case, record, budget)
        best = judged if judged and _beats(judged, best) else best
        if error or budget.expired or (settled and not warm):
            break
        active = replace(active, structure=problem.structure)
        if options.refine:
            warm, last = not settled, record.candidate
            active = active.restructured(values=last.values) if last.values else active
            options = replace(options, start=None if last.values else last.K)
    if best is not None:
        candidate, allowance = (
            replace(best.candidate, steps=steps),
            max(budget.remaining, REPORTING),
        )
        best = replace(best, candidate=candidate, allowance=allowance)
    if best is not None and best.verdict.met:
        return Outcome(best)
    if error is None or (budget.cut_short and not getattr(error, "proven", True)):
        error = (TimeLimit if budget.cut_short else Infeasible)(
            "no controller was found that serves the whole family; narrow its ranges"
            + ", or raise time_limit" * budget.cut_short
        )
    return Outcome(best, _with_parameters(error, active))


def _beats(record: Record, other: Record | None, by: float = 0.0) -> bool:
    judged = Judged(other.candidate, other.verdict) if other else None
    return Judged(record.candidate, record.verdict).beats(judged, by)


def _with_bound_of(full: Record, warm: Record) -> Record:
    """Give a controller the bound that a full search has proven for the same plants."""
    bound = full.verdict.bound and max(full.verdict.bound, warm.cost)
    candidate = replace(warm.candidate, bound=bound, restriction=full.candidate.restriction)
    return replace(warm, candidate=candidate, verdict=replace(warm.verdict, bound=bound))


def _confronted(
    worst_case: WorstCaseSearch, record: Record, budget: Budget
) -> tuple[Problem, Record | None, bool]:
    """Add the worst plants for a design to its problem.

    Return that problem, the design as judged on it or None if it is unstable, and whether those
    plants are hardly worse than the active ones.
    """
    problem, candidate, cost = record.problem, record.candidate, record.cost
    assert problem.box is not None
    known = problem.box.points
    for thorough in (False, True):
        points = worst_case.worst(candidate.K, known, thorough, budget)
        problem = worst_case.extended(record.problem, points)
        try:
            verdict = judge(problem, candidate)
        except SolverFailure:
            return problem, None, False
        assert problem.box is not None and verdict.cost is not None
        known = problem.box.points
        close = problem.only_stability or verdict.cost <= cost * (1 + effort.BACK_OFF)
        if not (settled := close and verdict.met) or budget.expired:
            break
    if len(problem.plants) > len(record.problem.plants):
        candidate = replace(candidate, polytope=False, bound=verdict.bound)
        if candidate.lyapunov is not None:
            shared = lyapunov_matrix(problem.plants, candidate.K.D, candidate.lyapunov)
            candidate = replace(candidate, lyapunov=shared)
    if budget.expired:
        candidate = replace(candidate, notes=(*candidate.notes, UNSEARCHED))
    judged = Record(ranked(problem, candidate.K), candidate, verdict, record.method)
    return problem, judged, settled


def _with_parameters(error: Error, problem: Problem) -> Error:
    """Say in an error which parameters its plants stand for."""
    assert problem.box is not None
    texts = {f"plant[{k}]": problem.box.text(at) for k, at in enumerate(problem.box.points)}
    named = "; ".join(f"{name} is {text}" for name, text in texts.items() if name in str(error))
    last = f"The last plant to be added was {problem.box.text(problem.box.points[-1])}"
    error.args = (f"{error.args[0]}. {named or last}",)
    return error
