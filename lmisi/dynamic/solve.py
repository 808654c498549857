"""The convex step of dynamic design, from a restriction to a controller."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lmisi.analysis.judge import Verdict
from lmisi.budget import Budget
from lmisi.dynamic.direct import is_unrestricted, riccati_controller
from lmisi.dynamic.exactness import loses_nothing, qi_superset_restriction
from lmisi.dynamic.posing import (
    BasisRequest,
    basis_request,
    check_supported,
    required_rate,
    settings,
)
from lmisi.dynamic.reduction import Reducer
from lmisi.dynamic.response import channel
from lmisi.dynamic.search import Search
from lmisi.dynamic.setting import Setting, is_invertible
from lmisi.dynamic.verification import Verifier
from lmisi.errors import Error, Infeasible, InputError, SolverFailure, TimeLimit
from lmisi.numerics import guarded
from lmisi.patterns.restriction import Restriction, restrict
from lmisi.systems.problem import Candidate, Problem
from lmisi.systems.system import System

# The cost has settled when a basis larger by half gains less than this share of it.
SETTLED = {"h2": 2e-6, "hinf": 3e-4, "stabilize": 0.3}
# The share of the cost, or of the stability margin, that order reduction may lose.
LOSS = {"h2": 1e-7, "hinf": 5e-5, "stabilize": 0.2}
_ORIGIN = "convex step"
_LQG = "With no pattern no basis is needed: this is the LQG controller."
_ROUGH_LQG = "No basis did better than a regularised LQG controller; the optimum may be lower."
_MOST_GAMMA_ENTRIES = 64


def solve_youla(
    problem: Problem, restriction: Restriction, *, terms: int | None = None, pole: Any = None,
    reduce: bool = True, solver: str = "auto", budget: Budget,
) -> Candidate:  # fmt: skip
    """Return the best controller of the restriction, with its true cost as the bound.

    Where a requirement cannot be met, the nearest controller comes back, with no bound.
    """
    check_supported(problem)
    request = basis_request(problem, terms, pole)
    budget.check()
    with guarded(problem.plant.n):
        candidate = _first_success(problem, restriction, request, reduce, budget)
    if solver == "auto":
        return candidate
    note = f"The convex dynamic step needs no SDP solver, so it did not use {solver}."
    return replace(candidate, notes=(*candidate.notes, note))


def gamma_choices(problem: Problem) -> Iterator[tuple[str, Restriction]]:
    """Yield other restrictions that are worth trying, best first.

    Γ = I makes K undo the plant's coupling at every distance. The choices here put the pattern
    on the response to a disturbance instead, which a coupled plant keeps local far more cheaply.
    """
    P = problem.plant
    if problem.delays is not None or max(P.m * P.p, P.n**2 // 4) > _MOST_GAMMA_ENTRIES:
        return
    if P.is_state_feedback:
        Gamma = System(P.A, np.eye(P.n), np.eye(P.n), np.zeros((P.n, P.n)), P.dt)
        yield "the system-level restriction", restrict(problem.S, Gamma=Gamma)
        return
    # Cancelling the coupling takes a feedthrough, which a continuous H2 cost forbids under noise.
    smooth = problem.objective == "h2" and not P.discrete and P.D21.any()
    if P.m == P.p and not smooth and is_invertible(channel(P)):
        yield "the SI restriction with Gamma = G", restrict(problem.S, Gamma=channel(P))


def qi_estimate(problem: Problem, budget: Budget) -> float | None:
    """Return the cost of the nearest QI superset in a finite basis, or None if there is none."""
    if problem.objective == "stabilize":
        return None
    with suppress(Error), guarded(problem.plant.n):
        check_supported(problem)
        restriction = qi_superset_restriction(problem)
        wider = replace(problem, S=restriction.T, delays=None)
        return solve_youla(wider, restriction, reduce=False, budget=budget).bound
    return None


def _first_success(
    problem: Problem, restriction: Restriction, request: BasisRequest, reduce: bool, budget: Budget
) -> Candidate:
    failures: list[Exception] = []
    for setting in settings(problem, restriction):
        try:
            return _solve(problem, setting, request, reduce, budget)
        except (Infeasible, SolverFailure, np.linalg.LinAlgError) as error:
            failures.append(error)
        except (InputError, TimeLimit):
            # The extra margin that "stabilize" hopes for is no reason to refuse a problem.
            if setting.rate <= required_rate(problem, setting.units):
                raise
    raise failures[-1]


def _solve(
    problem: Problem, setting: Setting, request: BasisRequest, reduce: bool, budget: Budget
) -> Candidate:
    reducer = Reducer(problem, setting.units, budget)
    candidate, verdict = _convex_step(problem, setting, request, reducer, budget)
    K, notes = candidate.K, candidate.notes
    if not reduce:
        K = reducer.without_idle_states(K, verdict)
    elif (K := reducer.smallest(K, verdict, LOSS[problem.objective])).order < candidate.K.order:
        what = "stability margin" if problem.objective == "stabilize" else "cost"
        notes += (
            f"The order was reduced from {candidate.K.order} to {K.order}, for at most "
            f"{LOSS[problem.objective]:.0e} of the {what}.",
        )
    bound = verdict.cost if verdict.met and problem.objective != "stabilize" else None
    exact = _ROUGH_LQG not in notes and loses_nothing(
        problem, setting.restriction, plain=setting.Gamma is None
    )
    return replace(
        candidate, K=K, bound=bound, restriction=setting.restriction, exact=exact, notes=notes
    )


def _convex_step(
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
    if request == (None, None) and is_unrestricted(setting):
        K, optimal = riccati_controller(setting)
        if (verdict := reducer.verdict(K)) is not None and verdict.met:
            if optimal or problem.objective == "stabilize":
                return Candidate(K, _ORIGIN, notes=(_LQG,)), verdict
            with suppress(Error, np.linalg.LinAlgError):
                found = _in_a_basis(problem, setting, request, reducer, budget)
                if found[1].met and (found[1].cost or 0) <= 1.000001 * (verdict.cost or 0):
                    return found
            return Candidate(K, _ORIGIN, notes=(_ROUGH_LQG,)), verdict
    return _in_a_basis(problem, setting, request, reducer, budget)


def _in_a_basis(
    problem: Problem, setting: Setting, request: BasisRequest, reducer: Reducer, budget: Budget
) -> tuple[Candidate, Verdict]:
    """Grow the basis, and return the best of its solutions that survives verification."""
    search = Search(setting, request, _tolerance(problem, setting))
    verifier = Verifier(setting, reducer, problem.objective)
    search.run(verifier.is_faithful, budget)
    best = verifier.best(search.solutions, budget)
    if best is None:
        raise _failure(search)
    if problem.objective == "stabilize":
        return Candidate(best.K, _ORIGIN), best.verdict
    unit, cost = setting.units.norm(problem.objective), best.verdict.cost or 0.0
    table = [(each.basis.terms, unit * each.cost) for each in search.solutions if not each.excess]
    # A basis that promised clearly more has failed verification, and says nothing.
    shown = tuple(row for row in table if row[0] == best.terms or cost <= 1.001 * row[1])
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
