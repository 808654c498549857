"""D-K iteration for a MuBound (Zhou, Doyle and Glover, 1996, section 11.4).

The K step minimises the H∞ norm of the scaled loop: by Riccati equations, or under a pattern by
the SI step. The D step fits the scalings to the new loop. Together they find only a local optimum,
so the stage claims no bound.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from lmisi.budget import Budget
from lmisi.errors import SolverFailure
from lmisi.goals import MuBound
from lmisi.goals.objectives import NAMED
from lmisi.loops.verified import verified_loop
from lmisi.numerics import guarded
from lmisi.patterns import Pattern
from lmisi.problems.problem import Candidate, Problem
from lmisi.reduction.reducer import reduced
from lmisi.search import effort, local
from lmisi.search.convex import convex_step
from lmisi.search.options import Options
from lmisi.search.riccati import RICCATI, is_mu_design, mu_goal
from lmisi.search.stage import Attempt, Judged, Proposals, Solved, Stage, Start, State, Subsearch
from lmisi.systems.plant import Plant
from lmisi.tuning.merit import evaluation_seconds
from lmisi.tuning.scalings import RationalScalings

NAME = "D-K iteration"
# Each scaling has two sections, or fewer where they would add more states than this to the plant.
_ADDED_STATES = 120
# An H∞ design takes as long as this many evaluations of the norm.
_NORMS_PER_DESIGN = 50


def uses_riccati(problem: Problem, options: Options) -> bool:
    """Whether the K step is free of any pattern, delay and restriction."""
    free = problem.delays is None and options.method == "auto" and not options.shapes_convex_step
    return free and problem.S.nnz == problem.plant.m * problem.plant.p


class _Iteration:
    """The scalings, and the plant whose w and z are the goal's."""

    def __init__(self, plant: Plant, goal: MuBound) -> None:
        self._goal, self._plant = goal, plant.replace(**goal.channel.matrices(plant))
        sizes = np.bincount(np.append(*goal.structure))
        sections = min(2, _ADDED_STATES // (2 * int(sizes.sum() - sizes.max())))
        self._scalings = RationalScalings(goal.structure, sections)

    def scaled(self, problem: Problem) -> Problem:
        """Return the H∞ problem of the scaled plant."""
        return Problem((self._scalings.scaled(self._plant),), problem.structure, NAMED["hinf"])

    def run(self, state: State, budget: Budget) -> Proposals[None]:
        problem, goal, riccati = (
            state.problem,
            self._goal,
            uses_riccati(state.problem, state.options),
        )
        last, best, values = state.best, None, [np.inf]
        # Descent on the scalings leaves nothing for further rounds to gain.
        for count in range(1 + (last is None) if riccati else effort.DK_ROUNDS):
            if last and not budget.expired:
                with suppress(SolverFailure), guarded(self._plant.n):
                    self._d_step(problem, budget, last, riccati)
            name = f"{NAME}, round {count + 1}"
            inner = yield Subsearch(name, self.scaled(problem), state.options, budget, _K_STEP)
            if not inner.best:
                break
            if not (
                last := (yield Attempt(name, partial(Candidate, inner.best.candidate.K, NAME)))
            ):
                break
            margins = (*last.verdict.reached, *last.verdict.margins)
            values.append(next(each.value for each in margins if each.requirement == goal))
            best = last if values[-1] < values[-2] else best
            enough = goal not in problem.objective and values[-1] <= goal.limit
            if enough or values[-1] > values[-2] * (1 - effort.SMALL_GAP / 2):
                break
        if best:
            yield Start(NAME, best.candidate.K, best.cost)
        if best and riccati and state.options.refine:
            if problem.objective == (goal,) and best.verdict.met:
                yield Solved()
            # Order reduction keeps the scaled H∞ norm, which bounds μ and is quick to measure.
            smaller, notes = reduced(self.scaled(problem), best.candidate.K, budget)
            if smaller.order < best.candidate.K.order:
                yield Attempt("order reduction", lambda: Candidate(smaller, NAME, notes=notes))

    def _d_step(self, problem: Problem, budget: Budget, last: Judged, descend: bool) -> None:
        """Fit the scalings to the last controller's loop. Then descend on the least H∞ norm."""
        if loop := verified_loop(problem.plant, last.candidate.K):
            self._scalings.fit(loop, self._goal.channel, budget)
            if descend:
                most, work = effort.SCALING_DESCENT
                norm = evaluation_seconds(self.scaled(problem).plants, NAMED["hinf"])
                affordable = work * effort.WORK_SECONDS / (_NORMS_PER_DESIGN * norm)
                designs = int(np.clip(affordable, 4, most))
                self._scalings.descend(self._plant, designs, budget.share(effort.MAJOR_SHARE))


def _k_step(state: State, budget: Budget) -> Proposals[None]:
    method = state.options.method
    if method == "auto":
        yield from RICCATI.run(state, budget)
    if state.best is None:
        yield from convex_step(state, budget, "si" if method == "auto" else method)


def _wanted(state: State) -> MuBound | None:
    """Return the goal to iterate on: μ as the objective, or as a requirement that is not met."""
    problem = state.problem
    wanted = is_mu_design(problem) or not (state.found or problem.plants[1:])
    return mu_goal(problem) if wanted else None


def _iterate(state: State, budget: Budget) -> Proposals[None]:
    if (goal := _wanted(state)) and not (budget.expired or state.done):
        yield from _Iteration(state.problem.plant, goal).run(state, budget)


def _centralised(state: State, budget: Budget) -> Proposals[None]:
    """Iterate with no pattern and no limit on the order, and imitate that with local controllers.

    They are first tuned under its scalings. That is an H∞ problem, on which many starts are
    affordable. If the result comes near the centralised controller's μ, the search is over.
    """
    problem, options = state.problem, Options(seed=state.options.seed)
    free = uses_riccati(problem, state.options) and getattr(problem.structure, "order", 0) is None
    if free or not (goal := _wanted(state)):
        return
    iteration, full = _Iteration(problem.plant, goal), Pattern(np.ones(problem.S.shape, bool))
    relaxed, plan = (
        problem.restructured(S=full, order=None, delays=None),
        Stage(NAME, iteration.run),
    )
    inner = yield Subsearch(
        "centralised", relaxed, Options(refine=False), budget.share(effort.MINOR_SHARE), (plan,)
    )
    starts: list[Start] = inner.entries(Start)
    yield from starts
    if not starts or problem.objective != (goal,):
        return

    def imitate(scaled: State, budget: Budget) -> Proposals[None]:
        yield from starts
        yield from local.CONTROLLERS.run(scaled, budget)

    scaled, plan = iteration.scaled(problem), Stage(NAME, imitate)
    inner = yield Subsearch("scaled", scaled, options, budget.share(effort.MAJOR_SHARE), (plan,))
    found = inner.best and (yield from local.refine(state, budget, NAME, inner.best.candidate.K))
    if found and found.verdict.met and found.cost <= starts[0].cost * (1 + 2 * effort.SMALL_GAP):
        yield Solved()


_K_STEP = (Stage("the K step", _k_step),)
D_K = Stage(NAME, _iterate, share=effort.MAJOR_SHARE, always=True)
CENTRALISED = Stage("centralised D-K iteration", _centralised, share=effort.MAJOR_SHARE)
