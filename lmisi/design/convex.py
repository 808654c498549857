"""The convex steps, as the strategy runs them."""

from dataclasses import replace
from functools import partial

from lmisi.budget import Budget
from lmisi.design.ledger import Entry, Ledger
from lmisi.design.options import Options
from lmisi.goals import DecayRate, NormBound
from lmisi.patterns import Pattern
from lmisi.patterns.restriction import (
    Restriction,
    diagonal_restriction,
    qi_subset_restriction,
    restrict,
)
from lmisi.patterns.transfer import structure
from lmisi.problems.problem import Candidate, Problem
from lmisi.systems.plant import channel

NAMES = {
    "si": "the SI restriction",
    "diagonal": "the diagonal restriction",
    "slack": "the slack restriction",
    "qi-subset": "the QI subset",
}


def coupling(problem: Problem) -> Pattern:
    """Return Δ: which inputs reach which measurements."""
    return structure(channel(problem.plant))


def chosen_restriction(
    problem: Problem, options: Options, method: str, budget: Budget
) -> tuple[Restriction, tuple[str, ...]]:
    """Return the restriction that a method stands for, and notes on how it was found."""
    if method == "diagonal":
        return diagonal_restriction(problem.S, problem.delays), ()
    if method == "qi-subset":
        Delta = coupling(problem)
        restriction, note = qi_subset_restriction(problem.S, Delta, problem.delays, budget)
        return restriction, (note,)
    return options.restriction or restrict(problem.S, delays=problem.delays), ()


def convex_step(
    ledger: Ledger, options: Options, method: str, *, restriction: Restriction | None = None,
    name: str | None = None, share: float = 1.0, relaxed: bool = False,
) -> Entry | None:  # fmt: skip
    """Solve a method's restriction, or the one given, within a `share` of the time left.

    `relaxed` leaves the requirements out, to give descent a start.
    """
    name = (name or NAMES[method]) + " without the requirements" * relaxed
    problem = _convex_part(ledger.problem, relaxed)

    def make() -> Candidate:
        budget = ledger.budget.share(share)
        if restriction is None:
            chosen, notes = chosen_restriction(problem, options, method, budget.share(0.3))
        else:
            chosen, notes = restriction, ()
        candidate = _solver(problem, options, method)(problem, chosen, budget=budget)
        return replace(candidate, origin=name, notes=(*notes, *candidate.notes))

    # What the user asked for by name must not be skipped in silence.
    asked = restriction is None and method == "si" and options.shapes_convex_step
    return ledger.attempt(name, make, optional=options.method == "auto" and not asked)


def _convex_part(problem: Problem, relaxed: bool) -> Problem:
    """Leave out what the convex step cannot express. The judge still checks it."""
    kept = () if relaxed else problem.requirements
    if problem.dynamic:
        kept = tuple(each for each in kept if isinstance(each, NormBound | DecayRate))
    return replace(problem, requirements=kept, order=None)


def _solver(problem: Problem, options: Options, method: str) -> partial[Candidate]:
    # The back ends load PICOS and the solvers, which `import lmisi` does not pay for.
    if problem.dynamic:
        from lmisi.convex.youla.solve import solve_youla

        return partial(
            solve_youla, terms=options.terms, pole=options.pole, reduce=options.refine,
            solver=options.solver,
        )  # fmt: skip
    from lmisi.convex.static.solve import solve_restriction, solve_slack

    return partial(solve_slack if method == "slack" else solve_restriction, solver=options.solver)


def static_seconds(problem: Problem, restriction: Restriction, method: str) -> float:
    """Return the nominal time of a static convex step."""
    from lmisi.convex.static.solve import estimated_seconds

    return estimated_seconds(problem, restriction, slack=method == "slack")
