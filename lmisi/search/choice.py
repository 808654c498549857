"""The last stages, which trade the last 0.1% of the cost for a controller that can be built."""

from dataclasses import replace

import numpy as np

from lmisi.goals import GainBound
from lmisi.linalg.stability import is_stable
from lmisi.linalg.system import System
from lmisi.problems.problem import Problem
from lmisi.search.history import NEAR, Judged
from lmisi.search.stages import GIVEN, UNREFINED, Search, Skip, Stage
from lmisi.structures.structure import driven_states
from lmisi.verify.extremes import EXTREME, extremes

# The last 0.1% of the cost is not worth this multiple of the gain or the bandwidth.
_DEAR = 10
# A smooth cost gives up no more than this share for a lower order, since it can be met closely.
_TIE = 1e-6
# A gain above this multiple of the plant's own is cut by `_DEAR`, so many times at most.
_HIGH, _MOST_CUTS = 100, 6


def _ceiling(search: Search, best: Judged) -> float:
    """Return the highest cost allowed, counting what earlier steps have given up already."""
    least = min([best.cost, *(cost for _, cost in best.candidate.convergence[-1:])])
    if best.cost <= search.floor * (1 + NEAR):
        least = search.floor
    starts = [step.cost for step in search.steps if step.name == GIVEN and step.cost is not None]
    return max(min([least * (1 + NEAR), *starts]), best.cost)


def _choose(search: Search) -> None:
    """Among the controllers that cost nearly the least, take a moderate one of the lowest order."""
    problem, best = search.problem, search.best
    if best is None or len(search.contenders) < 2:
        return
    smooth, ceiling = all(goal.smooth for goal in problem.objective), _ceiling(search, best)
    near = [each for each in search.contenders if each.cost <= ceiling]
    sizes = [max(extremes(problem.plant, each.candidate.K).size, 1) for each in near]
    limit = max(_DEAR * min(sizes), EXTREME if smooth else 0)
    near = [each for each, size in zip(near, sizes, strict=True) if size < limit]
    if smooth:
        cheapest = min(each.cost for each in near)
        near = [each for each in near if each.cost <= cheapest * (1 + _TIE)]
    _settle_for(search, min(near, key=lambda each: (*_bulk(problem, each.candidate.K), each.cost)))


def _bulk(problem: Problem, K: System) -> tuple[bool, int]:
    """Rank a controller: first those that split into local ones, and then by order."""
    if not K.order or problem.S.nnz == K.D.size:
        return False, K.order
    shared = driven_states(K.A.T, K.C.T).sum(axis=1) > 1
    return not is_stable(K.A[np.ix_(shared, shared)], K.discrete), K.order


def _cut_gain(search: Search) -> None:
    """Tune a static gain again under ever lower limits, while the cost stays nearly the least."""
    problem, best = search.problem, search.best
    if best is None:
        return
    chosen, ceiling = best, None
    for _ in range(_MOST_CUTS):
        K = chosen.candidate.K
        if search.budget.expired or extremes(problem.plant, K).size <= _HIGH:
            break
        ceiling = ceiling or _ceiling(search, best)
        bound = GainBound(np.linalg.norm(K.D, 2) / _DEAR)
        limited = replace(problem, requirements=(*problem.requirements, bound))
        cut = Search(limited, search.options, search.budget)
        found = cut.tuner.descend(search.winner, K)
        search.steps += [replace(step, name=f"{bound} / {step.name}") for step in cut.steps]
        if found is None or not found.verdict.met or found.cost > ceiling:
            break
        chosen = found._replace(verdict=replace(found.verdict, margins=found.verdict.margins[:-1]))
    _settle_for(search, chosen)


def _settle_for(search: Search, chosen: Judged) -> None:
    """Make a controller the result, say what it gives up, and let the bound allow for that."""
    best, convex = search.best, search.convex
    if best is None or chosen is best:
        return
    if (loss := chosen.cost / best.cost - 1 if best.cost else 0) > _TIE:
        note = f"The design backs off by {100 * loss:.2g}% of the cost, for a lower order or gain."
        notes = (*chosen.candidate.notes, note)
        chosen = chosen._replace(candidate=replace(chosen.candidate, notes=notes))
    search.best, search.winner = chosen, chosen.candidate.origin
    if chosen.candidate.restriction is not None and chosen.cost <= (convex or best).cost * (
        1 + NEAR
    ):
        search.convex = chosen
    elif convex and (bound := convex.verdict.bound) and best.cost <= bound < chosen.cost:
        search.convex = convex._replace(verdict=replace(convex.verdict, bound=chosen.cost))


_NO_COST = Skip(lambda search: search.problem.only_stability or not search.found)
CHOOSE = Stage("the smallest controller", _choose, (UNREFINED, _NO_COST))
CUT_GAIN = Stage("a moderate gain", _cut_gain, (UNREFINED, _NO_COST))
