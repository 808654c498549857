"""The convex steps, as the stages run them.

The back ends are imported where they are called, since `import lmisi` must not load the solvers.
"""

from dataclasses import replace
from functools import partial
from typing import Protocol

from lmisi.budget import Budget
from lmisi.errors import TimeLimit
from lmisi.goals.objectives import NAMED
from lmisi.patterns.restriction import (
    Restriction,
    block_restriction,
    diagonal_restriction,
    qi_subset_restriction,
    restrict,
)
from lmisi.patterns.transfer import structure
from lmisi.problems.problem import Candidate, Problem
from lmisi.search import effort
from lmisi.search.options import Options
from lmisi.search.stage import Attempt, Judged, Proposals, Start, State
from lmisi.systems.plant import channel, rational

NAMES = {
    "si": "the SI restriction",
    "diagonal": "the diagonal restriction",
    "block-diagonal": "the block-diagonal restriction",
    "slack": "the slack restriction",
    "qi-subset": "the QI subset",
}


class BackEnd(Protocol):
    """A solver of convex restrictions. It only proposes: the judge checks all that it claims."""

    def __call__(
        self, problem: Problem, restriction: Restriction, *, solver: str, budget: Budget
    ) -> Candidate: ...


def _back_end(problem: Problem, options: Options, method: str, to_beat: float | None) -> BackEnd:
    if problem.structure.dynamic:
        from lmisi.convex.youla.solve import solve_youla

        terms, pole, reduce = options.terms, options.pole, options.refine
        return partial(solve_youla, terms=terms, pole=pole, reduce=reduce, to_beat=to_beat)
    from lmisi.convex.static.solve import solve_restriction, solve_slack

    return solve_slack if method == "slack" else solve_restriction


def forecast_work(problem: Problem, restriction: Restriction, method: str = "si") -> float:
    """Return the work of a static convex step, in the units of `effort`; inf if it is refused."""
    from lmisi.convex.static.solve import estimated_seconds

    seconds = estimated_seconds(convex_part(problem), restriction, slack=method == "slack")
    return seconds / effort.WORK_SECONDS


def convex_part(problem: Problem) -> Problem:
    """Return what the convex step can express of a problem. The judge still checks the rest.

    It minimises the objective's first norm, stacked with those that share its input, or only
    stabilises if there is none.
    """
    if problem.structure.dynamic:
        from lmisi.convex.youla import solve as youla

        known = set(youla.CONSTRAINTS)
    else:
        from lmisi.convex.static import solve as static

        known = set(static.CONSTRAINTS)
    goals = problem.norm_goals(nearly=True)
    kinds = [(goal.norm, goal.channel.source, goal.channel.w) for goal in goals]
    goals = [goal for goal, kind in zip(goals, kinds, strict=True) if kind == kinds[0]]
    part = problem.as_norm(goals) if goals else replace(problem, objective=NAMED["stabilize"])
    kept = (goal for goal in part.requirements if type(goal) in known and goal.plain)
    return replace(part, plants=tuple(map(rational, part.plants)), requirements=tuple(kept))


def chosen_restriction(
    problem: Problem, options: Options, method: str, budget: Budget
) -> tuple[Restriction, tuple[str, ...]]:
    """Return the restriction that a method stands for, and notes on how it was found."""
    if method == "diagonal":
        return diagonal_restriction(problem.S, problem.delays), ()
    if method == "block-diagonal" and problem.plant.nodes:
        return block_restriction(problem.S, problem.plant.nodes.owners[1], problem.delays), ()
    if method == "qi-subset":
        Delta = structure(channel(problem.plant))
        restriction, note = qi_subset_restriction(problem.S, Delta, problem.delays, budget)
        return restriction, (note,)
    return options.restriction or restrict(problem.S, delays=problem.delays), ()


def convex_step(
    state: State,
    budget: Budget,
    method: str,
    restriction: Restriction | None = None,
    name: str | None = None,
    to_beat: float | None = None,
) -> Proposals[Judged | None]:
    """Solve a method's restriction, or the one given, and keep the result as a start.

    Where a named method fails under the requirements it is solved without them.
    A Youla step is left once it clearly cannot get below the cost `to_beat`.
    """
    if budget.expired:
        return None
    options, part, title = state.options, convex_part(state.problem), name or NAMES[method]

    def solve(problem: Problem, origin: str) -> Candidate:
        chosen, notes = restriction, tuple[str, ...]()
        if chosen is None:
            chosen, notes = chosen_restriction(
                problem, options, method, budget.share(effort.MINOR_SHARE)
            )
        back_end = _back_end(problem, options, method, to_beat)
        try:
            made = back_end(problem, chosen, solver=options.solver, budget=budget)
        except TimeLimit as error:
            if problem.structure.dynamic or budget.expired:
                raise
            seconds = forecast_work(problem, chosen, method) * effort.WORK_SECONDS
            needed = f"the convex step would need about {seconds:.0f} s; raise time_limit"
            raise TimeLimit(needed) from error
        return claimed(state.problem, replace(made, origin=origin, notes=(*notes, *made.notes)))

    # What the user asked for by name must not be skipped in silence.
    named = options.method != "auto"
    required = named or (restriction is None and method == "si" and options.shapes_convex_step)
    found: Judged | None = yield Attempt(title, lambda: solve(part, title), required)
    if found is None and named and part.requirements and not budget.expired:
        relaxed, label = replace(part, requirements=()), f"{title} without the requirements"
        found = yield Attempt(label, lambda: solve(relaxed, label), required)
    if found:
        yield Start(found.candidate.origin, found.candidate.K, found.cost)
    return found


def claimed(problem: Problem, candidate: Candidate) -> Candidate:
    """Drop the claims that hold only for a part of the objective, or for an approximation."""
    if any(plant.dead_time for plant in problem.plants):
        candidate = replace(candidate, bound=None, lyapunov=None, polytope=False, exact=False)
    if candidate.lyapunov is not None and candidate.lyapunov.shape[0] != problem.plant.n:
        candidate = replace(candidate, lyapunov=None)  # It covers the states of weights too.
    if problem.only_stability or len(problem.objective) == len(problem.norm_goals()) == 1:
        return candidate
    return replace(candidate, bound=None, exact=False, convergence=())
