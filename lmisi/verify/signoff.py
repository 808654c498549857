"""What is found out about a given controller, stable or not: its goals, margins and modes."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmisi.budget import Budget
from lmisi.errors import InputError, SolverFailure
from lmisi.frequency.axis import s_plane
from lmisi.goals import DiskMargin, Goal, Margin, StepResponse, Survives
from lmisi.goals.goal import Need, refusal
from lmisi.goals.sampled import in_continuous_time
from lmisi.linalg.step_response import step_trace
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.closing import IllPosedLoop
from lmisi.loops.delays.judged import DelayedLoop
from lmisi.loops.delays.model import Undecided
from lmisi.loops.loop import VerifiedLoop
from lmisi.loops.verified import delayed_loop, known_poles
from lmisi.numerics import guarded
from lmisi.problems.problem import Problem
from lmisi.verify.evaluation import check_order
from lmisi.verify.judge import Verdict, measure, stable_loops
from lmisi.verify.loop_margins import LoopMargin, disk_margin_at_once, loop_margin
from lmisi.verify.worst_case import WorstCaseSearch, with_worst_plants

# A report lists the loop margins unasked up to this sum of inputs × states³: a few seconds' work.
_UNASKED_WORK = 5e7
# The same holds for step responses, up to these numbers of states and of steps of integration.
_UNASKED_STATES, _UNASKED_STEPS = 120, 3000
# A step has settled once its error stays below this, which is the usual band and StepResponse's.
SETTLED = StepResponse.tolerance
_ERRORS = Channel(None, None, "y", "y")


class Mode(NamedTuple):
    """A real pole of the closed loop, or the upper one of a pair, on the plant with this index.

    The natural frequency is in rad per unit of time. In discrete time `pole` is z, and the
    frequency and the damping ratio are those of log(z)/dt.
    """

    frequency: float
    damping: float
    pole: complex
    plant: int = 0


class StepFigures(NamedTuple):
    """How far a loop's output overshoots a unit step in its set point, and when it has settled."""

    name: str
    overshoot: float
    settling_time: float


@dataclass(frozen=True, eq=False)
class Signoff:
    """A controller on the plants of a problem. Each finding is computed when it is first needed."""

    problem: Problem
    K: System

    def __post_init__(self) -> None:
        object.__setattr__(self, "K", self.problem.structure.with_delays(self.K))

    @property
    def states(self) -> int:
        return max(plant.n for plant in self.problem.plants) + self.K.order

    @cached_property
    def closed(self) -> list[VerifiedLoop]:
        """The loop on every plant, or none unless all are stable."""
        with guarded(self.states):
            return stable_loops(self.problem, self.K) or []

    @property
    def has_wrong_sign(self) -> bool:
        """Whether the loop is unstable, and stable under −K."""
        with suppress(Undecided, InputError):
            return not self.closed and bool(Signoff(self.problem, -self.K).closed)
        return False

    @cached_property
    def _delayed(self) -> list[DelayedLoop]:
        return [loop for plant in self.problem.plants if (loop := delayed_loop(plant, self.K))]

    @property
    def has_unstable_chains(self) -> bool:
        """Whether the loop is not stable for its gain around the delays at high frequency."""
        with suppress(IllPosedLoop, Undecided), guarded(self.states):
            spectra = [] if self.closed else [loop.spectrum for loop in self._delayed]
            return not all(each.has_stable_chains for each in spectra)
        return False

    @cached_property
    def verdict(self) -> Verdict:
        if not self.closed:
            return Verdict(math.inf, None, tuple(map(_unstable, self.problem.requirements)))
        with guarded(self.states):
            return measure(self.problem, self.closed)

    @cached_property
    def failures(self) -> tuple[Margin, ...]:
        """The margin under each failure that a Survives among the goals covers."""
        goals = (*self.problem.objective, *self.problem.requirements) if self.closed else ()
        goals = tuple(map(in_continuous_time, goals)) if self.problem.sampled else goals
        with guarded(self.states):
            found = [goal.details(self.closed) for goal in goals if isinstance(goal, Survives)]
        return tuple(margin for margins in found for margin in margins)

    @cached_property
    def loops(self) -> tuple[LoopMargin, ...]:
        if not self.closed:
            return tuple(map(LoopMargin, self.problem.plant.names.u))
        with guarded(self.states):
            return tuple(loop_margin(self.closed, i) for i in range(self.problem.plant.m))

    @cached_property
    def steps(self) -> tuple[StepFigures, ...]:
        """The worst figures over the plants, for each loop whose error ends within the band."""
        found, names = [], self.problem.plant.names.y
        refused = any(refusal(Need.MODEL, plant) for plant in self.problem.plants)
        if refused or self.states > _UNASKED_STATES:
            return ()
        with guarded(self.states), suppress(SolverFailure):
            for loop in self.closed:
                final = loop.at(_ERRORS, np.array([float(loop.plant.discrete)]))[0]
                if not (tracking := np.flatnonzero(np.abs(np.diag(final)) < SETTLED).tolist()):
                    return ()
                model = loop.exact(_ERRORS._replace(z=tuple(tracking), w=tuple(tracking)))
                trace = step_trace(model.system, model.times, most=_UNASKED_STEPS)
                overshoots, times = trace.greatest(-1, 0).clip(0), trace.settling_times(SETTLED)
                found.append({j: (overshoots[k, k], times[k, k]) for k, j in enumerate(tracking)})
            everywhere = [
                j for j in range(len(names)) if found and all(j in each for each in found)
            ]
            worst = (np.max([each[j] for each in found], axis=0).tolist() for j in everywhere)
            return tuple(StepFigures(names[j], *w) for j, w in zip(everywhere, worst, strict=True))
        return ()

    @property
    def has_quick_loops(self) -> bool:
        """Whether `loops` is known, or takes no more than a few seconds."""
        work = len(self.problem.plants) * self.problem.plant.m * self.states**3
        return "loops" in vars(self) or work <= _UNASKED_WORK

    @cached_property
    def disk(self) -> float:
        with guarded(self.states):
            return disk_margin_at_once(self.closed) if self.closed else 0.0

    @property
    def band(self) -> float:
        """The natural frequency up to which every plant's modes are known."""
        return min((loop.pole_band for loop in self._delayed), default=math.inf)

    @cached_property
    def modes(self) -> tuple[Mode, ...]:
        found = []
        with guarded(self.states):
            for index, plant in enumerate(self.problem.plants):
                values = known_poles(plant, self.K)
                values = values[values.imag >= 0]
                s = s_plane(values, float(plant.dt))[0]
                dampings = np.nan_to_num(-s.real / np.abs(s))
                frequencies = np.where((values == 0) & plant.discrete, math.inf, np.abs(s))
                rows = zip(frequencies.tolist(), dampings.tolist(), values.tolist(), strict=True)
                found += [Mode(*row, index) for row in rows]
        return tuple(sorted(found, key=lambda mode: (mode.damping, mode.frequency)))


def sign_off(problem: Problem, K: System) -> Signoff:
    """Check a controller. A family is searched for the worst plants, also for the loop margins."""
    check_order("the loop of plant and K", states := Signoff(problem, K).states)
    with guarded(states):
        found = Signoff(with_worst_plants(problem, K, Budget()), K)
        if problem.family is None or found.problem.box is None or not found.closed:
            return found
        for_margins = replace(problem, objective=(DiskMargin(each=True),), requirements=())
        search = WorstCaseSearch(for_margins)
        points = search.worst(K, found.problem.box.points, False, Budget())
        return Signoff(search.extended(found.problem, points), K)


def _unstable(goal: Goal) -> Margin:
    return Margin(goal, 0.0 if goal.at_least else math.inf, "the loop is unstable")
