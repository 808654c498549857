"""The last stages, which trade a little of the cost or of a miss for a usable controller."""

from dataclasses import replace
from functools import partial

import numpy as np

from lmisi.budget import Budget
from lmisi.goals import GainBound
from lmisi.linalg.stability import is_stable
from lmisi.linalg.system import System
from lmisi.problems.problem import Candidate, Problem
from lmisi.search import effort
from lmisi.search.descent import Tuner
from lmisi.search.options import Options
from lmisi.search.stage import Choice, Judged, Proposals, Stage, State, Subsearch
from lmisi.structures.structure import driven_states
from lmisi.tuning.descent import is_sampled
from lmisi.verify.extremes import EXTREME, extremes

# The last 0.1% of the cost is not worth this multiple of the gain or the bandwidth.
_DECADE = 10
# A static gain above this multiple of the plant's own is lowered, a decade at a time.
_HIGH_GAIN = 100


def _ceiling(state: State, best: Judged) -> float:
    """Return the highest cost allowed, counting what earlier steps have given up already."""
    least = min([best.cost, *(cost for _, cost in best.candidate.convergence[-1:])])
    if state.is_within(effort.BACK_OFF):
        least = state.floor
    given = [each.cost for each in state.entries(Judged) if each.candidate.K is state.options.start]
    return max(min([least * (1 + effort.BACK_OFF), *given]), best.cost)


def _smallest(state: State, budget: Budget) -> Proposals[None]:
    """Among the controllers that cost nearly the least, take a moderate one of the lowest order."""
    problem, best = state.problem, state.best
    if best is None or not state.found or problem.only_stability:
        return
    smooth, ceiling = all(goal.smooth for goal in problem.objective), _ceiling(state, best)
    near = [each for each in state.entries(Judged) if each.verdict.met and each.cost <= ceiling]
    if len(near) < 2:
        return
    sizes = [max(extremes(problem.plant, each.candidate.K).size, 1) for each in near]
    limit = max(_DECADE * min(sizes), EXTREME if smooth else 0)
    near = [each for each, size in zip(near, sizes, strict=True) if size < limit]
    if smooth:  # Such a cost can be met closely, so it gives up nothing for a lower order.
        cheapest = min(each.cost for each in near)
        near = [each for each in near if each.cost <= cheapest * (1 + effort.SMOOTH_GAP)]
    chosen = min(near, key=lambda each: (*_complexity(problem, each.candidate.K), each.cost))
    yield from _back_off(best, chosen)


def _complexity(problem: Problem, K: System) -> tuple[bool, int]:
    """Rank a controller: first those that split into local ones, and then by order."""
    if not K.order or problem.S.nnz == K.D.size:
        return False, K.order
    shared = driven_states(K.A.T, K.C.T).sum(axis=1) > 1
    return not is_stable(K.A[np.ix_(shared, shared)], K.discrete), K.order


def _lower_gain(state: State, budget: Budget) -> Proposals[None]:
    """Tune a static gain again under ever lower limits, while the cost stays nearly the least."""
    problem, best, origin = state.problem, state.best, state.origin
    if best is None or not state.found or problem.only_stability or is_sampled(problem):
        return
    K = best.candidate.K
    while not budget.expired and extremes(problem.plant, K).size > _HIGH_GAIN and K.D.any():
        bound = GainBound(np.linalg.norm(K.D, 2) / _DECADE)
        limited = replace(problem, requirements=(*problem.requirements, bound))
        plan = (Stage(LOWER_GAIN.name, partial(_descend, K)),)
        inner = yield Subsearch(str(bound), limited, state.options, budget, plan)
        if not inner.found or inner.best.cost > _ceiling(state, best):
            break
        K = inner.best.candidate.K
    if K is not best.candidate.K and (chosen := (yield Candidate(K, origin))):
        yield from _back_off(best, chosen)


def _descend(K: System, state: State, budget: Budget) -> Proposals[None]:
    yield from Tuner(state, budget).descend("the higher gain", K)


def _back_off(best: Judged, chosen: Judged) -> Proposals[None]:
    """Make a controller the result, and say what it gives up."""
    if chosen is best:
        return
    if (loss := chosen.cost / best.cost - 1 if best.cost else 0) > effort.SMOOTH_GAP:
        note = f"The design backs off by {loss:.3%} of the cost, for a lower order or gain."
        notes = (*chosen.candidate.notes, note)
        chosen = chosen._replace(candidate=replace(chosen.candidate, notes=notes))
    yield Choice(chosen)


def _usable_miss(state: State, budget: Budget) -> Proposals[None]:
    """Where the requirements cannot be met, weigh them against the objective as further goals.

    The nearest miss ignores the objective, and may be a controller that does next to nothing.
    """
    problem, best, options = state.problem, state.best, state.options
    if best is None or state.found or problem.norm or problem.only_stability or not options.refine:
        return
    if budget.expired or best.cost <= _DECADE * (1 + best.verdict.shortfall):
        return
    goals = (*problem.objective, *(goal for goal in problem.requirements if goal.has_ratio))
    weighed = replace(problem, objective=goals, requirements=())
    inner = yield Subsearch(
        "all goals alike", weighed, Options(seed=options.seed, persistence=0), budget
    )
    if inner.best and _DECADE * inner.best.cost < best.cost:
        made = inner.best.candidate
        if chosen := (yield Candidate(made.K, USABLE_MISS.name, values=made.values)):
            yield Choice(chosen)


USABLE_MISS = Stage("a compromise between the goals", _usable_miss, always=True)
SMALLEST = Stage("the smallest controller", _smallest, always=True)
LOWER_GAIN = Stage("a lower gain", _lower_gain, always=True)
