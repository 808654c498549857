"""D-K iteration for a MuBound (Zhou, Doyle and Glover, 1996, section 11.4).

The K step minimises the H∞ norm of the scaled loop: by Riccati equations, or under a pattern by
the SI step. The D step fits the scalings to the new loop. Together they find only a local optimum,
so the stage claims no bound.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from lmisi.convex.youla.controller.reduction import LoopTruncation
from lmisi.errors import SolverFailure
from lmisi.goals import MuBound
from lmisi.goals.objectives import NAMED
from lmisi.loops.closing import verified_loop
from lmisi.numerics import guarded
from lmisi.patterns import Pattern
from lmisi.problems.problem import Candidate, Problem
from lmisi.search.convex import convex_step
from lmisi.search.history import NEAR, Judged
from lmisi.search.local import from_centralised, wanted
from lmisi.search.multistart import MultiStart
from lmisi.search.options import Options
from lmisi.search.riccati import RICCATI
from lmisi.search.stages import Search, Skip, Stage
from lmisi.structures.structure import driven_states
from lmisi.systems.plant import Plant
from lmisi.tuning.merit import evaluation_seconds
from lmisi.tuning.scalings import RationalScalings

NAME = "D-K iteration"
# The rounds end when one gains less than this share.
_MOST_ROUNDS, _GAIN = 8, 5e-3
# Each scaling has four states, or fewer where all would add more than so many to the plant.
_SECTIONS, _MOST_ADDED = 2, 120
# Descent on the scalings solves so many H∞ problems at most, within so many nominal seconds.
_MOST_SOLUTIONS, _SECONDS = 40, 30
# Within this share of the centralised controller's cost, more starts on μ itself cost too much.
_IMITATED = 0.02


def _mu_goal(problem: Problem) -> MuBound | None:
    """Return the first MuBound that has several blocks, and so is more than a norm."""
    goals = (*problem.objective, *problem.requirements)
    return next((each for each in goals if isinstance(each, MuBound) and each.blocks[1:]), None)


def uses_riccati(search: Search) -> bool:
    """Whether the K step is free of any pattern, delay and restriction."""
    problem, options = search.problem, search.options
    free = problem.delays is None and options.method == "auto" and not options.shapes_convex_step
    return free and problem.S.nnz == problem.plant.m * problem.plant.p


class _Iteration:
    """The scalings, and the plant whose w and z are the goal's."""

    def __init__(self, search: Search, goal: MuBound) -> None:
        self._search, self._goal, plant = search, goal, search.problem.plant
        self._plant = plant.replace(**goal.channel.matrices(plant))
        sizes = np.bincount(np.append(*goal.structure))
        sections = min(_SECTIONS, _MOST_ADDED // (2 * int(sizes.sum() - sizes.max())))
        self._scalings = RationalScalings(goal.structure, sections)
        self._riccati = uses_riccati(search)

    def scaled(self) -> Plant:
        return self._scalings.scaled(self._plant)

    def run(self) -> None:
        search, goal = self._search, self._goal
        last, best, values = search.best, None, [np.inf]
        # Descent on the scalings leaves nothing for further rounds to gain.
        rounds = 1 + (last is None) if self._riccati else _MOST_ROUNDS
        for count in range(1, rounds + 1):
            if search.budget.expired:
                break
            last = search.attempt(f"{NAME}, round {count}", partial(self._round, last))
            if last is None:
                break
            margins = (*last.verdict.reached, *last.verdict.margins)
            values.append(next(each.value for each in margins if each.requirement == goal))
            best = last if values[-1] < values[-2] else best
            enough = goal not in search.problem.objective and values[-1] <= goal.limit
            if enough or values[-1] > values[-2] * (1 - _GAIN):
                break
        search.guides += [best] if best else []
        if best and self._riccati and search.refines:
            search.solved |= search.problem.objective == (goal,) and best.verdict.met
            with suppress(SolverFailure), guarded(self._plant.n):
                self._reduce(best)

    def _round(self, last: Judged | None) -> Candidate:
        """Fit the scalings to the last controller, and design the next one."""
        search, scalings = self._search, self._scalings
        if last is not None and (loop := verified_loop(search.problem.plant, last.candidate.K)):
            scalings.fit(loop, self._goal.channel, search.budget)
            if self._riccati:
                solutions = _solutions(self.scaled())
                scalings.descend(self._plant, solutions, search.budget.share(0.6))
        scaled = Problem((self.scaled(),), search.problem.structure, NAMED["hinf"])
        inner, method = Search(scaled, search.options, search.budget), search.options.method
        inner.run([RICCATI] if method == "auto" else [])
        if inner.best is None:
            convex_step(inner, "si" if method == "auto" else method)
        if inner.best is None:
            search.budget.check()
            raise inner.errors[-1] if inner.errors else SolverFailure("the K step found nothing")
        return Candidate(inner.best.candidate.K, NAME)

    def _reduce(self, full: Judged) -> None:
        """Bisect for the truncation of lowest order that costs nearly the same."""
        search, K = self._search, full.candidate.K
        if not K.order or full is not search.best:
            return
        states = LoopTruncation(self.scaled(), K, [np.arange(K.order)])
        low, high = -1, K.order
        while high - low > 1 + high // 10 and not search.budget.expired:
            order = (low + high) // 2
            make = partial(Candidate, states.keep(order), NAME)
            found = search.attempt(f"{NAME}, cut to {order} states", make)
            low, high = (low, order) if found and not full.beats(found, NEAR) else (order, high)


def _solutions(scaled: Plant) -> int:
    """Return how many H∞ problems of this size descent may solve. Each takes about 50 norms."""
    return int(
        np.clip(_SECONDS / (50 * evaluation_seconds([scaled], NAMED["hinf"])), 5, _MOST_SOLUTIONS)
    )


def _iterate(search: Search) -> None:
    if goal := _mu_goal(search.problem):
        _Iteration(search, goal).run()


def _as_guide(search: Search) -> None:
    """Iterate with no pattern and no limit on the order, as a start for descent."""
    if (goal := _mu_goal(search.problem)) is None:
        return
    full = Pattern(np.ones(search.problem.S.shape, bool))
    relaxed = search.problem.restructured(S=full, order=None, delays=None)
    with search.branch(relaxed, Options(refine=False), "centralised", share=0.3) as branch:
        (iteration := _Iteration(branch, goal)).run()
    search.guides += branch.guides
    if branch.guides and search.refines and search.problem.objective == (goal,):
        _imitate(search, iteration.scaled(), branch.guides[0])


def _imitate(search: Search, scaled: Plant, guide: Judged) -> None:
    """Tune local controllers under the guide's scalings, and then under the best ones.

    The first is an H∞ problem, on which many starts are affordable. If the result comes near the
    guide's cost, the search is over.
    """
    problem = Problem((scaled,), search.problem.structure, NAMED["hinf"])
    inner = Search(problem, Options(seed=search.options.seed), search.budget.share(0.6))
    inner.guides.append(guide)
    from_centralised(inner)
    if inner.best is None:
        return
    K, structure = inner.best.candidate.K, wanted(search)
    order = structure.order or int(driven_states(K.A.T, K.C.T).sum(axis=0).max(initial=0))
    tuner = MultiStart(search, search.options.seed, replace(structure, order=order))
    if found := tuner.refine(NAME, K):
        search.solved |= found.verdict.met and found.cost <= guide.cost * (1 + _IMITATED)


def _leads(search: Search) -> bool:
    return _mu_goal(search.problem) in search.problem.objective and not search.problem.plants[1:]


# Where the objective is a MuBound, the other convex steps only stabilise the loop, and a static
# gain is seldom worth its time.
LEADS = Skip(_leads)
HAS_LED = Skip(lambda search: _leads(search) and search.found)
_NEEDLESS = Skip(lambda s: not _leads(s) and (s.found or s.problem.plants[1:]))
D_K = Stage(NAME, _iterate, (_NEEDLESS,), share=0.8)
GUIDE = Stage(NAME, _as_guide, (_NEEDLESS,), share=0.7)
