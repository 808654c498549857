"""The convex steps, as the stages run them."""

from dataclasses import replace
from importlib import import_module
from types import ModuleType

from lmisi.budget import Budget
from lmisi.goals.objectives import NAMED
from lmisi.patterns.restriction import (
    Restriction,
    diagonal_restriction,
    qi_subset_restriction,
    restrict,
)
from lmisi.patterns.transfer import structure
from lmisi.problems.problem import Candidate, Problem
from lmisi.search.history import Judged
from lmisi.search.options import Options
from lmisi.search.stages import Search
from lmisi.systems.plant import channel

NAMES = {
    "si": "the SI restriction",
    "diagonal": "the diagonal restriction",
    "slack": "the slack restriction",
    "qi-subset": "the QI subset",
}


def back_end(problem: Problem) -> ModuleType:
    """Return the convex back end. It loads the solvers, which `import lmisi` does not pay for."""
    return import_module(f"lmisi.convex.{'youla' if problem.structure.dynamic else 'static'}.solve")


def convex_part(problem: Problem) -> Problem:
    """Return what the convex step can express of a problem. The judge still checks the rest.

    It minimises the objective's first norm, stacked with those that share its input, or only
    stabilises if there is none.
    """
    goals = problem.norm_goals(nearly=True)
    kinds = [(goal.norm, goal.channel.source, goal.channel.w) for goal in goals]
    goals = [goal for goal, kind in zip(goals, kinds, strict=True) if kind == kinds[0]]
    part = problem.as_norm(goals) if goals else replace(problem, objective=NAMED["stabilize"])
    known = back_end(problem).CONSTRAINTS
    kept = (goal for goal in part.requirements if type(goal) in known and goal.plain)
    return replace(part, requirements=tuple(kept))


def chosen_restriction(
    problem: Problem, options: Options, method: str, budget: Budget
) -> tuple[Restriction, tuple[str, ...]]:
    """Return the restriction that a method stands for, and notes on how it was found."""
    if method == "diagonal":
        return diagonal_restriction(problem.S, problem.delays), ()
    if method == "qi-subset":
        Delta = structure(channel(problem.plant))
        restriction, note = qi_subset_restriction(problem.S, Delta, problem.delays, budget)
        return restriction, (note,)
    return options.restriction or restrict(problem.S, delays=problem.delays), ()


def convex_step(
    search: Search,
    method: str,
    share: float = 1.0,
    restriction: Restriction | None = None,
    name: str | None = None,
    to_beat: float | None = None,
) -> Judged | None:
    """Solve a method's restriction, or the one given, within a `share` of the time left.

    Where a named method fails under the requirements it is solved without them, as a start.
    A Youla step is left once it clearly cannot get below the cost `to_beat`.
    """
    options, part, title = search.options, convex_part(search.problem), name or NAMES[method]

    def solve(problem: Problem, origin: str) -> Candidate:
        budget, solver = search.budget.share(share), back_end(problem)
        chosen, notes = restriction, tuple[str, ...]()
        if chosen is None:
            chosen, notes = chosen_restriction(problem, options, method, budget.share(0.3))
        if problem.structure.dynamic:
            basis = {"terms": options.terms, "pole": options.pole, "reduce": options.refine}
            made = solver.solve_youla(
                problem, chosen, **basis, solver=options.solver, to_beat=to_beat, budget=budget
            )
        else:
            run = solver.solve_slack if method == "slack" else solver.solve_restriction
            made = run(problem, chosen, solver=options.solver, budget=budget)
        return claimed(search.problem, replace(made, origin=origin, notes=(*notes, *made.notes)))

    if search.budget.expired:
        return None
    # What the user asked for by name must not be skipped in silence.
    named = options.method != "auto"
    optional = not (
        named or (restriction is None and method == "si" and options.shapes_convex_step)
    )
    found = search.attempt(title, lambda: solve(part, title), optional=optional)
    if found is None and named and part.requirements and not search.budget.expired:
        relaxed, label = replace(part, requirements=()), f"{title} without the requirements"
        found = search.attempt(label, lambda: solve(relaxed, label), optional=False)
    search.guides += [found] if found else []
    return found


def claimed(problem: Problem, candidate: Candidate) -> Candidate:
    """Drop the claims of a convex step that minimised only a part of the objective."""
    if candidate.lyapunov is not None and candidate.lyapunov.shape[0] != problem.plant.n:
        candidate = replace(candidate, lyapunov=None)  # It covers the states of weights too.
    if problem.only_stability or len(problem.objective) == len(problem.norm_goals()) == 1:
        return candidate
    return replace(candidate, bound=None, exact=False, convergence=())
