"""The controller of a setting and what the report should say of it, or why there is none."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lmisi.budget import Budget
from lmisi.centralised.starts import lqg_controller
from lmisi.centralised.units import lqg_sides
from lmisi.convex.youla.posing import BasisRequest, too_large, variants
from lmisi.convex.youla.realisation import Verifier
from lmisi.convex.youla.search import BasisSearch, Outdone
from lmisi.convex.youla.setting import Setting
from lmisi.errors import Error, Infeasible, InputError, SolverFailure, TimeLimit
from lmisi.goals import DecayRate
from lmisi.linalg.system import System
from lmisi.problems.problem import Candidate, Problem
from lmisi.reduction.reducer import Reducer
from lmisi.verify.judge import Verdict

# The cost has settled when a basis larger by half gains less than this share of it.
_SETTLED = {"h2": 2e-6, "hinf": 3e-4, None: 1.0}
# A singular H2 cost is approached with ever smaller extra weights, while the loop can be verified.
_EXTRA = (3e-2, 1e-3, 1e-4, 1e-5)
# Rounding scatters clustered poles. These multiples of a decay rate are tried while it is missed,
# or met only at the second figure times the cost that a larger basis predicted.
_RATE_FACTORS, _COSTLY = (1.0, 1.1, 1.3, 1.7, 2.5), 1.5
_ORIGIN = "convex step"
_EMPTY = (
    "this restriction (T, R, Gamma) holds no stabilising controller of finite cost. That does "
    'not prove that none exists on S: try method="auto", another T or Gamma, or order='
)


def convex_step(
    problem: Problem, setting: Setting, request: BasisRequest, reducer: Reducer, budget: Budget
) -> tuple[Candidate, Verdict]:
    """Return the best controller found. It is `exact` if it solves the restriction.

    With no pattern LQG is either optimal, or the controller that the basis has to beat.
    """
    if not len(setting.entries[0]):
        K = System.gain(np.zeros(problem.S.shape), problem.plant.dt)
        if setting.is_contradictory() or (verdict := reducer.verdict(K)) is None:
            raise Infeasible(_EMPTY)
        notes = ("The restriction leaves only K = 0.",)
        return Candidate(K, _ORIGIN, exact=True, notes=notes), verdict
    free = not setting.delays.any() and request == BasisRequest(None, None)
    tries = (_lqg(problem, each, reducer) for each in variants(problem, setting) if free)
    if (lqg := next(filter(None, tries), None)) is None:
        return _first_variant(problem, setting, request, reducer, budget)
    if not lqg[0].exact:
        with suppress(Error, np.linalg.LinAlgError):
            candidate, verdict = _first_variant(problem, setting, request, reducer, budget)
            if verdict.met and (verdict.cost or 0) <= 1.0001 * (lqg[1].cost or 0):
                return candidate, verdict
    return lqg


def _first_variant(
    problem: Problem, setting: Setting, request: BasisRequest, reducer: Reducer, budget: Budget
) -> tuple[Candidate, Verdict]:
    """Solve the variants of the setting in turn, until one has a controller."""
    failures: list[Exception] = []
    for variant in variants(problem, setting):
        try:
            return _with_rate_margin(problem, variant, request, reducer, budget)
        except (Infeasible, InputError, SolverFailure, np.linalg.LinAlgError) as error:
            failures.append(error)
        except TimeLimit:
            # A stability margin that nobody required is no reason to refuse a problem.
            if variant.rate <= setting.rate:
                raise
    raise failures[-1]


def _with_rate_margin(
    problem: Problem, setting: Setting, request: BasisRequest, reducer: Reducer, budget: Budget
) -> tuple[Candidate, Verdict]:
    """Solve the setting, and again for a faster decay if rounding has left a pole too slow."""
    found: list[tuple[Candidate, Verdict]] = []
    failures: list[Exception] = []
    for factor in _RATE_FACTORS if setting.rate else _RATE_FACTORS[:1]:
        try:
            faster = replace(setting, rate=factor * setting.rate) if factor > 1 else setting
            candidate, verdict, predicted = _in_a_basis(problem, faster, request, reducer, budget)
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
        if not too_slow and (problem.norm is None or (verdict.cost or 0) <= _COSTLY * predicted):
            break
    if not found:
        raise failures[0]
    return min(found, key=lambda each: (each[1].shortfall, each[1].cost or 0.0))


def grown_basis(
    problem: Problem, setting: Setting, request: BasisRequest, verifier: Verifier, budget: Budget
) -> BasisSearch:
    """Return a finished search that has solutions, or raise the reason why there are none."""
    if setting.is_contradictory():
        raise Infeasible(_EMPTY)
    tolerance = max(_SETTLED[kind] for kind in (problem.norm, *(g.norm for g in setting.goals)))
    search = BasisSearch(setting, request, tolerance, verifier.is_accurate, budget)
    search.run(budget)
    if not search.solutions:
        raise _failure(setting, search)
    return search


def _in_a_basis(
    problem: Problem, setting: Setting, request: BasisRequest, reducer: Reducer, budget: Budget
) -> tuple[Candidate, Verdict, float]:
    """Grow the basis. Return the best solution that is verified, and the least cost of any."""
    verifier = Verifier(setting, reducer, problem.norm)
    search = grown_basis(problem, setting, request, verifier, budget)
    costs = [each.cost for each in search.solutions]
    if min(costs) > setting.to_beat:
        raise Outdone(f"ended at {search.largest} terms, above the best so far")
    best = verifier.best(search.solutions, budget)
    if best is None:
        raise _failure(setting, search)
    if problem.norm is None:
        return Candidate(best.K, _ORIGIN, exact=True), best.verdict, 0.0
    unit, cost = setting.units.norm(problem.norm), best.verdict.cost or 0.0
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
    settled &= not search.solutions[-1].rough
    notes = () if settled else (_unsettled(search, best.terms),)
    candidate = Candidate(best.K, _ORIGIN, exact=True, convergence=shown, notes=notes)
    return candidate, best.verdict, min((value for _, value in table), default=cost)


def _unsettled(search: BasisSearch, terms: int) -> str:
    if search.out_of_time:
        return f"Time ran out at {terms} terms, before the cost had settled."
    return f"The cost had not settled at {terms} terms, so the restriction's optimum may be lower."


def _failure(setting: Setting, search: BasisSearch) -> Error:
    if search.exhausted:
        return Infeasible(_EMPTY)
    if search.out_of_time:
        return TimeLimit("time ran out before any controller was verified; raise time_limit")
    if search.solutions:
        return SolverFailure(
            "the convex dynamic step is too ill-conditioned: none of its controllers passed "
            'verification; try method="auto", or order='
        )
    return too_large(setting, search.largest + 1)


def _lqg(problem: Problem, setting: Setting, reducer: Reducer) -> tuple[Candidate, Verdict] | None:
    """Return the best LQG controller that has the required decay rate and passes verification."""
    found, rate = [], setting.rate
    with suppress(Infeasible, np.linalg.LinAlgError):
        regular = all(side.exact for side in lqg_sides(setting.plant))
        for extra in _EXTRA if setting.is_least_squares and not regular else _EXTRA[:1]:
            if (K := lqg_controller(setting.plant, extra, rate)) is None:
                break
            K = setting.units.users_controller(K)
            if (verdict := reducer.verdict(K)) is None or not verdict.met:
                break
            exact = problem.norm is None or (regular and setting.is_least_squares and not rate)
            note = "With no pattern no basis is needed: this is the LQG controller."
            if not exact:
                note = "No basis did better than an LQG controller; the optimum may be lower."
            found.append((Candidate(K, _ORIGIN, exact=exact, notes=(note,)), verdict))
    return min(found, key=lambda each: each[1].cost or 0.0, default=None)
