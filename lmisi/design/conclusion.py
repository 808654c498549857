"""From a finished search to a Design, or to the error that says why there is none."""

from dataclasses import replace

from lmisi.design.result import Design
from lmisi.errors import Error, Infeasible, SolverFailure, TimeLimit
from lmisi.goals import Margin
from lmisi.linalg.h2 import IllConditioned
from lmisi.problems.sparse import sparse_hint, why_not_probed
from lmisi.search.stages import Search
from lmisi.verify.certificate import lyapunov_matrix
from lmisi.verify.judge import BOUND_TOLERANCE
from lmisi.verify.record import Record

# After so many restarts in a row that gain nothing, the search and not the clock is to blame.
_FUTILE_RESTARTS = 3
# Without any stabilising controller there is no gain to go by, so it takes more.
_FUTILE_UNSTABLE_RESTARTS = 12
# The seconds that a report may spend on its lower bound when the time limit has been used up.
_REPORTING = 0.5


def conclude(search: Search) -> Design:
    """Return the best design if it meets every requirement, and raise an error otherwise."""
    note = "Time ran out: this is the best verified controller so far."
    design = best_design(search, note if search.budget.expired else None)
    if design is not None and search.found:
        return design
    error = _failure(search)
    if isinstance(error, Infeasible | TimeLimit):
        error.best = design
    raise error


def best_design(search: Search, note: str | None = None) -> Design | None:
    """Return the best verified controller, with what the convex step proved about it."""
    problem, best, convex, options = search.problem, search.best, search.convex, search.options
    if best is None:
        return None
    candidate, verdict = best
    problem = replace(problem, structure=problem.structure.fixed_at(candidate.values))
    if convex is not None and convex is not best:
        # A better controller keeps the convex step's bound, but not its Lyapunov matrix.
        notes = tuple(f"Of the convex step: {each}" for each in convex.candidate.notes)
        candidate = replace(convex.candidate, K=candidate.K, lyapunov=None, polytope=False)
        candidate = replace(candidate, notes=(*notes, *best.candidate.notes))
        bound = convex.verdict.bound
        holds = bound is not None and best.cost <= max(convex.cost, bound * (1 + BOUND_TOLERANCE))
        verdict = replace(verdict, bound=bound if holds else None)
    if not (problem.structure.dynamic or problem.plant.sparse) and candidate.lyapunov is None:
        guess = None if convex is None else convex.candidate.lyapunov
        candidate = replace(
            candidate, lyapunov=lyapunov_matrix(problem.plants, candidate.K.D, guess)
        )
    notes = (*candidate.notes, *filter(None, [note, sparse_hint(problem)]))
    if problem.plant.sparse and options.refine and (obstacle := why_not_probed(problem)):
        notes += (f"The gain is not refined, since {obstacle}.",) * (not problem.only_stability)
    steps = tuple(search.steps)
    candidate = replace(
        candidate, origin=search.winner, bound=verdict.bound, steps=steps, notes=notes
    )
    youla = convex.candidate.K if convex is not None and problem.structure.dynamic else None
    floor, allowance = vars(search).get("lower_bound"), max(search.budget.remaining, _REPORTING)
    return Design(Record(problem, candidate, verdict, options.method, youla, floor, allowance))


def _failure(search: Search) -> Error:
    errors, best = search.errors, search.best
    late = search.budget.expired or search.cut_short
    late |= any(isinstance(error, TimeLimit) for error in errors[-1:])
    if best is not None:
        missed = "; ".join(map(_miss, best.verdict.missed))
        if held := [str(each.requirement) for each in best.verdict.margins if each.met]:
            missed += f", while keeping {', '.join(held)}"
        kept = "That design is the error's `best`"
        if late and search.idle < _FUTILE_RESTARTS:
            return TimeLimit(
                f"time ran out while {missed}. {kept}: loosen the goal to what it reaches, or "
                "pass it as start= and raise time_limit to see whether it still improves"
            )
        return Infeasible(
            f"{missed}. {kept}. That does not prove that no controller exists: loosen the goal"
            + "".join(f", or try {idea}" for idea in _ideas(search))
        )
    if late and search.restarts <= _FUTILE_UNSTABLE_RESTARTS:
        return TimeLimit("time ran out before any controller was verified; raise time_limit")
    if search.refusals and not (errors or search.restarts):
        return search.refusals[0]
    broke_down = all(isinstance(error, SolverFailure) for error in errors)
    if errors and (search.options.method != "auto" or broke_down):
        return errors[0]
    for error in errors:
        if isinstance(error, IllConditioned):
            return SolverFailure(f"a controller stabilises the plant, but {error}")
    wanted = ", ".join(map(str, search.problem.requirements))
    return Infeasible(
        f"the search found no stabilising controller on S in {len(search.steps)} steps"
        f"{f', so none that meets {wanted}' if wanted else ''}. That does not prove that no "
        f"controller exists: try {', or '.join(_ideas(search)) or 'another T'}"
        + "".join(f". One step was skipped, since {each}" for each in search.refusals[:1])
    )


def _miss(margin: Margin) -> str:
    nearest = margin.detail or f"the nearest value reached is {margin.value:.6g}"
    return f"{margin.requirement} is not met: {nearest}"


def _ideas(search: Search) -> list[str]:
    """Return the changes of the call that could still give another result."""
    problem, options, dense = search.problem, search.options, not search.problem.plant.sparse
    ideas = {
        'method="auto"': options.method != "auto",
        "refine=True": not options.refine,
        "another seed": search.restarts and search.idle < _FUTILE_UNSTABLE_RESTARTS,
        "a start of your own": search.refines and search.best is None and options.start is None,
        "design_dynamic": dense and not problem.structure.dynamic,
        "a higher order": getattr(problem.structure, "order", None) is not None,
        "more links in S": problem.S.nnz < problem.plant.m * problem.plant.p,
    }
    return [idea for idea, applies in ideas.items() if applies]
