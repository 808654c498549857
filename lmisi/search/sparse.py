"""The stages of the search for a gain on sparse plants."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array
from lmisi.budget import Budget, Step
from lmisi.errors import Infeasible, InputError, TimeLimit
from lmisi.linalg.adi import clique_sizes
from lmisi.linalg.shifts import Diverged
from lmisi.linalg.system import System
from lmisi.loops.sparse import coupling, reordered, shifted
from lmisi.patterns.coarsening import coarser_patterns
from lmisi.patterns.restriction import Restriction, restrict
from lmisi.problems.problem import Candidate, Problem
from lmisi.problems.sparse import decay_rate, free_gains, has_mass, require_probes, why_not_probed
from lmisi.search import effort
from lmisi.search.convex import NAMES, convex_step, forecast_work
from lmisi.search.options import Options
from lmisi.search.stage import GIVEN, Attempt, Judged, Plan, Proposals, Stage, State
from lmisi.structures.gain import StaticGain
from lmisi.systems.plant import Plant
from lmisi.tuning.sparse.descent import descend
from lmisi.tuning.sparse.homotopy import barrier, slow_rate, stabilise
from lmisi.tuning.sparse.merit import CostTerm

# Where descent can do without it, the convex step may take so many nominal seconds, or so many
# for each state.
_CONVEX_SECONDS, _SECONDS_PER_STATE = 10.0, 2e-3
# Beyond so many states the back end's own forecast takes seconds, so the cliques come first.
# A solver gets through at most this much of the sum of their sizes' fifth powers in a second.
_SCREENED_STATES, _CLIQUE_SPEED = 1500, 2e9
# Measurements that mix states need a dense QR factorisation, which takes seconds beyond so many.
_MOST_MIXED = 600
# Descent ends where the logarithm of the squared cost can gain less than this.
_TOLERANCE = 2e-4
# The largest of several costs is approached through norms of these powers.
_POWERS = (8.0, 64.0, 512.0)
# A barrier against slow modes is lowered through these weights. Each costs about half as large a
# share of the cost, and a smaller one lets modes crowd the boundary, where sweeps are long.
_BARRIER_WEIGHTS = (3e-2, 3e-3, 5e-4)
# Verifying a gain takes about as long as this many steps of descent.
_JUDGING_STEPS = 1.5
_OUT_OF_TIME = "The time limit ended the descent early: this is the best verified gain so far."
_TOO_LONG = "The descent ended early, at a loop whose response is too long to follow."


def plan(problem: Problem, options: Options) -> Plan:
    """Return the stages for sparse plants."""
    descends = options.refine and why_not_probed(problem) is None
    if not isinstance(problem.structure, StaticGain):
        require_probes("tune", problem)
        return _GIVEN_VALUES, _DESCENT
    if has_mass(problem):
        if options.method != "auto" or options.shapes_convex_step or not descends:
            raise InputError(
                "a sparse plant with E has no convex step: leave method, refine, T, R and Gamma at "
                "their defaults"
            )
        return (_DESCENT,)
    if options.method == "auto" and descends and not options.shapes_convex_step:
        return _QUICK_CONVEX, _DESCENT
    return (_CONVEX, _DESCENT) if descends else (_CONVEX,)


def _convex(state: State, budget: Budget) -> Proposals[None]:
    """Solve the named restriction, or else SI, and where that is infeasible coarser patterns."""
    options = state.options
    yield from convex_step(state, budget, "si" if options.method == "auto" else options.method)
    free = options.method == "auto" and not options.restriction
    infeasible = state.entries(Infeasible) and not state.convex
    if free and infeasible and state.problem.plant.is_state_feedback:
        yield from _coarser_patterns(state, budget)


def _quick_convex(state: State, budget: Budget) -> Proposals[None]:
    if _is_too_slow(state.problem, budget):
        yield Step(NAMES["si"], "skipped: it would take too long", 0)
    else:
        yield from _convex(state, budget)


def _convex_seconds(problem: Problem, restriction: Restriction) -> float:
    return forecast_work(problem, restriction) * effort.WORK_SECONDS


def _is_too_slow(problem: Problem, budget: Budget) -> bool:
    plant, S = problem.plant, problem.S
    allowed = min(max(_CONVEX_SECONDS, _SECONDS_PER_STATE * plant.n), budget.remaining / 2)
    if plant.p > _MOST_MIXED and plant.C2.nnz > plant.p:
        return True
    if plant.n > _SCREENED_STATES:
        sizes = clique_sizes(coupling(plant, S.tocsr())).astype(float)
        if np.sum(sizes**5) > _CLIQUE_SPEED * allowed:
            return True
    return _convex_seconds(problem, restrict(S)) > allowed


def _coarser_patterns(state: State, budget: Budget) -> Proposals[None]:
    """Look for a bound on patterns with fewer links, where SI was infeasible on S itself."""
    S, spent, allowed = state.problem.S, 0.0, 0.0
    for T in islice(coarser_patterns(S, None), effort.COARSER_PATTERNS):
        seconds = _convex_seconds(state.problem, restriction := restrict(S, T))
        allowed = allowed or max(2, 4 * seconds)
        if (spent := spent + max(seconds, 0.05)) > min(allowed, budget.remaining / 2):
            return
        name = f"SI on {T.nnz} of the {S.nnz} links"
        if (yield from convex_step(state, budget.share(0.6), "si", restriction, name)):
            return


def _judge_values(state: State, budget: Budget) -> Proposals[None]:
    """Judge the blocks that the user's start gives, so that no result can be worse."""
    if state.options.start or getattr(state.problem.structure, "values", None):
        yield Attempt(GIVEN, _Descent(state, budget).candidate)


def _refine(state: State, budget: Budget) -> Proposals[None]:
    """Descend on the cost alone. Only if that leaves a mode too slow, descend behind a barrier."""
    if state.options.method != "auto" and not (state.best or state.options.start):
        return
    descent = _Descent(state, budget)
    found = yield from descent.attempt("descent", descent.unconstrained)
    if descent.stable and not (found and found.verdict.met):
        for weight in _BARRIER_WEIGHTS:
            run = partial(descent.constrained, weight)
            found = yield from descent.attempt(f"descent with a barrier of weight {weight:g}", run)
            if found is None or state.problem.only_stability:
                break


class _Descent:
    """A descent by probes, which holds the latest parameters between its runs."""

    def __init__(self, state: State, budget: Budget) -> None:
        problem, best, given = state.problem, state.best, state.options.start
        self._problem, self._budget = problem, budget
        self._rng = np.random.default_rng(state.options.seed)
        self._gains = free_gains(problem)
        self._plants = [reordered(plant, self._gains.pattern) for plant in problem.plants]
        self._rate = decay_rate(problem)
        start = best.candidate.K if best else given
        self._x = self._gains.nearest(start.D if start else sp.csr_array(problem.S.shape))
        if values := getattr(problem.structure, "values", ()):
            self._x = self._gains.clip(np.array([value or 0.0 for value in values]))
        self._origin = state.origin or (GIVEN if given or values else "the shift homotopy")
        self.stable, self._late, self._notes = best is not None, False, tuple[str, ...]()

    def attempt(self, name: str, run: Callable[[], object]) -> Proposals[Judged | None]:
        """Run, and have the judge verify the latest gain, also if the run is cut short."""

        def make() -> Candidate:
            try:
                run()
            except TimeLimit:
                if not self.stable:
                    raise
                self._notes, self._late = (_OUT_OF_TIME,), True
            return self.candidate()

        if self._late or self._budget.expired:
            return None
        self._notes = ()
        found: Judged | None = yield Attempt(
            name, make, latest=lambda: self.candidate() if self.stable else None
        )
        return found

    def unconstrained(self) -> None:
        if not self.stable:
            self._x, self.stable = self._stabilised(self._plants), True
        if not self._problem.only_stability:
            # A mode that w does not excite may run away, and the judge will then say so.
            try:
                for power in _POWERS if len(self._plants) > 1 else (1.0,):
                    self._descend([CostTerm(self._plants, power=power)])
            except Diverged:
                self._notes = (_TOO_LONG,)

    def constrained(self, weight: float) -> None:
        faster = [shifted(plant, self._rate) for plant in self._plants]
        if weight == _BARRIER_WEIGHTS[0]:
            self._x = self._stabilised(faster)
            K = self._gains.gain(self._x)
            self._barrier = barrier(faster, K, slow_rate(faster[0], K) / 4 + self._rate, self._rng)
        if not self._problem.only_stability:
            cost = CostTerm(self._plants, power=_POWERS[1])
            self._descend([cost, replace(self._barrier, weight=weight)])

    def _stabilised(self, plants: list[Plant]) -> Array:
        return stabilise(plants, self._gains, self._x, self._rng, self._budget)

    def _descend(self, terms: list[CostTerm]) -> None:
        budget, began = self._budget, time.monotonic()
        for iterate in descend(terms, self._gains, self._x, self._rng, budget, _TOLERANCE):
            self._x, seconds, began = iterate.x, time.monotonic() - began, time.monotonic()
            budget.report(f"descent: cost about {iterate.cost:.5g}")
            if not budget.allows((1 + _JUDGING_STEPS) * seconds):
                raise TimeLimit("time ran out; raise time_limit")

    def candidate(self) -> Candidate:
        K = self._gains.gain(self._x).copy()
        K.eliminate_zeros()
        named = not isinstance(self._problem.structure, StaticGain)
        controller, values = System.gain(K, self._plants[0].dt), tuple(self._x.tolist() * named)
        return Candidate(controller, self._origin, notes=self._notes, values=values)


_GIVEN_VALUES = Stage(GIVEN, _judge_values, always=True)
_CONVEX = Stage("the convex step", _convex, always=True)
_QUICK_CONVEX = Stage("the convex step", _quick_convex, share=0.5, always=True)
_DESCENT = Stage("descent", _refine)
