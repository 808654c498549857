"""The stages of the search for a gain on sparse plants."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array
from lmisi.errors import Infeasible, InputError, TimeLimit
from lmisi.linalg.adi import clique_sizes
from lmisi.linalg.shifts import Diverged
from lmisi.linalg.system import System
from lmisi.loops.sparse import coupling, reordered, shifted
from lmisi.patterns.coarsening import coarser_patterns
from lmisi.patterns.restriction import Restriction, restrict
from lmisi.problems.problem import Candidate
from lmisi.problems.sparse import decay_rate, free_gains, has_mass, require_probes, why_not_probed
from lmisi.search.convex import NAMES, back_end, convex_part, convex_step
from lmisi.search.history import Judged
from lmisi.search.stages import GIVEN, Search, Skip, Stage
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


def stages(search: Search) -> tuple[Stage, ...]:
    """Return the stages for sparse plants."""
    options, obstacle = search.options, why_not_probed(search.problem)
    descends = options.refine and obstacle is None
    if not isinstance(search.problem.structure, StaticGain):
        require_probes("tune", search.problem)
        return Stage(GIVEN, _judge_values), _DESCENT
    if has_mass(search.problem):
        if options.method != "auto" or options.shapes_convex_step or not descends:
            raise InputError(
                "a sparse plant with E has no convex step: leave method, refine, T, R and Gamma at "
                "their defaults"
            )
        convex = []
    elif options.method != "auto":
        convex = [Stage(NAMES[options.method], partial(convex_step, method=options.method))]
    else:
        optional = descends and not options.shapes_convex_step
        unless, share = ((_TOO_SLOW,), 0.5) if optional else ((), 1.0)
        convex = [
            Stage(NAMES["si"], partial(convex_step, method="si"), unless, share),
            Stage("other restrictions", _coarser_patterns, (_NO_CHOICE, _SERVED), share),
        ]
    return (*convex, _DESCENT) if descends else tuple(convex)


def _convex_seconds(search: Search, restriction: Restriction) -> float:
    part = convex_part(search.problem)
    return float(back_end(part).estimated_seconds(part, restriction, slack=False))


def _is_too_slow(search: Search) -> bool:
    plant, S = search.problem.plant, search.problem.S
    allowed = min(max(_CONVEX_SECONDS, _SECONDS_PER_STATE * plant.n), search.budget.remaining / 2)
    if plant.p > _MOST_MIXED and plant.C2.nnz > plant.p:
        return True
    if plant.n > _SCREENED_STATES:
        sizes = clique_sizes(coupling(plant, S.tocsr())).astype(float)
        if np.sum(sizes**5) > _CLIQUE_SPEED * allowed:
            return True
    return _convex_seconds(search, restrict(S)) > allowed


def _coarser_patterns(search: Search) -> None:
    """Look for a bound on patterns with fewer links, where SI was infeasible on S itself."""
    S, spent, allowed = search.problem.S, 0.0, 0.0
    for T in islice(coarser_patterns(S, None), 8):
        seconds = _convex_seconds(search, restriction := restrict(S, T))
        allowed = allowed or max(2, 4 * seconds)
        if (spent := spent + max(seconds, 0.05)) > min(allowed, search.budget.remaining / 2):
            return
        if convex_step(search, "si", 0.6, restriction, f"SI on {T.nnz} of the {S.nnz} links"):
            return


def _judge_values(search: Search) -> None:
    """Judge the blocks that the user's start gives, so that no result can be worse."""
    if search.options.start or getattr(search.problem.structure, "values", None):
        search.attempt(GIVEN, _Descent(search).candidate)


def _refine(search: Search) -> None:
    """Descend on the cost alone. Only if that leaves a mode too slow, descend behind a barrier."""
    descent = _Descent(search)
    found = descent.attempt("descent", descent.unconstrained)
    if descent.stable and not (found and found.verdict.met):
        for weight in _BARRIER_WEIGHTS:
            run = partial(descent.constrained, weight)
            found = descent.attempt(f"descent with a barrier of weight {weight:g}", run)
            if found is None or search.problem.only_stability:
                break


class _Descent:
    """A descent by probes, which holds the latest parameters between its runs."""

    def __init__(self, search: Search) -> None:
        problem, best, given = search.problem, search.best, search.options.start
        self._search, self._rng = search, np.random.default_rng(search.options.seed)
        self._gains = free_gains(problem)
        self._plants = [reordered(plant, self._gains.pattern) for plant in problem.plants]
        self._rate = decay_rate(problem)
        start = best.candidate.K if best else given
        self._x = self._gains.nearest(start.D if start else sp.csr_array(problem.S.shape))
        if values := getattr(problem.structure, "values", ()):
            self._x = self._gains.clip(np.array([value or 0.0 for value in values]))
        self._origin = search.winner or (GIVEN if given or values else "the shift homotopy")
        self.stable, self._late, self._notes = best is not None, False, tuple[str, ...]()

    def attempt(self, name: str, run: Callable[[], object]) -> Judged | None:
        """Run, and have the judge verify the latest gain, also if the run is cut short."""

        def make() -> Candidate:
            try:
                run()
            except TimeLimit as error:
                if not self.stable:
                    raise
                self._notes, self._late = (_OUT_OF_TIME,), True
                self._search.errors.append(error)
            return self.candidate()

        if self._late:
            return None
        self._notes = ()
        try:
            return self._search.attempt(name, make, worth=_TOLERANCE / 10)
        except KeyboardInterrupt:
            if self.stable:
                self._search.attempt(name, self.candidate)
            raise

    def unconstrained(self) -> None:
        if not self.stable:
            self._x, self.stable = self._stabilised(self._plants), True
        if not self._search.problem.only_stability:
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
        if not self._search.problem.only_stability:
            cost = CostTerm(self._plants, power=_POWERS[1])
            self._descend([cost, replace(self._barrier, weight=weight)])

    def _stabilised(self, plants: list[Plant]) -> Array:
        return stabilise(plants, self._gains, self._x, self._rng, self._search.budget)

    def _descend(self, terms: list[CostTerm]) -> None:
        budget, began = self._search.budget, time.monotonic()
        for iterate in descend(terms, self._gains, self._x, self._rng, budget, _TOLERANCE):
            self._x, seconds, began = iterate.x, time.monotonic() - began, time.monotonic()
            budget.report(f"descent: cost about {iterate.cost:.5g}")
            if budget.remaining < (1 + _JUDGING_STEPS) * seconds:
                raise TimeLimit("time ran out; raise time_limit")

    def candidate(self) -> Candidate:
        K = self._gains.gain(self._x).copy()
        K.eliminate_zeros()
        named = not isinstance(self._search.problem.structure, StaticGain)
        controller, values = System.gain(K, self._plants[0].dt), tuple(self._x.tolist() * named)
        return Candidate(controller, self._origin, notes=self._notes, values=values)


_TOO_SLOW = Skip(_is_too_slow, "it would take too long")
_NO_CHOICE = Skip(lambda s: s.options.restriction or not s.problem.plant.is_state_feedback)
_SERVED = Skip(lambda s: s.convex or not any(isinstance(e, Infeasible) for e in s.errors))
_NO_START = Skip(lambda s: s.options.method != "auto" and not (s.best or s.options.start))
_LATE = Skip(lambda s: s.budget.expired)
_SUFFICES = Skip(lambda s: s.found and s.problem.only_stability)
_DESCENT = Stage("descent", _refine, (_NO_START, _LATE, _SUFFICES))
