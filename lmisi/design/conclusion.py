"""From a finished search to a Design, or to the error that says why there is none."""

from dataclasses import replace

from lmisi.design.ledger import Entry, Ledger
from lmisi.design.options import Options
from lmisi.design.result import Design, Record
from lmisi.errors import Error, Infeasible, SolverFailure, TimeLimit
from lmisi.linalg.h2 import IllConditioned
from lmisi.problems.problem import Candidate, Problem
from lmisi.verify.decrease import lyapunov_matrix
from lmisi.verify.judge import BOUND_TOLERANCE

_NO_PROOF = "That does not prove that no controller exists"


def conclude(ledger: Ledger, options: Options) -> Design:
    """Return the best verified controller, with what the convex step proved about it."""
    problem, best, convex = ledger.problem, ledger.best, ledger.convex
    if best is None or not best.verdict.met:
        raise _why_not(ledger, options)
    candidate, verdict = best.candidate, best.verdict
    if convex is not None and convex is not best:
        candidate = _with_claims(candidate, convex)
        bound = convex.verdict.bound
        holds = bound is not None and best.rank[1] <= bound * (1 + BOUND_TOLERANCE)
        verdict = replace(verdict, bound=bound if holds else None)
    candidate = replace(
        _with_lyapunov(problem, candidate, convex),
        origin=ledger.winner,
        bound=verdict.bound,
        steps=tuple(ledger.steps),
        notes=(*candidate.notes, *_notes(ledger, options)),
    )
    youla = convex.candidate.K if convex is not None and problem.dynamic else None
    return Design(Record(problem, candidate, verdict, options.method, youla))


def _with_claims(candidate: Candidate, convex: Entry) -> Candidate:
    """A better controller keeps the convex step's restriction, but not its Lyapunov matrix."""
    notes = tuple(f"Of the convex step: {note}" for note in convex.candidate.notes)
    return replace(convex.candidate, K=candidate.K, lyapunov=None, polytope=False, notes=notes)


def _with_lyapunov(problem: Problem, candidate: Candidate, convex: Entry | None) -> Candidate:
    """Give a static gain a Lyapunov matrix, if it has none."""
    if problem.dynamic or problem.plant.sparse or candidate.lyapunov is not None:
        return candidate
    guess = None if convex is None else convex.candidate.lyapunov
    return replace(candidate, lyapunov=lyapunov_matrix(problem.plants, candidate.K, guess))


def _notes(ledger: Ledger, options: Options) -> list[str]:
    notes = []
    if ledger.budget.expired:
        notes.append("Time ran out: this is the best verified controller so far.")
    if options.refine and ledger.problem.plant.sparse and ledger.problem.objective != "stabilize":
        notes.append("The gain is not refined, since descent needs dense matrices.")
    return notes


def _why_not(ledger: Ledger, options: Options) -> Error:
    late = ledger.budget.expired or any(
        isinstance(error, TimeLimit) for error in ledger.errors[-1:]
    )
    if ledger.best is not None:
        missed = "; ".join(
            f"{margin.requirement} is not met: the nearest value reached is {margin.value:.6g}"
            for margin in ledger.best.verdict.margins
            if not margin.met
        )
        if held := [str(each.requirement) for each in ledger.best.verdict.margins if each.met]:
            missed += f", while keeping {', '.join(held)}"
        if late and not _searched_widely(ledger):
            return TimeLimit(f"time ran out while {missed}; raise time_limit")
        return Infeasible(f"{missed}. {_NO_PROOF}: loosen it, or {_advice(ledger, options)}")
    if late and not _searched_widely(ledger):
        return TimeLimit("time ran out before any controller was verified; raise time_limit")
    if options.method != "auto" and ledger.errors:
        return ledger.errors[0]
    if ledger.errors and all(isinstance(error, SolverFailure) for error in ledger.errors):
        return ledger.errors[0]
    for error in ledger.errors:
        if isinstance(error, IllConditioned):
            return SolverFailure(f"a controller stabilises the plant, but {error}")
    wanted = ", ".join(map(str, ledger.problem.requirements))
    return Infeasible(
        f"the search found no stabilising controller on S in {len(ledger.steps)} steps"
        f"{f', so none that meets {wanted}' if wanted else ''}. "
        f"{_NO_PROOF}: {_advice(ledger, options)}"
    )


def _searched_widely(ledger: Ledger) -> bool:
    """Whether so many starts have failed that the search, and not the clock, is to blame."""
    return sum(step.name.startswith("descent from restart") for step in ledger.steps) > 12


def _advice(ledger: Ledger, options: Options) -> str:
    problem = ledger.problem
    ideas = [
        ('method="auto"', options.method != "auto"),
        ("refine=True", not options.refine and not problem.plant.sparse),
        ("another seed", options.method == "auto" and options.refine and not problem.plant.sparse),
        ("design_dynamic", not problem.dynamic and not problem.plant.sparse),
        ("a higher order", problem.order is not None),
        ("more links in S", problem.S.nnz < problem.plant.m * problem.plant.p),
    ]
    return "try " + (", or ".join(idea for idea, applies in ideas if applies) or "another T")
