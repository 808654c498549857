"""The convex step of dynamic design: from a restriction to a controller, or why there is none."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lmisi.budget import Budget
from lmisi.centralised.starts import lqg_controller
from lmisi.centralised.transforms import shifted, unshifted
from lmisi.centralised.units import lqg_sides
from lmisi.convex.columns.solve import resolvent, separates, solve_by_columns
from lmisi.convex.youla.posing import CONSTRAINTS, check_supported, scaled_setting, variants
from lmisi.convex.youla.realisation import Verifier
from lmisi.convex.youla.search import EMPTY, BasisSearch, Outdone
from lmisi.convex.youla.setting import Setting, is_invertible
from lmisi.errors import Error, Infeasible, InputError, SolverFailure, TimeLimit
from lmisi.goals import DecayRate
from lmisi.linalg.system import System
from lmisi.numerics import guarded
from lmisi.patterns.delays import delay_matrix, delay_product, delay_qi_superset
from lmisi.patterns.restriction import Restriction, restrict
from lmisi.patterns.transfer import delay_structure
from lmisi.problems.problem import Candidate, Problem
from lmisi.reduction.reducer import LOSS, Reducer, reduction_note
from lmisi.structures.locality import Locality
from lmisi.systems.plant import channel
from lmisi.verify.bounds import lower_bound
from lmisi.verify.judge import Verdict, judge

__all__ = ["CONSTRAINTS", "gamma_choices", "qi_estimate", "solve_youla"]

# A Γ with states ties all the entries of Y together, so it is tried only on small plants.
_MOST_GAMMA_ENTRIES = 64
# Up to this many states, the lower bound that uses the pattern takes less time than a round.
_QUICK_BOUND = 12
_CANCELLING = (
    "The entries of K off S cancel to rounding, and are not exactly zero: no stabilising "
    "realisation was found whose states keep those signals apart."
)
# A singular H2 cost is approached with ever smaller extra weights, while the loop can be verified.
_EXTRA = (3e-2, 1e-3, 1e-4, 1e-5)
# Rounding scatters clustered poles. These multiples of a decay rate are tried while it is missed,
# or met only at the second figure times the cost that a larger basis predicted.
_RATE_FACTORS, _COSTLY = (1.0, 1.1, 1.3, 1.7, 2.5), 1.5
_ORIGIN = "convex step"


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
    budget.check()
    with guarded(problem.plant.n):
        if terms is None and pole is None and separates(problem, restriction):
            candidate = solve_by_columns(problem, restriction, budget)
            return replace(candidate, bound=judge(problem, candidate).cost)
        setting = scaled_setting(problem, restriction, terms, pole)
        setting = replace(setting, lossless=_loses_nothing(problem, setting))
        if problem.norm is not None:
            unit = setting.units.norm(problem.norm)
            least = _lower_bound(setting, budget)
            setting = replace(setting, lower_bound=least / unit, to_beat=(to_beat or np.inf) / unit)
        reducer = Reducer(problem, setting.units, setting.rate, budget)
        candidate, verdict = _convex_step(setting, reducer, budget)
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


def _lower_bound(setting: Setting, budget: Budget) -> float:
    """Return a bound that tells an H∞ optimum from a plateau, or 0. H2 costs have no plateaus."""
    problem = setting.problem
    if problem.norm != "hinf" or not setting.lossless:
        return 0.0
    found = lower_bound(problem, budget.share(0.1), tight=problem.plant.n <= _QUICK_BOUND)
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


def _convex_step(setting: Setting, reducer: Reducer, budget: Budget) -> tuple[Candidate, Verdict]:
    """Return the best controller found. It is `exact` if it solves the restriction.

    With no pattern LQG is either optimal, or the controller that the basis has to beat.
    """
    if not len(setting.entries[0]):
        K = System.gain(np.zeros(setting.problem.S.shape), setting.problem.plant.dt)
        if setting.is_contradictory() or (verdict := reducer.verdict(K)) is None:
            raise Infeasible(EMPTY)
        notes = ("The restriction leaves only K = 0.",)
        return Candidate(K, _ORIGIN, exact=True, notes=notes), verdict
    free = not setting.delays.any() and setting.terms is None and setting.pole is None
    tries = (_lqg(each, reducer) for each in variants(setting) if free)
    if (lqg := next(filter(None, tries), None)) is None:
        return _first_variant(setting, reducer, budget)
    if not lqg[0].exact:
        with suppress(Error, np.linalg.LinAlgError):
            candidate, verdict = _first_variant(setting, reducer, budget)
            if verdict.met and (verdict.cost or 0) <= 1.0001 * (lqg[1].cost or 0):
                return candidate, verdict
    return lqg


def _first_variant(setting: Setting, reducer: Reducer, budget: Budget) -> tuple[Candidate, Verdict]:
    """Solve the variants of the setting in turn, until one has a controller."""
    failures: list[Exception] = []
    for variant in variants(setting):
        try:
            return _with_rate_margin(variant, reducer, budget)
        except (Infeasible, InputError, SolverFailure, np.linalg.LinAlgError) as error:
            failures.append(error)
        except TimeLimit:
            # A stability margin that nobody required is no reason to refuse a problem.
            if variant.rate <= setting.rate:
                raise
    raise failures[-1]


def _with_rate_margin(
    setting: Setting, reducer: Reducer, budget: Budget
) -> tuple[Candidate, Verdict]:
    """Solve the setting, and again for a faster decay if rounding has left a pole too slow."""
    found: list[tuple[Candidate, Verdict]] = []
    failures: list[Exception] = []
    for factor in _RATE_FACTORS if setting.rate else _RATE_FACTORS[:1]:
        try:
            faster = replace(setting, rate=factor * setting.rate) if factor > 1 else setting
            candidate, verdict, predicted = _in_a_basis(faster, reducer, budget)
        except (Error, np.linalg.LinAlgError) as error:
            failures.append(error)
            if isinstance(error, SolverFailure | np.linalg.LinAlgError):
                continue
            break
        if factor > 1:
            note = f"The poles are sensitive, so they were placed for {factor} times the rate."
            candidate = replace(candidate, exact=False, notes=(*candidate.notes, note))
        found.append((candidate, verdict))
        too_slow = any(isinstance(each.requirement, DecayRate) for each in verdict.missed)
        if not too_slow and (verdict.cost or 0) <= _COSTLY * predicted:
            break
    if not found:
        raise failures[0]
    return min(found, key=lambda each: (each[1].shortfall, each[1].cost or 0.0))


def _in_a_basis(
    setting: Setting, reducer: Reducer, budget: Budget
) -> tuple[Candidate, Verdict, float]:
    """Grow the basis. Return the best solution that is verified, and the least cost of any."""
    verifier = Verifier(setting, reducer)
    search = BasisSearch(setting, verifier.is_accurate, budget)
    if min(each.cost for each in search.solutions) > setting.to_beat:
        raise Outdone(f"ended at {search.largest} terms, above the best so far")
    best = verifier.best(search.solutions, budget)
    if best is None:
        raise search.failure()
    if setting.problem.norm is None:
        return Candidate(best.K, _ORIGIN, exact=True), best.verdict, np.inf
    unit, cost = setting.units.norm(setting.problem.norm), best.verdict.cost or 0.0
    table = [(each.basis.terms, unit * each.cost) for each in search.solutions if not each.excess]
    # A basis that predicted clearly more has failed verification, and a larger one that predicted
    # less was spoilt by rounding. Neither says anything.
    shown = tuple(
        (terms, value)
        for terms, value in table
        if terms == best.terms
        or (cost <= 1.001 * value and (terms < best.terms or value <= 1.001 * cost))
    )
    settled = search.settled and best.accurate and len(shown) == len(table)
    note = "The cost had not settled at {} terms, so the restriction's optimum may be lower."
    if search.out_of_time:
        note = "Time ran out at {} terms, before the cost had settled."
    notes = () if settled and not search.solutions[-1].rough else (note.format(best.terms),)
    candidate = Candidate(best.K, _ORIGIN, exact=True, convergence=shown, notes=notes)
    return candidate, best.verdict, min((value for _, value in table), default=cost)


def _lqg(setting: Setting, reducer: Reducer) -> tuple[Candidate, Verdict] | None:
    """Return the best LQG controller that has the required decay rate and passes verification."""
    found, rate = [], setting.rate / (setting.plant.dt or 1)
    with suppress(Infeasible, np.linalg.LinAlgError):
        regular = all(side.exact for side in lqg_sides(setting.plant))
        for extra in _EXTRA if setting.is_least_squares and not regular else _EXTRA[:1]:
            if (K := lqg_controller(shifted(setting.plant, rate), extra)) is None:
                break
            K = setting.units.users_controller(unshifted(K, rate))
            if (verdict := reducer.verdict(K)) is None or not verdict.met:
                break
            exact = not setting.problem.norm or (regular and setting.is_least_squares and not rate)
            note = "With no pattern no basis is needed: this is the LQG controller."
            if not exact:
                note = "No basis did better than an LQG controller; the optimum may be lower."
            found.append((Candidate(K, _ORIGIN, exact=exact, notes=(note,)), verdict))
    return min(found, key=lambda each: each[1].cost or 0.0, default=None)
