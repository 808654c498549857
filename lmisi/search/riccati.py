"""The stage that solves a problem without a pattern by Riccati equations."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from lmisi.centralised.hinf import BACK_OFF
from lmisi.centralised.optimal import Optimum, optima
from lmisi.centralised.starts import lqg_controller
from lmisi.centralised.transforms import select
from lmisi.goals import DecayRate, NormBound
from lmisi.linalg.system import System
from lmisi.patterns import Pattern
from lmisi.patterns.restriction import restrict
from lmisi.problems.problem import Candidate, Problem
from lmisi.search.convex import back_end, claimed, convex_part
from lmisi.search.history import LITTLE, NEAR, Judged
from lmisi.search.options import Options
from lmisi.search.stages import FINISHED, UNREFINED, Search, Skip, Stage
from lmisi.structures.dynamic import Dynamic
from lmisi.systems.plant import rational
from lmisi.verify.extremes import EXTREME, extremes
from lmisi.verify.judge import judge

NAME, _MIXED = "the Riccati equations", "mixed sensitivity"
# A decay rate is designed for with this share to spare, so that rounding cannot miss it.
_SPARE = 1e-3
# An H∞ controller may be too fragile to reach its level, as under an exact dead time. Then these
# larger back-offs are tried.
_BACK_OFFS = (0.01, 0.03, 0.1, 0.3)
# After so many regularisations in a row that fail, rounding has ended the approach.
_MOST_FAILURES = 2
# The work of an LQG design and of an H∞ design, with verification, in Schur forms of the plant.
_LQG_SCHUR_FORMS, _HINF_SCHUR_FORMS = 20, 400


def _is_unpatterned(problem: Problem) -> bool:
    """Whether every input that reads anything reads the same measurements, at once."""
    S = np.asarray(problem.S, dtype=bool)
    block = S.any(axis=1).sum() * S.any(axis=0).sum()
    return 0 < S.sum() == block and problem.delays is None and len(problem.plants) == 1


def _is_one_norm(problem: Problem) -> bool:
    return len(problem.objective) == len(problem.norm_goals()) == 1


def _solve(search: Search) -> None:
    """Design for the norm alone, and if that misses a decay rate, for the shifted plant."""
    problem = search.problem
    rates = [goal.alpha for goal in problem.requirements if isinstance(goal, DecayRate)]
    if problem.norm == "hinf" and not search.affords(_HINF_SCHUR_FORMS):
        _lqg(search)
    _approach(search, 0.0)
    if any(rates) and not search.found:
        _approach(search, max(rates) * (1 + _SPARE) * (problem.plant.dt or 1))


def _lqg(search: Search, origin: str = "LQG") -> None:
    """Get a controller quickly, in case the time does not last for the bisection."""
    plant = search.problem.plant
    if search.affords(_LQG_SCHUR_FORMS) and (K := lqg_controller(plant)):
        search.attempt(origin, lambda: Candidate(K, origin))


def _approach(search: Search, rate: float) -> None:
    """Regularise less and less, until a moderate controller comes near enough to the optimum."""
    problem, S = search.problem, np.asarray(search.problem.S, dtype=bool)
    part = convex_part(problem)
    plant = select(part.plant, u=S.sum(axis=1) > 0, y=S.sum(axis=0) > 0)
    failures, best, optimal = 0, None, _is_one_norm(problem) and not rate
    floor = search.floor if optimal else 0.0
    for optimum in optima(plant, part.norm, rate, floor, search.budget):
        found = _judged(search, optimum, rate)
        failures = 0 if found or best is None else failures + 1
        best = found if found and found.beats(best) else best
        if failures >= _MOST_FAILURES or (found and not optimal):
            break
        if found is None:
            continue
        if not optimum.weight:
            # The exact optimum counts in place of a bound that rounding has weakened a little.
            floor = min(optimum.level or found.cost, floor * (1 + LITTLE) or found.cost)
        near = found.cost <= floor * (1 + NEAR)
        search.solved |= near and found.verdict.met
        if not found.verdict.met or (near and (optimum.weight or _is_moderate(problem, found))):
            break
    search.guides += [best] if best else []
    if optimal and best and best.verdict.met and search.refines:
        _reduce(search, best, max(floor * (1 + NEAR), best.cost))


def _reduce(search: Search, full: Judged, ceiling: float) -> None:
    """Truncate a controller as far as the cost allows, which drops the states that do nothing."""
    problem = search.problem
    K, notes = back_end(problem).reduced(problem, full.candidate.K, search.budget, ceiling)
    if K.order < full.candidate.K.order:
        candidate = replace(full.candidate, K=K, notes=(*full.candidate.notes, *notes))
        search.attempt("order reduction", lambda: _with_bound(problem, candidate))


def _with_bound(problem: Problem, candidate: Candidate) -> Candidate:
    bound = judge(problem, candidate).cost if _is_one_norm(problem) else None
    return claimed(problem, replace(candidate, bound=bound))


def _is_moderate(problem: Problem, found: Judged) -> bool:
    return extremes(problem.plant, found.candidate.K).size <= EXTREME


def _judged(search: Search, optimum: Optimum, rate: float) -> Judged | None:
    """Return the first of the controllers that comes near its level, or else the best."""
    name, best = NAME + " for the decay rate" * bool(rate), None
    name += f", regularised by {optimum.weight:.0e}" * bool(optimum.weight)
    for K, back_off in _controllers(optimum):
        pointless = best is not None and best.cost <= optimum.level * (1 + back_off)
        if back_off > BACK_OFF and (pointless or rate or search.budget.expired):
            break
        make = partial(_candidate, search.problem, optimum, K, back_off, rate)
        found = search.attempt(name, make)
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


def _as_guide(search: Search) -> None:
    """Design for all the loop goals as one norm, without the pattern, as a start for descent."""
    problem, full = search.problem, Pattern(np.ones(search.problem.S.shape, bool))
    goals = [g for g in (*problem.objective, *problem.requirements) if type(g) is not NormBound]
    relaxed = Problem((rational(problem.plant),), Dynamic(full), tuple(goals))
    if goals and relaxed.norm_goals(nearly=True):
        inner = Search(relaxed, Options(refine=False), search.budget.share(0.2))
        inner.run([RICCATI])
        search.steps += [replace(step, name=f"{_MIXED} / {step.name}") for step in inner.steps]
        search.guides += [Judged(Candidate(each.K, _MIXED), how) for each, how in inner.guides]


_UNSUITED = Skip(lambda s: s.options.shapes_convex_step or not _is_unpatterned(s.problem))
RICCATI = Stage(NAME, _solve, (_UNSUITED, Skip(lambda search: search.budget.expired)))
MIXED_SENSITIVITY = Stage(_MIXED, _as_guide, (UNREFINED, FINISHED))
