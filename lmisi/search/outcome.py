"""A whole search: from a problem to its best verified result, or the reason why it has none."""

from dataclasses import replace
from typing import NamedTuple

from lmisi.budget import NO_TIME, Budget, Step, logger
from lmisi.errors import Error, Infeasible, InputError, SolverFailure, TimeLimit
from lmisi.goals import Margin
from lmisi.linalg.h2 import IllConditioned
from lmisi.numerics import guarded
from lmisi.problems.problem import Problem
from lmisi.problems.sparse import sparse_hint, why_not_probed
from lmisi.search.options import Options
from lmisi.search.runner import run
from lmisi.search.stage import Choice, Plan, State
from lmisi.structures.dynamic import Dynamic
from lmisi.systems.plant import is_exact
from lmisi.tuning.merit import evaluation_seconds
from lmisi.verify.certificate import lyapunov_matrix
from lmisi.verify.fixed_modes import obstruction
from lmisi.verify.record import Record

INTERRUPTED = "The search was interrupted: this is the best verified controller so far."
OUT_OF_TIME = "Time ran out: this is the best verified controller so far."
CUT_SHORT = "The time limit cut a step short, so more time may give a better controller."
# The seconds that a report may spend on its lower bound when the time limit has been used up.
REPORTING = 0.5
# Verifying a controller takes as long as this many evaluations in descent.
_VERIFICATION = 8


class Outcome(NamedTuple):
    """The best verified result, and the error to raise unless it meets every requirement."""

    record: Record | None
    error: Error | None = None


def search(problem: Problem, options: Options, budget: Budget, plan: Plan | None = None) -> Outcome:
    """Test for a fixed mode that rules out every controller, and run the plan."""
    if hint := sparse_hint(problem):
        logger.warning("%s", hint)
    if not problem.plant.sparse:  # The controller at hand is still judged when time runs out.
        seconds = evaluation_seconds(problem.plants, problem.objective)
        budget = budget.keeping_back(_VERIFICATION * seconds)
    with guarded(max(plant.n for plant in problem.plants)):
        if proof := _fixed_mode(problem, budget.share(0.5)):
            return Outcome(None, proof)
        state = run(problem, options, budget, plan)
        return Outcome(result(state), None if state.found else _failure(state))


def _fixed_mode(problem: Problem, budget: Budget) -> Infeasible | None:
    if not (reason := obstruction(problem, budget)):
        return None
    if all(map(is_exact, problem.plants)):
        return Infeasible(reason, proven=True)
    return Infeasible(
        f"{reason}. That is no proof, since it holds for states that lmisi added or moved; "
        "see plant.notes"
    )


def result(state: State) -> Record | None:
    """Return the best verified controller, with what the convex step proved about it."""
    problem, best, convex, budget = state.problem, state.best, state.convex, state.budget
    if best is None:
        return None
    candidate, verdict = best.candidate, best.verdict
    problem = replace(problem, structure=problem.structure.fixed_at(candidate.values))
    if convex and candidate.restriction and best.cost >= convex.cost:
        convex = best  # It is a convex step's controller, chosen for its lower order.
    if convex and convex is not best:
        # Another controller keeps the convex step's bound, but not its Lyapunov matrix.
        notes = tuple(f"Of the convex step: {each}" for each in convex.candidate.notes)
        candidate = replace(convex.candidate, K=candidate.K, lyapunov=None, polytope=False)
        candidate = replace(candidate, notes=(*notes, *best.candidate.notes))
        bound = convex.verdict.bound
        verdict = replace(verdict, bound=bound and max(bound, verdict.cost or 0))
    elif convex is None and verdict.met and problem.norm and has_youla_step(problem):
        # The bound of a dynamic design is a cost that has been reached.
        verdict = replace(verdict, bound=verdict.cost if is_exact(problem.plant) else None)
    if candidate.lyapunov is None and verdict.cost is not None and not problem.structure.dynamic:
        guess = convex and convex.candidate.lyapunov
        lyapunov = lyapunov_matrix(problem.plants, candidate.K.D, guess)
        candidate = replace(candidate, lyapunov=lyapunov)
    notes = (*candidate.notes, *filter(None, [time_note(budget), sparse_hint(problem)]))
    if (given := state.options.restriction) is not None:
        notes += given.notes
    unrefined = verdict.cost is None and state.options.refine and not problem.only_stability
    if unrefined and (obstacle := why_not_probed(problem)):
        notes += (f"The gain is not refined, since {obstacle}.",)
    steps = tuple(state.entries(Step))
    candidate = replace(
        candidate, origin=state.origin, bound=verdict.bound, steps=steps, notes=notes
    )
    youla = convex.candidate.K if convex and problem.structure.dynamic else None
    floor, allowance = vars(state).get("lower_bound"), max(budget.remaining, REPORTING)
    return Record(problem, candidate, verdict, state.options.method, youla, floor, allowance)


def has_youla_step(problem: Problem) -> bool:
    """Whether the Youla step can take a problem, though "auto" may have had no need of it."""
    free = isinstance(problem.structure, Dynamic) and problem.structure.order is None
    return free and not problem.plants[1:]


def time_note(budget: Budget) -> str | None:
    if budget.expired:
        return INTERRUPTED if budget.interrupted else OUT_OF_TIME
    return CUT_SHORT if budget.cut_short else None


def _failure(state: State) -> Error:
    refusals, best = state.entries(InputError), state.best
    errors = [each for each in state.entries(Error) if each not in refusals]
    timeouts = state.entries(TimeLimit)
    late = state.budget.cut_short or timeouts
    if best is not None:
        missed = "; ".join(_miss(each, not state.entries(Choice)) for each in best.verdict.missed)
        if held := [str(each.requirement) for each in best.verdict.margins if each.met]:
            missed += f", while keeping {', '.join(held)}"
        kept = "That design is the error's `best`"
        if late:
            return TimeLimit(
                f"time ran out while {missed}. {kept}: loosen the goal to what it reaches, or "
                "pass it as start= and raise time_limit to see whether it still improves"
            )
        return Infeasible(
            f"{missed}. {kept}. That does not prove that no controller exists: loosen the goal"
            + "".join(f", or try {idea}" for idea in _ideas(state))
        )
    if late:  # A step that gave up before the clock did says how long it would need.
        return timeouts[-1] if timeouts and not state.budget.expired else TimeLimit(NO_TIME)
    if refusals and not errors:
        return refusals[0]
    broke_down = all(isinstance(error, SolverFailure) for error in errors)
    if errors and (state.options.method != "auto" or broke_down):
        return errors[0]
    for error in state.entries(IllConditioned):
        return SolverFailure(f"a controller stabilises the plant, but {error}")
    wanted = ", ".join(map(str, state.problem.requirements))
    return Infeasible(
        f"the search found no stabilising controller on S in {len(state.entries(Step))} steps"
        f"{f', so none that meets {wanted}' if wanted else ''}. That does not prove that no "
        f"controller exists: try {', or '.join(_ideas(state)) or 'another T'}"
        + "".join(f". One step was skipped, since {each}" for each in refusals[:1])
    )


def _miss(margin: Margin, nearest: bool) -> str:
    reached = margin.detail or f"the {'nearest ' * nearest}value reached is {margin.value:.6g}"
    return f"{margin.requirement} is not met: {reached}"


def _ideas(state: State) -> list[str]:
    """Return the changes of the call that could still give another result."""
    problem, options = state.problem, state.options
    ideas = {
        'method="auto"': options.method != "auto",
        "refine=True": not options.refine,
        "another seed": options.refine and options.method == "auto",
        "a start of your own": options.refine and state.best is None and options.start is None,
        "design_dynamic": not problem.structure.dynamic,
        "a higher order": getattr(problem.structure, "order", None) is not None,
        "more links in S": problem.S.nnz < problem.plant.m * problem.plant.p,
    }
    return [idea for idea, applies in ideas.items() if applies]
