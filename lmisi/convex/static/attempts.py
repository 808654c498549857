"""The runs of solvers on one task: each route in turn, in the units that the last run suggests."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget, Step
from lmisi.convex.lmi import backends
from lmisi.convex.lmi.conic import NEAR, Accuracy, Layout, Run, SolverStatus
from lmisi.convex.lmi.program import SDP
from lmisi.convex.static.gain import FeasiblePoint
from lmisi.convex.static.generator import Generator
from lmisi.convex.static.scaling import Scaling
from lmisi.convex.static.task import StaticTask

if TYPE_CHECKING:
    from lmisi.convex.lmi.extension import Extension

# Up to this many states a solver gets its data from the PICOS problem, which then costs little.
PICOS_STATES = 20
# What each program aims at. Without a norm to minimise, any point near the optimum will do.
_ACCURACY = {"h2": Accuracy(absolute=1e-12), "hinf": Accuracy(absolute=1e-9), None: Accuracy(1e-5)}
_ROUGH = Accuracy(relative=1e-2, margin=1e-7)
_COARSE = Accuracy(relative=0.1)
_INTERIOR = Accuracy(relative=1e-3, margin=1e-4)
# Once CVXOPT is within this relative gap, no slower route is tried unless it is brief.
_SMALL_GAP, _BRIEF_SECONDS = 1e-2, 0.3
_FAR = 0.1  # A run that ends with a larger relative gap has lost its way.
_ZERO = 1e-4  # A gap below this many units of the cost may be measured absolutely.
_RESCALING = 1e8  # the most that a run may change a variance, since it may be far off
_QUICK_SECONDS = 2.0  # A longer run is not repeated only to lower the gain.


@dataclass(frozen=True)
class Incumbent:
    """The best point of some runs, if they found one.

    gap:   how far above the optimum its objective may be, relatively; 0 if it is accurate.
    path:  feasible points of rising cost, ever deeper inside.
    infeasible: whether a checked certificate shows that no point exists.
    far_off: whether the runs are so far off that the feasibility program should be asked.
    run:   the run that found the optimum, and holds its dual point.
    """

    point: FeasiblePoint | None = None
    gap: float = 0.0
    path: tuple[FeasiblePoint, ...] = ()
    infeasible: bool = False
    far_off: bool = False
    run: Run | None = None
    notes: tuple[str, ...] = ()


@dataclass(eq=False)
class Attempts:
    """`extension` holds the user's constraints and objective. `steps` records every run.

    `time_constant` belongs to the continuous-time slack form, in scaled time.
    """

    task: StaticTask
    solver: str
    budget: Budget
    extension: "Extension | None" = None
    time_constant: float = 0.0
    steps: list[Step] = field(default_factory=list)
    statuses: set[SolverStatus] = field(default_factory=set)
    _nominal_seconds: float = 0.0
    _anchor: Scaling | None = None  # units for the next run, from the feasibility program
    _objectives: Array = field(init=False)  # the coefficients of a point's cost and value

    @property
    def out_of_time(self) -> bool:
        late = bool(self.statuses) and self.budget.expired
        return late or SolverStatus.OUT_OF_TIME in self.statuses

    @property
    def is_constrained(self) -> bool:
        """Whether the user has added constraints."""
        return self.extension is not None and bool(self.extension.constraints)

    def least_cost(self) -> Iterator[Incumbent]:
        """Yield the best result so far after each run."""
        accuracy, best = _ACCURACY[self.task.problem.norm], Incumbent()
        for count, run in enumerate(self._runs("least cost", self._least_cost, accuracy)):
            if point := self._point(run):
                # A value that looks like zero may only be in the wrong units. So it is run again,
                # and must also be small in the units that the plant itself suggests.
                unit = self.task.scaling.cost_unit(self.task.norm)
                is_zero = count > 0 and run.gap * run.conic.layout.cost_unit <= _ZERO * unit
                allowed = accuracy.allowed(run.value) - accuracy.absolute * (not is_zero)
                accurate = run.gap <= NEAR * allowed
                if accurate and best.gap and best.point and best.point.value < point.value:
                    best = replace(best, gap=0.0)
                elif best.point is None or accurate or point.value < best.point.value:
                    # The first path is kept: it is the longest, and in the most neutral units.
                    path = best.path or [self._at(x) for x in run.path[::-1]]
                    above = tuple(each for each in path if each.value > point.value)
                    best = Incumbent(point, 0.0 if accurate else run.relative_gap, above, run=run)
            sure = run.status is SolverStatus.INFEASIBLE and best.point is None
            lost = best.gap > _FAR if best.point else count > 0 or run.relative_gap > _FAR
            yield replace(best, infeasible=sure, far_off=lost)

    def feasibility(self) -> Incumbent:
        """Decide whether the restriction, without the extension, holds any controller at all.

        A solver's word that it does not counts only if a second run agrees.
        """
        signs = 0
        for run in self._runs("feasibility", Generator.feasibility, _ROUGH):
            signs += run.infeasible
            if run.status is SolverStatus.INFEASIBLE or signs == 2:
                return Incumbent(infeasible=True)
            if run.feasible and run.x is not None:
                point = FeasiblePoint(self.task, run.x)
                self._anchor = _anchored(point)
                return Incumbent(point)
        return Incumbent()

    def interior(self) -> tuple[FeasiblePoint, ...]:
        """Return a path of one well-centred point, for a solver that shows no iterates."""
        points = map(self._point, self._runs("back-off", self._least_cost, _INTERIOR))
        return tuple(islice(filter(None, points), 1))

    def least_effort(self, ceiling: float) -> FeasiblePoint | None:
        """Return a point with a small gain and at most this value, if one quick run finds it."""

        def build(generator: Generator) -> SDP:
            self._least_cost(generator)
            return generator.least_effort(ceiling)

        runs = self._runs("back-off", build, _COARSE)
        is_quick = self._nominal_seconds <= _QUICK_SECONDS
        return next(map(self._point, runs), None) if is_quick else None

    def _least_cost(self, generator: Generator) -> SDP:
        program = generator.least_cost(free_scale=self.extension is not None)
        cost = program.objective
        if self.extension:
            self.extension.add_to(program)
        self._objectives = np.array(
            [c.coefficients(program.size) for c in (cost, program.objective)]
        )
        return program

    def _at(self, x: Array) -> FeasiblePoint:
        x = x[: self._objectives.shape[1]]
        return FeasiblePoint(self.task, x, *(self._objectives @ x).tolist())

    def _point(self, run: Run) -> FeasiblePoint | None:
        return self._at(run.x) if run.feasible and run.x is not None else None

    def _runs(
        self, name: str, build: Callable[[Generator], SDP], accuracy: Accuracy
    ) -> Iterator[Run]:
        scaling = first = self.task.scaling
        routes: list[backends.SolverChoice] | None = None
        while routes != [] and not self.out_of_time:
            started = time.monotonic()
            layout = self._layout(build(Generator(self.task, scaling, self.time_constant)))
            if layout.has_empty_diagonal:
                yield Run(SolverStatus.INFEASIBLE)
                return
            routes = routes or backends.routes(layout, self.solver)
            route = routes.pop(0)
            self._nominal_seconds = route.seconds
            run = backends.run(layout, route, accuracy, self.budget)
            self.statuses.add(run.status)
            seconds = time.monotonic() - started
            self.steps.append(Step(f"{name} by {route}", str(run), seconds))
            yield run
            if route.solver == "cvxopt" and run.feasible and run.relative_gap <= _SMALL_GAP:
                routes = [
                    each for each in routes if each.seconds <= max(route.seconds, _BRIEF_SECONDS)
                ]
            if not run.feasible:
                accuracy = replace(accuracy, margin=10 * accuracy.margin)
            if self._anchor is not None:
                scaling = first = self._anchor
                self._anchor = None
            elif routes and routes[0].solver != route.solver:
                scaling = first
            elif run.x is not None:
                scaling = _fitted(self.task, scaling, run.x)

    def _layout(self, program: SDP) -> Layout:
        if self.task.frame.size > PICOS_STATES:
            return Layout(program)
        from lmisi.convex.lmi.picos_model import through_picos

        return Layout(program, through_picos(program))


def _fitted(task: StaticTask, scaling: Scaling, x: Array, limit: float = _RESCALING) -> Scaling:
    """Return the units in which this point's X and K·X·Kᵀ have diagonals near one."""
    unknowns = task.unknowns.scaled(scaling, task.norm)
    variances = np.abs(unknowns.X.at(x).diagonal()).clip(1 / _RESCALING, limit)
    efforts = (unknowns.Y.at(x).power(2) @ (1 / variances)).clip(1 / _RESCALING, limit)
    states, inputs = scaling.states * np.sqrt(variances), scaling.inputs * np.sqrt(efforts)
    return replace(scaling, states=states, inputs=inputs)


def _anchored(point: FeasiblePoint) -> Scaling:
    """Return the units that a point of the feasibility program suggests for the least cost.

    Its X lies above a Gramian, as that of the H2 program does. The X of the bounded real lemma
    is smaller by the factor γ, for which the largest variance stands in.
    """
    task = point.task
    scaling = _fitted(task, task.scaling, point.x, limit=math.inf)
    growth = float(np.max(scaling.states / task.scaling.states))
    return replace(scaling, output=scaling.output * growth ** (1 if task.norm == "h2" else 2))
