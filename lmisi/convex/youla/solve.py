"""The convex step of dynamic design, from a restriction to a controller."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lmisi.budget import Budget
from lmisi.convex.youla.exactness import loses_nothing, qi_superset_restriction
from lmisi.convex.youla.posing import (
    BasisRequest,
    basis_request,
    check_supported,
    required_rate,
    settings,
)
from lmisi.convex.youla.reduction import Reducer
from lmisi.convex.youla.setting import Setting, is_invertible
from lmisi.convex.youla.step import ROUGH_LQG, convex_step
from lmisi.errors import Error, Infeasible, InputError, SolverFailure, TimeLimit
from lmisi.linalg.system import System
from lmisi.numerics import guarded
from lmisi.patterns.restriction import Restriction, restrict
from lmisi.problems.problem import Candidate, Problem
from lmisi.systems.plant import channel

# The share of the cost, or of the stability margin, that order reduction may lose.
LOSS = {"h2": 1e-7, "hinf": 5e-5, "stabilize": 0.2}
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
    smooth = problem.norm == "h2" and not P.discrete and P.D21.any()
    if P.m == P.p and not smooth and is_invertible(channel(P)):
        yield "the SI restriction with Gamma = G", restrict(problem.S, Gamma=channel(P))


def qi_estimate(problem: Problem, budget: Budget) -> float | None:
    """Return the cost of the nearest QI superset in a finite basis, or None if there is none."""
    if problem.norm is None:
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
    candidate, verdict = convex_step(problem, setting, request, reducer, budget)
    K, notes = candidate.K, candidate.notes
    if not reduce:
        K = reducer.without_idle_states(K, verdict)
    elif (K := reducer.smallest(K, verdict, LOSS[problem.objective])).order < candidate.K.order:
        what = "stability margin" if problem.norm is None else "cost"
        notes += (
            f"The order was reduced from {candidate.K.order} to {K.order}, for at most "
            f"{LOSS[problem.objective]:.0e} of the {what}.",
        )
    bound = verdict.cost if verdict.met and problem.norm is not None else None
    exact = ROUGH_LQG not in notes and loses_nothing(
        problem, setting.restriction, plain=setting.Gamma is None
    )
    return replace(
        candidate, K=K, bound=bound, restriction=setting.restriction, exact=exact, notes=notes
    )
