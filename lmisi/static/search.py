"""Solve a task's programs: try solvers and units in turn until an answer passes its checks."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget, Step
from lmisi.lmi import backends
from lmisi.lmi.conic import Accuracy, Layout, Outcome
from lmisi.lmi.extras import Extras
from lmisi.lmi.program import Program
from lmisi.static.gain import Point
from lmisi.static.generator import Generator
from lmisi.static.scaling import Scaling, balanced
from lmisi.static.task import Task

# A run that stalls within this factor of its target is good enough.
_NEAR = 200
_ROUGH = Accuracy(relative=1e-2)
_LARGEST_RESCALING = 1e4


@dataclass(frozen=True)
class Result:
    """The best point of some runs, if any, and how far its bound may be above the optimum."""

    point: Point | None = None
    doubt: float = math.inf
    infeasible: bool = False


class Search:
    """The runs for one task. `extras` are the user's own constraints; `steps` is the record."""

    def __init__(
        self, task: Task, solver: str, budget: Budget, extras: Extras | None = None,
        time_constant: float = 0.0,
    ) -> None:  # fmt: skip
        self.task, self.budget, self.extras = task, budget, extras
        self.steps: list[Step] = []
        self._solver, self._scaling = solver, task.scaling
        self._seconds_of_border = time_constant / task.scaling.rate

    def least_cost(self) -> Iterator[Result]:
        """Yield the best result so far after each run. Stop asking once one is good enough."""
        stabilize = self.task.problem.objective == "stabilize"
        accuracy = Accuracy(relative=1e-5) if stabilize else Accuracy()
        best, free = Result(), stabilize and self.extras is not None
        for outcome in self._runs("least cost", lambda g: g.least_cost(free), accuracy):
            if outcome.feasible and outcome.x is not None:
                bound, doubt = (
                    self._norm(outcome.value),
                    outcome.gap / accuracy.allowed(outcome.value),
                )
                if best.point is None or bound < best.point.bound or doubt <= _NEAR:
                    best = Result(
                        Point(self.task, outcome.x, bound),
                        doubt * accuracy.relative if doubt > _NEAR else 0.0,
                    )
            yield replace(best, infeasible=outcome.infeasible and best.point is None)

    def gentle(self) -> Result:
        """Decide whether the restriction holds any controller that meets the requirements."""
        frame = self.task.frame
        apart = Search(self.task, self._solver, self.budget)
        apart.steps, apart._seconds_of_border = self.steps, self._seconds_of_border
        if not self.task.problem.requirements:
            apart._scaling = balanced(frame.plants, frame.size, weights=False)
        for outcome in apart._runs("feasibility", Generator.gentle, _ROUGH):
            if outcome.infeasible:
                return Result(infeasible=True)
            if outcome.feasible and outcome.x is not None:
                return Result(Point(self.task, outcome.x, math.inf))
        return Result()

    def backed_off(self, bound: float, room: float) -> Point | None:
        """Return a point with a moderate gain that proves `bound`."""
        self._scaling = self.task.scaling

        def build(generator: Generator) -> Program:
            ceiling = bound / self._scaling.norm_unit(self.task.norm)
            return generator.backed_off(ceiling**2 if self.task.norm == "h2" else ceiling, room)

        for outcome in self._runs("back-off", build, _ROUGH):
            if outcome.feasible and outcome.x is not None:
                return Point(self.task, outcome.x, bound)
        return None

    def _norm(self, value: float) -> float:
        scaled = math.sqrt(max(value, 0)) if self.task.norm == "h2" else value
        return scaled * self._scaling.norm_unit(self.task.norm)

    def _runs(
        self, name: str, build: Callable[[Generator], Program], accuracy: Accuracy
    ) -> Iterator[Outcome]:
        """Run each route in turn, the first of them twice, each in the units the last suggests."""
        routes: list[backends.Route] | None = None
        while (routes is None or routes) and not self.budget.expired:
            started = time.monotonic()
            program = build(
                Generator(self.task, self._scaling, self._seconds_of_border * self._scaling.rate)
            )
            layout = Layout(self.extras.added_to(program) if self.extras else program)
            if layout.has_empty_diagonal:
                yield Outcome("infeasible", infeasible=True)
                return
            if routes is None:
                routes = backends.routes(layout, self._solver)
                routes = [routes[0], *routes, *(routes if len(routes) == 1 else [])]
            route = routes.pop(0)
            outcome = backends.run(layout, route, accuracy, self.budget)
            if self.extras and outcome.x is not None:
                outcome = replace(outcome, x=self.extras.restored(outcome.x))
            self.steps.append(
                Step(f"{name} by {route}", _describe(outcome), time.monotonic() - started)
            )
            yield outcome
            if outcome.status == "out of time":
                return
            if not outcome.feasible:
                accuracy = replace(accuracy, margin=10 * accuracy.margin)
            if outcome.x is not None and not outcome.infeasible:
                self._scaling = self._fitted(outcome.x)

    def _fitted(self, x: Array) -> Scaling:
        """Return units in which the diagonal of this X is even."""
        scaling = self._scaling
        diagonal = np.abs(self.task.unknowns.scaled(scaling, self.task.norm).X.at(x).diagonal())
        factors = np.sqrt(diagonal).clip(1 / _LARGEST_RESCALING, _LARGEST_RESCALING)
        typical = float(np.exp(np.log(factors).mean()))
        return replace(
            scaling, states=scaling.states * factors, inputs=scaling.inputs * typical,
            output=scaling.output * (typical if self.task.norm == "h2" else 1),
        )  # fmt: skip


def _describe(outcome: Outcome) -> str:
    if outcome.feasible:
        return f"{outcome.status}, gap {outcome.gap / (abs(outcome.value) or 1):.0e}"
    return outcome.status if outcome.infeasible else f"{outcome.status}, no strictly feasible point"
