"""The convex step of dynamic design, from a restriction to a controller."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lmisi.budget import Budget
from lmisi.convex.columns.solve import resolvent, separates, solve_by_columns
from lmisi.convex.youla.posing import (
    CONSTRAINTS,
    basis_request,
    check_size,
    check_supported,
    scaled_setting,
)
from lmisi.convex.youla.search import Outdone
from lmisi.convex.youla.setting import Setting, is_invertible
from lmisi.convex.youla.step import convex_step
from lmisi.errors import Error
from lmisi.numerics import guarded
from lmisi.patterns.delays import delay_matrix, delay_product, delay_qi_superset
from lmisi.patterns.restriction import Restriction, restrict
from lmisi.patterns.transfer import delay_structure
from lmisi.problems.problem import Candidate, Problem
from lmisi.reduction.reducer import LOSS, Reducer, reduction_note
from lmisi.structures.locality import Locality
from lmisi.systems.plant import channel
from lmisi.verify.bounds import lower
from lmisi.verify.judge import judge

__all__ = ["CONSTRAINTS", "Outdone", "gamma_choices", "qi_estimate", "solve_youla"]

# A Γ with states ties all the entries of Y together, so it is tried only on small plants.
_MOST_GAMMA_ENTRIES = 64
# Up to this many states, the lower bound that uses the pattern takes less time than a round.
_QUICK_BOUND = 12
_CANCELLING = (
    "The entries of K off S cancel to rounding, and are not exactly zero: no stabilising "
    "realisation was found whose states keep those signals apart."
)


def solve_youla(
    problem: Problem,
    restriction: Restriction,
    *,
    terms: int | None = None,
    pole: Any = None,
    reduce: bool = True,
    solver: str = "auto",
    to_beat: float | None = None,
    budget: Budget,
) -> Candidate:
    """Return the best controller of the restriction, with its true cost as the bound.

    Where a requirement cannot be met, the nearest controller comes back, with no bound.
    The basis grows no further once it meets a proven lower bound, and `Outdone` is raised as
    soon as it clearly cannot bring the cost below `to_beat`.
    """
    check_supported(problem)
    request = basis_request(problem, terms, pole)
    budget.check()
    with guarded(problem.plant.n):
        if request == (None, None) and separates(problem, restriction):
            candidate = solve_by_columns(problem, restriction, budget)
            return replace(candidate, bound=judge(problem, candidate).cost)
        check_size(problem.plant)
        setting = scaled_setting(problem, restriction)
        setting = replace(setting, lossless=_loses_nothing(problem, setting))
        if problem.norm is not None:
            unit = setting.units.norm(problem.norm)
            least = _lower_bound(problem, setting, budget)
            setting = replace(setting, lower_bound=least / unit, to_beat=(to_beat or np.inf) / unit)
        reducer = Reducer(problem, setting.units, setting.rate, budget)
        candidate, verdict = convex_step(problem, setting, request, reducer, budget)
        full, notes, cost = candidate.K, candidate.notes, verdict.cost or 0.0
        K = (
            reducer.smallest(full, verdict, LOSS[problem.norm])
            if reduce
            else reducer.with_exact_zeros(full, verdict)
        )
        exact = candidate.exact and setting.lossless
        if reduce and K.order < full.order:
            notes += (reduction_note(problem, full, K, LOSS[problem.norm]),)
            cost = max(cost, judge(problem, Candidate(K, candidate.origin)).cost or 0.0)
        notes += () if reducer.has_exact_zeros(K) else (_CANCELLING,)
    if solver != "auto":
        notes += (f"The convex dynamic step needs no SDP solver, so it did not use {solver}.",)
    bound = cost if verdict.met and problem.norm else None
    return replace(candidate, K=K, bound=bound, restriction=restriction, exact=exact, notes=notes)


def _lower_bound(problem: Problem, setting: Setting, budget: Budget) -> float:
    """Return a bound that tells an H∞ optimum from a plateau, or 0. H2 costs have no plateaus."""
    if problem.norm != "hinf" or not setting.lossless:
        return 0.0
    found = lower.lower_bound(problem, budget.share(0.1), tight=problem.plant.n <= _QUICK_BOUND)
    return found.value if found else 0.0


def gamma_choices(problem: Problem) -> Iterator[tuple[str, Restriction]]:
    """Yield other restrictions that are worth trying, best first.

    Γ = I makes K undo the plant's coupling at every distance. The choices here put the pattern
    on the response to a disturbance instead, which a coupled plant keeps local far more cheaply.
    """
    P = problem.plant
    small = max(P.m * P.p, P.n**2 // 4) <= _MOST_GAMMA_ENTRIES
    if P.is_state_feedback:
        restriction = restrict(problem.S, Gamma=resolvent(P), delays=problem.delays)
        if small or separates(problem, restriction):
            yield "the system-level restriction", restriction
        return
    if problem.delays is not None or not small:
        return
    # Cancelling the coupling takes a feedthrough, which a continuous H2 cost forbids under noise.
    smooth = problem.norm == "h2" and not P.discrete and P.D21.any()
    if P.m == P.p and not smooth and is_invertible(channel(P)):
        yield "the SI restriction with Gamma = G", restrict(problem.S, Gamma=channel(P))


def qi_estimate(problem: Problem, budget: Budget) -> float | None:
    """Return the cost of the nearest QI superset in a finite basis, or None if there is none."""
    if problem.norm is None or isinstance(problem.structure, Locality):
        return None
    with suppress(Error), guarded(problem.plant.n):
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
