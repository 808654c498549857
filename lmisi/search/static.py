"""The stages of the search for a static gain."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget, Step
from lmisi.centralised.starts import lqr_on_measurements
from lmisi.linalg.system import System
from lmisi.patterns import Pattern
from lmisi.patterns.coarsening import coarser_patterns
from lmisi.patterns.restriction import Restriction, restrict
from lmisi.problems.feedthrough import cuts
from lmisi.problems.problem import Candidate, Problem
from lmisi.search import effort
from lmisi.search.convex import NAMES, convex_step, forecast_work
from lmisi.search.descent import Tuner
from lmisi.search.options import Options
from lmisi.search.stage import Judged, Proposals, Stage, State, Subsearch
from lmisi.tuning.descent import is_sampled
from lmisi.tuning.homotopy import Homotopy


def si_goes_first(problem: Problem, options: Options) -> bool:
    """Whether the SI step was asked for, or is so quick that it holds up no descent."""
    # The output-feedback LMI proves stability with any margin at all, so descent does better.
    # Under H∞ its gain is high, which is a slow start where there are many singular values.
    if (problem.only_stability and not problem.plant.is_state_feedback) or is_sampled(problem):
        return options.shapes_convex_step
    return (
        options.shapes_convex_step
        or forecast_work(problem, restrict(problem.S)) <= effort.QUICK_CONVEX
    )


def _descend_from(state: State, budget: Budget, found: Judged | None) -> Proposals[None]:
    if found and state.options.refine and not (budget.expired or state.done):
        yield from Tuner(state, budget).explore(found.candidate.origin, found.candidate.K)


def _named_method(state: State, budget: Budget) -> Proposals[None]:
    found = yield from convex_step(state, budget, state.options.method)
    yield from _descend_from(state, budget, found)


def _si(state: State, budget: Budget) -> Proposals[None]:
    """Solve SI, for its bound and as a start. Where it is slow, only as the last resort."""
    problem, options = state.problem, state.options
    if state.found and not (options.shapes_convex_step or budget.expired):
        work = forecast_work(problem, restrict(problem.S))
        if problem.only_stability or work > effort.SLOW_CONVEX:
            yield Step(NAMES["si"], "skipped: it would take long, and gain little", 0)
            return
        if not budget.allows(work * effort.WORK_SECONDS):
            yield Step(NAMES["si"], "skipped: it would not finish in time", 0)
            return
    found = yield from convex_step(state, budget.share(effort.MAJOR_SHARE), "si")
    yield from _descend_from(state, budget, found)


def _lqr(state: State, budget: Budget) -> Array | None:
    problem = state.problem
    return lqr_on_measurements(problem.plant) if effort.affords_riccati(problem, budget) else None


def _truncated_lqr(state: State, budget: Budget) -> Proposals[None]:
    if (gain := _lqr(state, budget)) is None:
        return
    K = System.gain(gain * np.asarray(state.problem.S), state.problem.plant.dt)
    # The judge copes with loops that are too ill-conditioned for descent.
    if not (
        state.options.refine and (yield from Tuner(state, budget).descend(TRUNCATED_LQR.name, K))
    ):
        yield Candidate(K, TRUNCATED_LQR.name)


def _from_zero(state: State, budget: Budget) -> Proposals[None]:
    zero = System.gain(np.zeros(state.problem.S.shape))
    yield from Tuner(state, budget).descend(HOMOTOPY.name, zero, Homotopy())


def _other_restrictions(state: State, budget: Budget) -> Proposals[None]:
    """Try slack LMIs and coarser patterns, for a bound where SI gave none, or for a lower one."""
    problem, options = state.problem, state.options
    solved = any(each.candidate.restriction for each in state.entries(Judged))
    if options.restriction or not problem.plant.is_state_feedback or (solved and options.refine):
        return
    allowed = None
    for method, restriction, name in _alternatives(state, budget):
        work = forecast_work(problem, restriction, method)
        if allowed is None:
            for_bound = options.refine and state.found
            allowed = effort.QUICK_CONVEX if for_bound else 4 * max(effort.QUICK_CONVEX, work)
        if work <= allowed and budget.allows(2 * work * effort.WORK_SECONDS):
            allowed -= work
            found = yield from convex_step(
                state, budget.share(effort.MAJOR_SHARE), method, restriction, name
            )
            yield from _descend_from(state, budget, found)
            if (found and options.refine) or state.done:
                return


def _alternatives(state: State, budget: Budget) -> Iterator[tuple[str, Restriction, str]]:
    S = state.problem.S
    yield "slack", restrict(S), NAMES["slack"]
    lqr = _lqr(state, budget)
    patterns = coarser_patterns(S, None if lqr is None else np.abs(lqr))
    for T in islice(patterns, effort.COARSER_PATTERNS):
        if budget.expired:
            return
        yield "si", restrict(S, T), f"SI on {T.nnz} of the {S.nnz} links"


def _each_cut(state: State, budget: Budget) -> Proposals[None]:
    """Search each of the patterns on which no sensor noise passes straight to z."""
    patterns = cuts(state.problem)
    for k, S in enumerate(patterns):
        problem, label = state.problem.restructured(S=Pattern(S)), f"cut {k + 1}"
        cut = yield Subsearch(label, problem, state.options, budget.share(1 / (len(patterns) - k)))
        if cut.best:
            yield Candidate(cut.best.candidate.K, f"{cut.origin} ({label})")


NAMED_METHOD = Stage("the named method", _named_method, always=True)
SI = Stage(NAMES["si"], _si, always=True)
TRUNCATED_LQR = Stage("truncated LQR", _truncated_lqr)
HOMOTOPY = Stage("the shift homotopy", _from_zero)
OTHER_RESTRICTIONS = Stage("other restrictions", _other_restrictions)
EACH_CUT = Stage("each cut", _each_cut)
