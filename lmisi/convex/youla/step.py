"""One setting, solved: the controller, what the report should say of it, or why there is none."""

from contextlib import suppress

import numpy as np

from lmisi.budget import Budget
from lmisi.convex.youla.exactness import delay_tables
from lmisi.convex.youla.lqg import best_lqg
from lmisi.convex.youla.posing import BasisRequest
from lmisi.convex.youla.reduction import Reducer
from lmisi.convex.youla.search import Search
from lmisi.convex.youla.setting import Setting
from lmisi.convex.youla.verification import Verifier
from lmisi.errors import Error, Infeasible, SolverFailure, TimeLimit
from lmisi.linalg.system import System
from lmisi.problems.problem import Candidate, Problem
from lmisi.verify.judge import Verdict

# The cost has settled when a basis larger by half gains less than this share of it.
SETTLED = {"h2": 2e-6, "hinf": 3e-4, "stabilize": 1.0}
_ORIGIN = "convex step"
_LQG = "With no pattern no basis is needed: this is the LQG controller."
ROUGH_LQG = "No basis did better than an LQG controller; the optimum may be lower."


def convex_step(
    problem: Problem, setting: Setting, request: BasisRequest, reducer: Reducer, budget: Budget
) -> tuple[Candidate, Verdict]:
    """Take the short way where the restriction allows nothing, or everything."""
    if setting.is_contradictory():
        raise _empty_restriction()
    if not len(setting.entries[0]):
        K = System.gain(np.zeros(problem.S.shape), problem.plant.dt)
        if (verdict := reducer.verdict(K)) is None:
            raise _empty_restriction()
        return Candidate(K, _ORIGIN, notes=("The restriction leaves only K = 0.",)), verdict
    free = not any(table.any() for table in delay_tables(setting.restriction))
    lqg = best_lqg(setting, reducer) if free and request == BasisRequest(None, None) else None
    if lqg is None:
        return _in_a_basis(problem, setting, request, reducer, budget)
    if lqg.optimal or problem.norm is None:
        return Candidate(lqg.K, _ORIGIN, notes=(_LQG,)), lqg.verdict
    with suppress(Error, np.linalg.LinAlgError):
        candidate, verdict = _in_a_basis(problem, setting, request, reducer, budget)
        if verdict.met and (verdict.cost or 0) <= 1.0001 * (lqg.verdict.cost or 0):
            return candidate, verdict
    return Candidate(lqg.K, _ORIGIN, notes=(ROUGH_LQG,)), lqg.verdict


def _in_a_basis(
    problem: Problem, setting: Setting, request: BasisRequest, reducer: Reducer, budget: Budget
) -> tuple[Candidate, Verdict]:
    """Grow the basis, and return the best of its solutions that survives verification."""
    verifier = Verifier(setting, reducer, problem.objective)
    search = Search(setting, request, _tolerance(problem, setting), verifier.is_faithful)
    search.run(budget)
    best = verifier.best(search.solutions, budget)
    if best is None:
        raise _failure(search)
    if problem.norm is None:
        return Candidate(best.K, _ORIGIN), best.verdict
    unit, cost = setting.units.norm(problem.objective), best.verdict.cost or 0.0
    table = [(each.basis.terms, unit * each.cost) for each in search.solutions if not each.excess]
    # A basis that promised clearly more has failed verification, and a larger one that promised
    # less was spoilt by rounding. Neither says anything.
    shown = tuple(
        (terms, value)
        for terms, value in table
        if terms == best.terms
        or (cost <= 1.001 * value and (terms < best.terms or value <= 1.001 * cost))
    )
    settled = search.settled and best.faithful and len(shown) == len(table)
    notes = () if settled else (_unsettled(search, best.terms),)
    return Candidate(best.K, _ORIGIN, convergence=shown, notes=notes), best.verdict


def _tolerance(problem: Problem, setting: Setting) -> float:
    return max(SETTLED[kind] for kind in (problem.objective, *(g.norm for g in setting.goals)))


def _unsettled(search: Search, terms: int) -> str:
    if search.out_of_time:
        return f"Time ran out at {terms} terms, before the cost had settled."
    return f"The cost had not settled at {terms} terms, so the restriction's optimum may be lower."


def _failure(search: Search) -> Error:
    if search.exhausted:
        return _empty_restriction()
    if search.out_of_time:
        return TimeLimit("time ran out before any controller was verified; raise time_limit")
    if search.solutions:
        return SolverFailure(
            "the convex dynamic step is too ill-conditioned: none of its controllers passed "
            'verification; try method="auto", or order='
        )
    return SolverFailure(
        f"too few terms: the {search.largest} that a problem of this size allows do not solve the "
        'restriction, though more might; try method="auto", or order='
    )


def _empty_restriction() -> Infeasible:
    return Infeasible(
        "this restriction (T, R, Gamma) holds no stabilising controller of finite cost. That does "
        'not prove that none exists on S: try method="auto", another T or Gamma, or order='
    )
