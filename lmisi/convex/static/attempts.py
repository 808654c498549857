"""The runs of solvers on one task: each route in turn, in the units that the last run suggests."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget, Step
from lmisi.convex.lmi import backends
from lmisi.convex.lmi.conic import Accuracy, Layout, Run, SolverStatus
from lmisi.convex.lmi.program import SDP, Extras
from lmisi.convex.static.gain import FeasiblePoint
from lmisi.convex.static.generator import Generator
from lmisi.convex.static.scaling import Scaling, balanced
from lmisi.convex.static.task import StaticTask

# What each program aims at. Without a norm to minimise, any point near the optimum will do.
_ACCURACY = {"h2": Accuracy(absolute=1e-12), "hinf": Accuracy(absolute=1e-9), None: Accuracy(1e-5)}
_ROUGH = Accuracy(relative=1e-2, margin=1e-7)
_COARSE = Accuracy(relative=0.1)
_INTERIOR = Accuracy(relative=1e-3, margin=1e-4)
# A run that stalls within this factor of its target is good enough.
_NEAR = 200
_LARGEST_RESCALING = 1e4  # of a unit from one run to the next, since the point may be far off
_QUICK_SECONDS = 2.0  # A longer run is not repeated only to lower the gain.

_Builder = Callable[[Generator], SDP]


@dataclass(frozen=True)
class Incumbent:
    """The best point of some runs, if they found one.

    doubt: how far above the optimum its objective may be, relatively; 0 if it is accurate.
    path:  feasible points of rising cost, ever deeper inside.
    infeasible, suspect: whether it is sure, or there are signs, that no point exists.
    """

    point: FeasiblePoint | None = None
    doubt: float = 0.0
    path: tuple[FeasiblePoint, ...] = ()
    infeasible: bool = False
    suspect: bool = False


@dataclass(eq=False)
class Attempts:
    """`extras` are the user's own constraints, and `steps` is the record of every run.

    `time_constant` belongs to the continuous-time slack form, in scaled time.
    """

    task: StaticTask
    solver: str
    budget: Budget
    extras: Extras | None = None
    time_constant: float = 0.0
    steps: list[Step] = field(default_factory=list)
    statuses: set[SolverStatus] = field(default_factory=set)
    _nominal_seconds: float = 0.0

    @property
    def out_of_time(self) -> bool:
        return SolverStatus.OUT_OF_TIME in self.statuses or bool(
            self.statuses and self.budget.expired
        )

    def least_cost(self) -> Iterator[Incumbent]:
        """Yield the best result so far after each run."""
        accuracy, best = _ACCURACY[self.task.problem.norm], Incumbent()
        runs = self._runs("least cost", self._least_cost, accuracy)
        for count, (outcome, scaling) in enumerate(runs):
            if outcome.feasible and outcome.x is not None:
                accurate = outcome.gap <= _NEAR * accuracy.allowed(outcome.value)
                point = self._point(outcome.value, outcome.x, scaling)
                if best.point is None or accurate or point.bound < best.point.bound:
                    # The first path is kept: it is the longest, and in the most neutral units.
                    path = best.path or [self._point(*each, scaling) for each in outcome.path[::-1]]
                    above = tuple(each for each in path if each.bound > point.bound)
                    best = Incumbent(point, 0.0 if accurate else _relative_gap(outcome), above)
            sure = outcome.status == SolverStatus.INFEASIBLE and best.point is None
            yield replace(best, infeasible=sure, suspect=outcome.infeasible or count > 0)

    def feasibility(self) -> Incumbent:
        """Decide whether the restriction, without the extras, holds any controller at all."""
        frame, units = self.task.frame, self.task.scaling
        if not (self.task.problem.requirements or self.task.slack):
            units = balanced(frame.plants, frame.states, weights=False)
        for outcome, _ in self._runs("feasibility", Generator.feasibility, _ROUGH, units):
            if outcome.infeasible:
                return Incumbent(infeasible=True)
            if outcome.feasible and outcome.x is not None:
                return Incumbent(FeasiblePoint(self.task, outcome.x, math.inf))
        return Incumbent()

    def interior(self) -> tuple[FeasiblePoint, ...]:
        """Return a path of one well-centred point, for a solver that shows no iterates."""
        for outcome, scaling in self._runs("back-off", self._least_cost, _INTERIOR):
            if outcome.feasible and outcome.x is not None:
                return (self._point(outcome.value, outcome.x, scaling),)
        return ()

    def least_effort(self, bound: float) -> FeasiblePoint | None:
        """Return a point with a small gain that proves `bound`, if one quick run finds it."""
        if self._nominal_seconds > _QUICK_SECONDS:
            return None
        scaled = bound / self.task.scaling.norm_unit(self.task.norm)
        ceiling = scaled**2 if self.task.norm == "h2" else scaled
        runs = self._runs("back-off", lambda g: g.least_effort(ceiling), _COARSE)
        for outcome, _ in islice(runs, 1):
            if outcome.feasible and outcome.x is not None:
                return FeasiblePoint(self.task, outcome.x, bound)
        return None

    def _least_cost(self, generator: Generator) -> SDP:
        return generator.least_cost(free_scale=bool(self.extras) and not self.task.problem.norm)

    def _point(self, value: float, x: Array, scaling: Scaling) -> FeasiblePoint:
        scaled = math.sqrt(max(value, 0)) if self.task.norm == "h2" else value
        return FeasiblePoint(self.task, x, scaled * scaling.norm_unit(self.task.norm))

    def _runs(
        self, name: str, build: _Builder, accuracy: Accuracy, units: Scaling | None = None
    ) -> Iterator[tuple[Run, Scaling]]:
        """Yield each run. With `units` given, the user's constraints are left out."""
        scaling = first = units or self.task.scaling
        extras = None if units else self.extras
        routes: list[backends.SolverChoice] | None = None
        while routes != [] and not self.out_of_time:
            started = time.monotonic()
            program = build(Generator(self.task, scaling, self.time_constant))
            layout = Layout(extras.added_to(program) if extras else program)
            if layout.has_empty_diagonal:
                yield Run(SolverStatus.INFEASIBLE), scaling
                return
            routes = routes or backends.routes(layout, self.solver)
            route = routes.pop(0)
            self._nominal_seconds = route.seconds
            outcome = backends.run(layout, route, accuracy, self.budget)
            outcome = outcome.mapped(extras.restored) if extras else outcome
            self.statuses.add(outcome.status)
            seconds = time.monotonic() - started
            self.steps.append(Step(f"{name} by {route}", _describe(outcome), seconds))
            yield outcome, scaling
            if not outcome.feasible:
                accuracy = replace(accuracy, margin=10 * accuracy.margin)
            if routes and routes[0].solver != route.solver:
                scaling = first
            elif outcome.x is not None:
                scaling = self._fitted(scaling, outcome.x, outcome.value)

    def _fitted(self, scaling: Scaling, x: Array, value: float) -> Scaling:
        """Return the units in which this point's states, inputs and cost are near one."""
        unknowns = self.task.unknowns.scaled(scaling, self.task.norm)
        limits = _LARGEST_RESCALING**-2, _LARGEST_RESCALING**2
        variances = np.abs(unknowns.X.at(x).diagonal()).clip(*limits)
        efforts = (unknowns.Y.at(x).power(2) @ (1 / variances)).clip(*limits)
        output = float(np.clip(value, *limits))
        if self.task.norm == "h2":
            output = math.sqrt(output / len(variances))
        else:
            variances, efforts = variances * output, efforts * output
        states, inputs = scaling.states * np.sqrt(variances), scaling.inputs * np.sqrt(efforts)
        return replace(scaling, states=states, inputs=inputs, output=scaling.output * output)


def _relative_gap(outcome: Run) -> float:
    return outcome.gap / (abs(outcome.value) or 1)


def _describe(outcome: Run) -> str:
    words = outcome.status.value + f" ({outcome.message})" * bool(outcome.message)
    if outcome.feasible:
        return f"{words}, gap {_relative_gap(outcome):.0e}"
    return words if outcome.infeasible else f"{words}, no strictly feasible point"
