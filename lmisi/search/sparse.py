"""The stages of the search for a controller on sparse plants."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import cast

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array
from lmisi.budget import Budget, Step
from lmisi.centralised.transforms import shifted
from lmisi.errors import Infeasible, InputError, TimeLimit
from lmisi.linalg.adi import clique_sizes
from lmisi.linalg.shifts import Diverged, TooLong
from lmisi.linalg.system import System
from lmisi.loops.closing import dense_system
from lmisi.loops.sparse import MODERATE, SMALL, SparseLoop, coupling, posed_for
from lmisi.patterns.coarsening import coarser_patterns
from lmisi.patterns.restriction import restrict
from lmisi.problems.problem import Candidate, Problem
from lmisi.problems.sparse import decay_rate, free_gains, has_mass, require_probes, why_not_probed
from lmisi.search import effort
from lmisi.search.convex import NAMES, convex_step, forecast_work
from lmisi.search.options import Options
from lmisi.search.patches import patch_controllers
from lmisi.search.stage import (
    GIVEN,
    Attempt,
    Judged,
    Plan,
    Proposals,
    Stage,
    Start,
    State,
    Subsearch,
)
from lmisi.structures.blocks.structure import Blocks
from lmisi.structures.dynamic import Dynamic
from lmisi.structures.gain import StaticGain
from lmisi.systems.plant import Plant, dense_plant, is_exact, stored_like
from lmisi.tuning.sparse.descent import descend
from lmisi.tuning.sparse.homotopy import barrier, slow_rate, stabilise
from lmisi.tuning.sparse.merit import CostTerm
from lmisi.verify.extremes import extremes

# The work that a convex step may take for each state, which is what descent takes on a lattice.
_CONVEX_WORK = 0.5
# In one unit of work a solver gets through at most this sum of the cliques' sizes to the fifth.
_CLIQUE_SPEED = 1e7
# Descent ends where the logarithm of the squared cost can gain less than this. Designs that differ
# only in their links are compared more closely.
_TOLERANCE, _CLOSE_TOLERANCE = 2e-4, 2e-5
# The largest of several costs is approached through norms of these powers.
_POWERS = (8.0, 64.0, 512.0)
# A barrier against slow modes is lowered through these weights. Each costs about half as large a
# share of the cost, and a smaller one lets modes crowd the boundary, where sweeps are long.
_BARRIER_WEIGHTS = (3e-2, 3e-3, 5e-4)
# A mode is very slow at this share of the plant's slowest, as on the microgrid of the tests.
_SLOW = 0.01
# A shift by this share of a slow rate lets any stable loop die out in about 500 blocks.
_DAMPING = 0.1
_OUT_OF_TIME = "The time limit ended the descent early: this is the best verified gain so far."
_TOO_LONG = (
    "The loop is so lightly damped that its response is too long to follow, so the gain is tuned "
    "for a better damped plant."
)
_RAN_AWAY = "The descent ended early, at a loop whose response does not die out."


def plan(problem: Problem, options: Options) -> Plan:
    """Return the stages for sparse plants."""
    descends = options.refine and why_not_probed(problem) is None
    named = options.method != "auto" or options.shapes_convex_step
    if isinstance(problem.structure, StaticGain) and not has_mass(problem):
        if descends and not named:
            return _QUICK_CONVEX, _DESCENT, SLOW_MODES
        return (_CONVEX, _DESCENT) if descends else (_CONVEX,)
    tuned = isinstance(problem.structure, Blocks)
    subject = "tune" if tuned else "design_dynamic" if problem.structure.dynamic else "E"
    require_probes(subject, problem)
    if named or not descends:
        raise InputError(
            f"a sparse plant with {subject} has no convex step: leave method, refine, T, R, Gamma, "
            "terms and pole at their defaults"
        )
    if tuned:
        return _GIVEN_VALUES, _DESCENT
    return (_LOCAL_START, _DESCENT) if problem.structure.dynamic else (_DESCENT,)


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


def _is_too_slow(problem: Problem, budget: Budget) -> bool:
    """Whether the convex step would take much longer than descent."""
    plant, S = problem.plant, problem.S
    allowed = max(effort.SLOW_CONVEX, _CONVEX_WORK * plant.n)
    allowed = min(allowed, budget.remaining / 2 / effort.WORK_SECONDS)
    # The back end's own forecast takes seconds for a large plant, so the cliques come first.
    if plant.n > MODERATE // 2:
        if plant.C2.nnz > plant.p or np.diff(S.tocsr().indptr).max() > SMALL:
            return True
        sizes = clique_sizes(coupling(plant, S.tocsr())).astype(float)
        if np.sum(sizes**5) > _CLIQUE_SPEED * allowed:
            return True
    return forecast_work(problem, restrict(S)) > allowed


def _coarser_patterns(state: State, budget: Budget) -> Proposals[None]:
    """Look for a bound on patterns with fewer links, where SI was infeasible on S itself."""
    S, spent, allowed = state.problem.S, 0.0, 0.0
    for T in islice(coarser_patterns(S, None), effort.COARSER_PATTERNS):
        work = forecast_work(state.problem, restriction := restrict(S, T))
        allowed = allowed or 4 * max(effort.QUICK_CONVEX, work)
        if (spent := spent + work) > allowed or not budget.allows(2 * work * effort.WORK_SECONDS):
            return
        name = f"SI on {T.nnz} of the {S.nnz} links"
        if (yield from convex_step(state, budget.share(0.5), "si", restriction, name)):
            return


def _local_start(state: State, budget: Budget) -> Proposals[None]:
    """Start local controllers from a static gain under state feedback, and else from patches."""
    problem, S = state.problem, state.problem.S
    if state.options.start is not None or not (order := cast(Dynamic, problem.structure).order):
        return
    if not problem.plant.is_state_feedback:
        yield Start("LQG on patches", patch_controllers(problem.plant, S.tocsr(), order, budget))
        return
    static = replace(problem, structure=StaticGain(S))
    if best := (yield Subsearch("static", static, state.options, budget, (_DESCENT,))).best:
        yield Candidate(best.candidate.K, "a static gain")


def _judge_values(state: State, budget: Budget) -> Proposals[None]:
    """Judge the blocks that the user's start gives, so that no result can be worse."""
    if state.options.start or getattr(state.problem.structure, "values", None):
        yield Attempt(GIVEN, _Descent(state, budget, state.problem.plants).candidate)


def _refine(state: State, budget: Budget, tolerance: float = _TOLERANCE) -> Proposals[None]:
    """Descend on the cost alone. Only if that leaves a mode too slow, descend behind a barrier."""
    if state.options.method != "auto" and not (state.best or state.options.start):
        return
    descent = _Descent(state, budget, state.problem.plants, tolerance)
    found = yield from descent.attempt("descent", descent.unconstrained)
    if descent.too_long:
        found = (yield from descent.attempt("descent with more damping", descent.damped)) or found
    if descent.stable and not (found and found.verdict.met):
        for weight in _BARRIER_WEIGHTS:
            run = partial(descent.constrained, weight)
            found = yield from descent.attempt(f"descent with a barrier of weight {weight:g}", run)
            if found is None or state.problem.only_stability:
                break


def _slow_modes(state: State, budget: Budget) -> Proposals[None]:
    """Descend again behind a barrier, where a small plant's H2 descent has left a mode very slow.

    The cost hardly sees such a mode, as when an integral gain tends to zero. So descent runs into
    the edge of stability and stalls there, while a barrier lets it move along that edge.
    """
    problem, best = state.problem, state.best
    plain = problem.norm == "h2" and isinstance(problem.structure, StaticGain)
    small = all(plant.n <= SMALL and is_exact(plant) for plant in problem.plants)
    if not (best and plain and small) or problem.requirements or why_not_probed(problem):
        return
    found = extremes(dense_plant(problem.plant), dense_system(best.candidate.K))
    if 0 < found.relative_slowest < _SLOW:
        descent = _Descent(state, budget, [each.replace(sparse=True) for each in problem.plants])
        # On the edge itself the barrier is lost in rounding, so the modes are first moved off it.
        descent.clear(_SLOW**2 * found.slowest / found.relative_slowest / (problem.plant.dt or 1))
        for weight in _BARRIER_WEIGHTS[:2]:
            name = f"descent with a barrier of weight {weight:g}"
            yield from descent.attempt(name, partial(descent.constrained, weight))


class _Descent:
    """A descent by probes, which holds the latest parameters between its runs."""

    def __init__(
        self, state: State, budget: Budget, plants: Sequence[Plant], tolerance: float = _TOLERANCE
    ) -> None:
        problem, best, plant = state.problem, state.best, plants[0]
        self._problem, self._budget, self._tolerance = problem, budget, tolerance
        self._rng = np.random.default_rng(state.options.seed)
        self._gains = free_gains(problem)
        self._plants = [posed_for(each, self._gains.pattern) for each in plants]
        self._rate, zero = decay_rate(problem), sp.csr_array(problem.S.shape)
        given = state.options.start or getattr(problem.structure, "values", None)
        start = Start(GIVEN if given else "the shift homotopy", System.gain(zero, plant.dt))
        start = [start._replace(K=state.options.start or start.K), *state.entries(Start)][-1]
        typical = SparseLoop(plant, zero).pencil.rate
        self._x = self._gains.nearest(best.candidate.K if best else start.K, typical)
        self._origin, self._notes = state.origin or start.origin, tuple[str, ...]()
        self.stable, self.too_long, self._late = best is not None, False, False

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
            except Diverged as error:
                self._notes, self.too_long = (_RAN_AWAY,), isinstance(error, TooLong)

    def damped(self) -> None:
        """Shift the poles left, by as little as lets a sweep follow the response."""
        rate, self._notes = slow_rate(self._plants[0], self._gains.gain(self._x)), (_TOO_LONG,)
        eased = [shifted(plant, -_DAMPING * rate) for plant in self._plants]
        self._descend([CostTerm(eased, power=_POWERS[1])])

    def constrained(self, weight: float) -> None:
        faster = [shifted(plant, self._rate) for plant in self._plants]
        if weight == _BARRIER_WEIGHTS[0]:
            self._x = self._stabilised(faster)
            K = self._gains.gain(self._x)
            self._barrier = barrier(faster, K, slow_rate(faster[0], K) / 4 + self._rate, self._rng)
        if not self._problem.only_stability:
            cost = CostTerm(self._plants, power=_POWERS[1])
            self._descend([cost, replace(self._barrier, weight=weight)])

    def clear(self, rate: float) -> None:
        self._x = self._stabilised([shifted(plant, rate) for plant in self._plants])

    def _stabilised(self, plants: list[Plant]) -> Array:
        return stabilise(plants, self._gains, self._x, self._rng, self._budget)

    def _descend(self, terms: list[CostTerm]) -> None:
        budget, began = self._budget, time.monotonic()
        for iterate in descend(terms, self._gains, self._x, self._rng, budget, self._tolerance):
            self._x, seconds, began = iterate.x, time.monotonic() - began, time.monotonic()
            budget.report(f"descent: cost about {iterate.cost:.5g}")
            if not budget.allows(3 * seconds):  # One more step, and two for the judge.
                raise TimeLimit("time ran out; raise time_limit")

    def candidate(self) -> Candidate:
        K, values = self._gains.controller(self._x, self._plants[0].dt), self._gains.values(self._x)
        K = stored_like(self._problem.plant, K)
        return Candidate(K, self._origin, notes=self._notes, values=values)


_GIVEN_VALUES = Stage(GIVEN, _judge_values, always=True)
_CONVEX = Stage("the convex step", _convex, always=True)
_QUICK_CONVEX = Stage("the convex step", _quick_convex, share=0.5, always=True)
_LOCAL_START = Stage("a start for local controllers", _local_start)
_DESCENT = Stage("descent", _refine)
SLOW_MODES = Stage("descent along the edge of stability", _slow_modes)
CLOSE_DESCENT = Stage("descent", partial(_refine, tolerance=_CLOSE_TOLERANCE))
