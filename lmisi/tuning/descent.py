"""Descent from one start to a local optimum that meets the requirements."""

from collections.abc import Sequence

import numpy as np

from lmisi.arguments import Array
from lmisi.goals import Goal, Margin
from lmisi.goals.frequency import FrequencyGoal
from lmisi.linalg.system import System
from lmisi.loops.closing import augmented, unstacked
from lmisi.loops.closures import closure
from lmisi.loops.delays.controller import delays_of
from lmisi.loops.samples import MANY
from lmisi.loops.scales import balanced_states, scales_of
from lmisi.optimisers.minimax import Effort, Terms
from lmisi.optimisers.soft_maximum import minimise
from lmisi.optimisers.sqp import SQP
from lmisi.problems.feedthrough import direct_gains
from lmisi.problems.problem import Candidate, Problem
from lmisi.structures.blocks.coordinates import Coordinates
from lmisi.structures.structure import Parametrisation
from lmisi.tuning.homotopy import Homotopy
from lmisi.tuning.merit import Merit, evaluation_seconds

# The relative change that breaks a symmetry, and the most that it may add to the cost.
_PERTURBATION = 1e-2
# A requirement binds if it has less slack than this.
_BINDING = 1e-3
# Tuning errs by less than this share, of which the ringing beside a jump is 9%. A correction
# exceeds the error by the second share, since the error moves with the controller.
_CORRECTED, _SPARE = 0.15, 0.01


class Descent:
    """The parameters of a problem's structure, and the local methods that move them."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self.random = problem, np.random.default_rng(seed)
        plants = [balanced_states(plant) for plant in problem.plants]
        self.parameters = problem.structure.parametrised(
            problem.plant, scales_of(plants), direct_gains(problem)
        )
        self._plants = [augmented(plant, self.parameters.scales.order) for plant in plants]
        scales, goals = self.parameters.scales, (*problem.objective, *problem.requirements)
        some = (
            self.controller(self.inside(np.ones(self.parameters.size)))
            if problem.has_delays
            else None
        )
        links = delays_of(problem.structure.with_delays(some)) if some else ()
        self._closures = [
            closure(given, plant, scales, links)
            for plant, given in zip(self._plants, problem.plants, strict=True)
        ]
        self._corrections: dict[Goal, float] = {}
        self.smooth = len(plants) == len(goals) == 1 and goals[0].smooth
        self.seconds = evaluation_seconds(self._plants, goals)

    def merit(self, x: Array) -> Merit:
        """Return the function that a descent from x minimises."""
        problem = self._problem
        return Merit(
            self.parameters,
            self._closures,
            problem.objective,
            problem.requirements,
            x,
            self._corrections,
        )

    def correct(self, x: Array, judged: Sequence[Margin]) -> bool:
        """Adopt the judge's values of the requirements at x, where descent has stopped at a limit
        that the judge sees elsewhere. Return whether it has.

        That happens at the kinks of a step response, which tuning sees rounded off.
        """
        gain, changed = self.parameters.gain(x), False
        loops = [close(gain, {}) for close in self._closures]
        for margin in judged if all(loop.margin > 0 for loop in loops) else ():
            goal = margin.requirement
            if abs(margin.slack) < _CORRECTED and (margin.slack > _BINDING or not margin.met):
                own = np.log(max(goal.ratios(goal.pieces(loop).values)[0].max() for loop in loops))
                if abs(own + self._corrections.get(goal, 0.0)) < _BINDING / 2:
                    error = np.log(goal.ratio(margin.value)) - own
                    self._corrections[goal], changed = error + _SPARE * abs(error), True
        return changed

    def controller(self, x: Array) -> System:
        parameters = self.parameters
        return unstacked(parameters.gain(x), parameters.scales.order, self._problem.plant.dt)

    def candidate(self, x: Array, origin: str) -> Candidate:
        return Candidate(self.controller(x), origin, values=self.parameters.values(x))

    def inside(self, x: Array) -> Array:
        """Return the nearest point within the parameters' bounds."""
        return x if self.parameters.bounds is None else np.clip(x, *self.parameters.bounds)

    def nearest(self, K: System) -> Array:
        return self.parameters.nearest(K, self.random)

    def stabilise(self, x: Array, homotopy: Homotopy, effort: Effort) -> Array | None:
        """Return a stabilising point near x, or None."""
        if self._problem.only_stability:  # Then the plant's own cost means nothing.
            homotopy = homotopy._replace(input_weight=homotopy.input_weight or 1)
        found = homotopy.run(self.parameters, self._plants, x, effort)
        if not self._problem.has_delays:
            return found
        # The homotopy saw only their approximations, which may err either way.
        for point in (found, x) if found is not None else (x,):
            gain = self.parameters.gain(point)
            if all(close(gain, {}).margin > 0 for close in self._closures):
                return point
        return None

    def improve(self, x: Array, tolerance: float, effort: Effort) -> Array | None:
        """Descend from x, or return None if x does not stabilise.

        Where the requirements cannot be met, the result is the nearest miss.
        """
        merit = self.merit(x)
        if merit.start is None or not x.size:
            return None if merit.start is None else x
        if _suits_sqp(self.parameters, merit):
            return SQP(merit, merit.start, tolerance, effort).minimise().x
        found = minimise(merit, self._perturbed(merit, merit.start), tolerance, effort)
        return effort.record(merit.start, found).x

    def _perturbed(self, merit: Merit, start: Terms) -> Terms:
        """Break the start's symmetry, which descent would keep all the way to a saddle."""
        sizes = np.where(start.x == 0, 1, start.x)  # Spare states start with nothing to drive.
        change = sizes * self.random.normal(size=len(sizes))
        for size in _PERTURBATION, _PERTURBATION**2:
            near = merit(self.inside(start.x + size * change))
            if near is not None and near.penalised(1) < start.penalised(1) + _PERTURBATION:
                return near
        return start


def is_sampled(problem: Problem) -> bool:
    """Whether the cost is the peak of many singular values, as in a network.

    One run of the soft maximum then converges by itself, and few starts are affordable.
    """
    peaks = (goal for goal in problem.objective if isinstance(goal, FrequencyGoal))
    gains = (goal.channel.matrices(problem.plant)["D11"] for goal in peaks if not goal.smooth)
    return any(min(each.shape) >= MANY for each in gains)


def _suits_sqp(parameters: Parametrisation, merit: Merit) -> bool:
    """Whether the problem is one of loop shaping: a few blocks, and a few active peaks or poles.

    There SQP is two to four times quicker. On free gains it stalls where singular values or poles
    meet. `python -m benchmarks.hinf methods` compares the two.
    """
    return isinstance(parameters, Coordinates) and not merit.sampled
