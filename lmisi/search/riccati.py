"""The stage that solves a problem without a pattern by Riccati equations."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from lmisi.budget import Budget
from lmisi.centralised.hinf import BACK_OFF
from lmisi.centralised.optimal import Optimum, optima
from lmisi.centralised.starts import lqg_controller
from lmisi.centralised.transforms import select
from lmisi.goals import DecayRate, MuBound, NormBound
from lmisi.linalg.system import System
from lmisi.patterns import Pattern
from lmisi.patterns.restriction import restrict
from lmisi.problems.problem import Candidate, Problem
from lmisi.reduction.reducer import reduced
from lmisi.search import effort, local
from lmisi.search.convex import claimed, convex_part
from lmisi.search.options import Options
from lmisi.search.stage import Attempt, Judged, Proposals, Solved, Stage, Start, State, Subsearch
from lmisi.structures.dynamic import Dynamic
from lmisi.systems.plant import rational
from lmisi.verify.extremes import EXTREME, extremes
from lmisi.verify.judge import judge

NAME, _MIXED = "the Riccati equations", "mixed sensitivity"
# An H∞ controller may be too fragile to reach its level, as under an exact dead time. Then these
# larger back-offs are tried.
_BACK_OFFS = (0.01, 0.03, 0.1, 0.3)


def _is_unpatterned(problem: Problem) -> bool:
    """Whether every input that reads anything reads the same measurements, at once."""
    S = np.asarray(problem.S, dtype=bool)
    block = S.any(axis=1).sum() * S.any(axis=0).sum()
    return 0 < S.sum() == block and problem.delays is None and len(problem.plants) == 1


def mu_goal(problem: Problem) -> MuBound | None:
    """Return the first MuBound that has several blocks, and so is more than a norm."""
    goals = (*problem.objective, *problem.requirements)
    return next((each for each in goals if isinstance(each, MuBound) and each.blocks[1:]), None)


def is_mu_design(problem: Problem) -> bool:
    """Whether the objective is μ, for which the convex steps of a norm can only stabilise."""
    return mu_goal(problem) in problem.objective and not problem.plants[1:]


def _is_one_norm(problem: Problem) -> bool:
    return len(problem.objective) == len(problem.norm_goals()) == 1


def _solve(state: State, budget: Budget) -> Proposals[None]:
    """Design for the norm alone, and if that misses a decay rate, for the shifted plant."""
    problem = state.problem
    if state.options.shapes_convex_step or not _is_unpatterned(problem) or budget.expired:
        return
    if is_mu_design(problem) or (problem.only_stability and state.done):
        return
    # The time may not last for the bisection of H∞ design, so LQG then goes first.
    hurried = problem.norm == "hinf" and not effort.affords_riccati(problem, budget, "hinf")
    if hurried and effort.affords_riccati(problem, budget) and (K := lqg_controller(problem.plant)):
        yield Candidate(K, "LQG")
    yield from _approach(state, budget, 0.0)
    rates = [goal.alpha for goal in problem.requirements if isinstance(goal, DecayRate)]
    if any(rates) and not state.found:
        rate = max(rates) * (1 + effort.BACK_OFF)  # Rounding must not make it miss the rate.
        yield from _approach(state, budget, rate * (problem.plant.dt or 1))


def _approach(state: State, budget: Budget, rate: float) -> Proposals[None]:
    """Regularise less and less, until a moderate controller comes near enough to the optimum."""
    problem, S = state.problem, np.asarray(state.problem.S, dtype=bool)
    part = convex_part(problem)
    plant = select(part.plant, u=S.sum(axis=1) > 0, y=S.sum(axis=0) > 0)
    failures, best, optimal = 0, None, _is_one_norm(problem) and not rate
    floor = state.floor if optimal else 0.0
    for optimum in optima(plant, part.norm, rate, floor, budget):
        found = yield from _judged(problem, budget, optimum, rate)
        failures = 0 if found or best is None else failures + 1
        best = found if found and found.beats(best) else best
        # After two failures in a row, rounding has ended the approach.
        if failures >= 2 or (found and not optimal):
            break
        if found is None:
            continue
        if not (optimum.weight or problem.plant.dead_time):
            # The exact optimum counts in place of a bound that rounding has weakened a little.
            floor = min(optimum.level or found.cost, floor * (1 + effort.SMALL_GAP) or found.cost)
        near = found.cost <= floor * (1 + effort.BACK_OFF)
        if near and found.verdict.met:
            yield Solved()
        if not found.verdict.met or (near and (optimum.weight or _is_moderate(problem, found))):
            break
    if best:
        yield Start(NAME, best.candidate.K)
        if optimal and best.verdict.met and state.options.refine:
            yield from _reduce(problem, budget, best, max(floor * (1 + effort.BACK_OFF), best.cost))
        if problem.plant.dead_time and state.options.refine and not state.done:
            # The equations saw an approximation, which an H∞ controller exploits.
            yield from local.refine(state, budget.share(0.5), NAME, best.candidate.K)


def _reduce(problem: Problem, budget: Budget, full: Judged, ceiling: float) -> Proposals[None]:
    """Truncate a controller as far as the cost allows, which drops the states that do nothing."""
    K, notes = reduced(problem, full.candidate.K, budget, ceiling)
    if K.order < full.candidate.K.order:
        candidate = replace(full.candidate, K=K, notes=(*full.candidate.notes, *notes))
        yield Attempt("order reduction", lambda: _with_bound(problem, candidate))


def _with_bound(problem: Problem, candidate: Candidate) -> Candidate:
    bound = judge(problem, candidate).cost if _is_one_norm(problem) else None
    return claimed(problem, replace(candidate, bound=bound))


def _is_moderate(problem: Problem, found: Judged) -> bool:
    return extremes(problem.plant, found.candidate.K).size <= EXTREME


def _judged(
    problem: Problem, budget: Budget, optimum: Optimum, rate: float
) -> Proposals[Judged | None]:
    """Return the first of the controllers that comes near its level, or else the best."""
    name, best = NAME + " for the decay rate" * bool(rate), None
    name += f", regularised by {optimum.weight:.0e}" * bool(optimum.weight)
    for K, back_off in _controllers(optimum):
        pointless = best is not None and best.cost <= optimum.level * (1 + back_off)
        if back_off > BACK_OFF and (pointless or rate or budget.expired):
            break
        found = yield Attempt(name, partial(_candidate, problem, optimum, K, back_off, rate))
        best = found if found and found.beats(best) else best
        if found and found.verdict.met and found.cost <= optimum.level * (1 + BACK_OFF):
            break
    return best


def _controllers(optimum: Optimum) -> Iterator[tuple[System, float]]:
    """Yield each controller with the share by which it is designed above the least level."""
    for K in optimum.controllers:
        yield K, BACK_OFF if optimum.level and K is optimum.controllers[-1] else 0.0
    yield from ((each, share) for share in _BACK_OFFS if (each := optimum.above(share)))


def _candidate(
    problem: Problem, optimum: Optimum, K: System, back_off: float, rate: float
) -> Candidate:
    S = np.asarray(problem.S, dtype=bool)
    inputs, outputs = np.eye(len(S))[:, S.any(axis=1)], np.eye(S.shape[1])[S.any(axis=0)]
    placed, notes = System.gain(inputs, K.dt) @ K @ System.gain(outputs, K.dt), []
    if optimum.weight:
        notes.append(
            "The optimum needs an extreme gain or speed, so the design added weights or noise of "
            f"relative size {optimum.weight:.0e}. The cost is that of the plant as given."
        )
    if back_off and not rate:
        notes.append(f"For a moderate gain the design backs off by {back_off:.2%} of the H∞ level.")
    candidate = Candidate(placed, NAME, restriction=restrict(S), exact=not rate, notes=tuple(notes))
    return _with_bound(problem, candidate)


def _mixed_sensitivity(state: State, budget: Budget) -> Proposals[None]:
    """Design for all the loop goals as one norm, without the pattern, as a start for descent."""
    problem, full = state.problem, Pattern(np.ones(state.problem.S.shape, bool))
    goals = [g for g in (*problem.objective, *problem.requirements) if type(g) is not NormBound]
    relaxed = Problem((rational(problem.plant),), Dynamic(full), tuple(goals))
    if goals and relaxed.norm_goals(nearly=True):
        inner = yield Subsearch(_MIXED, relaxed, Options(refine=False), budget, (RICCATI,))
        yield from (Start(_MIXED, each.K) for each in inner.entries(Start))


RICCATI = Stage(NAME, _solve, always=True)
MIXED_SENSITIVITY = Stage(_MIXED, _mixed_sensitivity, share=effort.MINOR_SHARE)
