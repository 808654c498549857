"""The runs of solvers on one task: each route in turn, in the units that the last run suggests."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget, Step
from lmisi.convex.lmi import backends
from lmisi.convex.lmi.conic import INFEASIBLE, OUT_OF_TIME, Accuracy, Layout, Outcome
from lmisi.convex.lmi.extras import Extras
from lmisi.convex.lmi.program import Program
from lmisi.convex.static.gain import Point
from lmisi.convex.static.generator import Generator
from lmisi.convex.static.scaling import Scaling, balanced
from lmisi.convex.static.task import Task

_ACCURACY = {
    "h2": Accuracy(relative=1e-7, absolute=1e-12),
    "hinf": Accuracy(relative=1e-7, absolute=1e-9),
    "stabilize": Accuracy(relative=1e-5),
}
_ROUGH = Accuracy(relative=1e-2, margin=1e-7)
_COARSE = Accuracy(relative=0.1)
_INTERIOR = Accuracy(relative=1e-3, margin=1e-4)
# A run that stalls within this factor of its target is good enough.
_NEAR = 200
_LARGEST_RESCALING = 1e4
_QUICK_SECONDS = 2.0


@dataclass(frozen=True)
class Result:
    """The best point of some runs, if they found one.

    doubt: how far above the optimum its objective may be, relatively; 0 if it is accurate.
    path:  feasible points of rising cost, ever deeper inside.
    infeasible, suspect: whether it is sure, or there are signs, that no point exists.
    """

    point: Point | None = None
    doubt: float = 0.0
    path: tuple[Point, ...] = ()
    infeasible: bool = False
    suspect: bool = False


class Search:
    """`extras` are the user's own constraints, and `steps` is the record of every run.

    `time_constant` belongs to the continuous-time slack form, in scaled time.
    """

    def __init__(
        self, task: Task, solver: str, budget: Budget, extras: Extras | None = None,
        time_constant: float = 0.0,
    ) -> None:  # fmt: skip
        self.task, self.budget, self.extras = task, budget, extras
        self.steps: list[Step] = []
        self.out_of_time, self._nominal_seconds = False, 0.0
        self._solver, self._time_constant = solver, time_constant

    def least_cost(self) -> Iterator[Result]:
        """Yield the best result so far after each run."""
        accuracy, best = _ACCURACY[self.task.problem.objective], Result()
        runs = self._runs("least cost", self._least_cost, accuracy, self.extras)
        for count, (outcome, scaling) in enumerate(runs):
            if outcome.feasible and outcome.x is not None:
                accurate = outcome.gap <= _NEAR * accuracy.allowed(outcome.value)
                point = self._point(outcome.value, outcome.x, scaling)
                if best.point is None or accurate or point.bound < best.point.bound:
                    # The first path is kept: it is the longest, and in the most neutral units.
                    path = best.path or [self._point(*each, scaling) for each in outcome.path[::-1]]
                    above = tuple(each for each in path if each.bound > point.bound)
                    best = Result(point, 0.0 if accurate else _relative_gap(outcome), above)
            sure = outcome.status == INFEASIBLE and best.point is None
            yield replace(best, infeasible=sure, suspect=outcome.infeasible or count > 0)

    def gentle(self) -> Result:
        """Decide whether the restriction, without the extras, holds any controller at all."""
        frame, units = self.task.frame, self.task.scaling
        if not (self.task.problem.requirements or self.task.slack):
            units = balanced(frame.plants, frame.size, weights=False)
        for outcome, _ in self._runs("feasibility", Generator.gentle, _ROUGH, None, units):
            if outcome.infeasible:
                return Result(infeasible=True)
            if outcome.feasible and outcome.x is not None:
                return Result(Point(self.task, outcome.x, math.inf))
        return Result()

    def interior(self) -> tuple[Point, ...]:
        """Return a path of one well-centred point, for a solver that shows no iterates."""
        for outcome, scaling in self._runs("back-off", self._least_cost, _INTERIOR, self.extras):
            if outcome.feasible and outcome.x is not None:
                return (self._point(outcome.value, outcome.x, scaling),)
        return ()

    def least_effort(self, bound: float) -> Point | None:
        """Return a point with a small gain that proves `bound`, if one quick run finds it."""
        if self._nominal_seconds > _QUICK_SECONDS:
            return None
        scaled = bound / self.task.scaling.norm_unit(self.task.norm)
        ceiling = scaled**2 if self.task.norm == "h2" else scaled
        runs = self._runs("back-off", lambda g: g.least_effort(ceiling), _COARSE, self.extras)
        for outcome, _ in islice(runs, 1):
            if outcome.feasible and outcome.x is not None:
                return Point(self.task, outcome.x, bound)
        return None

    def _least_cost(self, generator: Generator) -> Program:
        stabilize = self.task.problem.norm is None
        return generator.least_cost(free_scale=stabilize and self.extras is not None)

    def _point(self, value: float, x: Array, scaling: Scaling) -> Point:
        scaled = math.sqrt(max(value, 0)) if self.task.norm == "h2" else value
        return Point(self.task, x, scaled * scaling.norm_unit(self.task.norm))

    def _runs(
        self, name: str, build: Callable[[Generator], Program], accuracy: Accuracy,
        extras: Extras | None, scaling: Scaling | None = None,
    ) -> Iterator[tuple[Outcome, Scaling]]:  # fmt: skip
        scaling = first = scaling or self.task.scaling
        routes: list[backends.Route] | None = None
        while routes != [] and not self.out_of_time:
            started = time.monotonic()
            program = build(Generator(self.task, scaling, self._time_constant))
            layout = Layout(extras.added_to(program) if extras else program)
            if layout.has_empty_diagonal:
                yield Outcome(INFEASIBLE), scaling
                return
            routes = routes or backends.routes(layout, self._solver)
            route = routes.pop(0)
            self._nominal_seconds = route.seconds
            outcome = backends.run(layout, route, accuracy, self.budget)
            outcome = outcome.mapped(extras.restored) if extras else outcome
            self.out_of_time = outcome.status == OUT_OF_TIME or self.budget.expired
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


def _relative_gap(outcome: Outcome) -> float:
    return outcome.gap / (abs(outcome.value) or 1)


def _describe(outcome: Outcome) -> str:
    if outcome.feasible:
        return f"{outcome.status}, gap {_relative_gap(outcome):.0e}"
    return outcome.status if outcome.infeasible else f"{outcome.status}, no strictly feasible point"
