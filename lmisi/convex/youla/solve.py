"""The convex step of dynamic design, from a restriction to a controller."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lmisi.budget import Budget
from lmisi.convex.youla.controller.reduction import Reducer
from lmisi.convex.youla.posing import CONSTRAINTS, basis_request, check_supported, scaled_setting
from lmisi.convex.youla.setting import Setting, is_invertible
from lmisi.convex.youla.step import convex_step
from lmisi.errors import Error
from lmisi.linalg.system import System
from lmisi.numerics import guarded
from lmisi.patterns.delays import delay_matrix, delay_product, delay_qi_superset
from lmisi.patterns.restriction import Restriction, restrict
from lmisi.patterns.transfer import delay_structure
from lmisi.problems.problem import Candidate, Problem
from lmisi.systems.plant import channel

__all__ = ["CONSTRAINTS", "gamma_choices", "qi_estimate", "solve_youla"]

# The share of the cost, or with no norm of the stability margin, that order reduction may lose.
_LOSS = {"h2": 1e-7, "hinf": 5e-5, None: 0.2}
# A Γ with states ties all the entries of Y together, so it is tried only on small plants.
_MOST_GAMMA_ENTRIES = 64


def solve_youla(
    problem: Problem,
    restriction: Restriction,
    *,
    terms: int | None = None,
    pole: Any = None,
    reduce: bool = True,
    solver: str = "auto",
    budget: Budget,
) -> Candidate:
    """Return the best controller of the restriction, with its true cost as the bound.

    Where a requirement cannot be met, the nearest controller comes back, with no bound.
    """
    check_supported(problem)
    request = basis_request(problem, terms, pole)
    budget.check()
    with guarded(problem.plant.n):
        setting = scaled_setting(problem, restriction)
        reducer = Reducer(problem, setting, budget)
        candidate, verdict = convex_step(problem, setting, request, reducer, budget)
        full, notes, loss = candidate.K, candidate.notes, _LOSS[problem.norm]
        K = reducer.smallest(full, verdict, loss) if reduce else reducer.minimal(full, verdict)
        exact = candidate.exact and _loses_nothing(problem, setting)
    if reduce and K.order < full.order:
        what = "cost" if problem.norm else "stability margin"
        change = f"The order was reduced from {full.order} to {K.order}"
        notes += (f"{change}, for at most {loss:.0e} of the {what}.",)
    if solver != "auto":
        notes += (f"The convex dynamic step needs no SDP solver, so it did not use {solver}.",)
    bound = verdict.cost if verdict.met and problem.norm else None
    return replace(candidate, K=K, bound=bound, restriction=restriction, exact=exact, notes=notes)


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
        delays = delay_qi_superset(
            delay_matrix(problem.S, problem.delays), delay_structure(problem.plant)
        )
        read = np.isfinite(delays)
        wider = restrict(read, delays=None if problem.delays is None else np.where(read, delays, 0))
        relaxed = problem.restructured(S=wider.T, delays=None)
        return solve_youla(relaxed, wider, reduce=False, budget=budget).bound
    return None


def _loses_nothing(problem: Problem, setting: Setting) -> bool:
    """Whether every stabilising controller on S lies in the restriction.

    With Γ = I that is so if Y may use all of S and R then admits every I + GY, which needs S to be
    quadratically invariant (Rotkowitz and Lall, 2006).
    """
    if setting.Gamma is not None or not setting.delays.any():
        return not setting.delays.any()
    T, R = np.vsplit(setting.delays, [problem.plant.m])
    whole = np.array_equal(T, delay_matrix(problem.S, problem.delays))
    return whole and bool(np.all(R <= delay_product(delay_structure(problem.plant), T)))
