"""The one generator of convex programs for a static gain."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.centralised.transforms import select
from lmisi.convex.lmi.affine import ONE, Affine
from lmisi.convex.lmi.program import SDP
from lmisi.convex.static.inequalities import Inequalities, damping_polygon, effort
from lmisi.convex.static.scaling import Scaling, largest, nonzero_entries, rescale
from lmisi.convex.static.task import StaticTask
from lmisi.goals import Damping, DecayRate, GainBound, NormBound, PoleRadius
from lmisi.linalg.sparse import is_positive_definite
from lmisi.systems.plant import Plant

_LEAST_RADIUS = 1e-30  # It keeps a radius that underflows from being divided by.


class Generator:
    """Writes one program: the task's requirements at once, and then one of three objectives.

    The program is in the user's units, and `scaling` says only how large its unknowns should be.
    `time_constant` belongs to the continuous-time slack form, in scaled time.
    """

    def __init__(self, task: StaticTask, scaling: Scaling, time_constant: float = 0.0) -> None:
        self.task, self.scaling, self._time_constant = task, scaling, time_constant
        self.program = SDP(task.unknowns.variables, task.unknowns.units(scaling, task.norm))
        root = math.sqrt(scaling.x_unit(task.norm))
        self._states, self._inputs = root * scaling.states, root * scaling.inputs
        for goal in task.problem.requirements:
            if type(goal) in CONSTRAINTS:
                CONSTRAINTS[type(goal)](self, goal)

    def least_cost(self, free_scale: bool = False) -> SDP:
        """Minimise the bound on the H∞ norm, or on the square of the H2 norm.

        With `free_scale` a program that only stabilises may resize X, at a penalty, to meet
        the user's constraints.
        """
        task, program = self.task, self.program
        loops, unit = self._inequalities(task.scored), self.scaling.cost_unit(task.norm)
        if task.norm == "h2":
            free_scale &= task.problem.norm is None
            scale = program.scalar("scale of X", 1.0) if free_scale else ONE
            cost = self._worst([loop.h2_square(scale, self._effort) for loop in loops], unit)
            if free_scale:
                inverse = program.scalar("inverse scale", 1.0)
                program.require("free scale", [(0, 0, scale), (0, 1, ONE), (1, 1, inverse)])
                cost += task.scaling.cost_unit("h2") * inverse
            return self._minimising(cost)
        level = program.scalar("γ", unit)
        if not task.slack and all(map(_weighs_every_input, task.scored)):
            program.require("positive X", task.unknowns.X)
        else:
            # Some part of Y may enter no other inequality, which no solver can bear.
            self._input_cost()
        for loop in loops:
            loop.hinf(ONE, level)
        return self._minimising(level)

    def feasibility(self) -> SDP:
        """Minimise the LQR cost with unit weights in the scaled units.

        It has a solution exactly when the strict inequalities do, and a clear certificate if not.
        """
        frame, d = self.task.frame, self._states
        for loop, states in zip(self._inequalities(frame.plants), frame.states, strict=True):
            loop.stable(self.scaling.rate * d[states] ** 2)
        cost = self.task.unknowns.X.scaled(1 / d, 1 / d).trace() + self._input_cost()
        return self._minimising(cost)

    def least_effort(self, ceiling: float) -> SDP:
        """Minimise tr(K·X·Kᵀ), and so the gain, with a ceiling on the objective so far."""
        self.program.require("ceiling", ceiling * ONE - self.program.objective)
        self.program.objective = self._input_cost()
        return self.program

    def _minimising(self, objective: Affine) -> SDP:
        if self.task.slack:
            for states in {tuple(states): states for states in self.task.frame.states}.values():
                self.program.require("positive X", self.task.unknowns.of_states(states).X)
        self.program.objective = objective
        return self.program

    def _inequalities(self, plants: Sequence[Plant], goal: Any = None) -> list[Inequalities]:
        loops, time = [], self._time_constant / self.scaling.rate
        for k, (plant, states) in enumerate(zip(plants, self.task.frame.states, strict=True)):
            suffix = f" of {goal}" * bool(goal) + f", plant {k}" * (len(plants) > 1)
            _, X, F, Y = self.task.unknowns.of_states(states)
            loops.append(Inequalities(self.program, plant, X, F, Y, self._inputs, time, suffix))
        return loops

    def _worst(self, costs: list[Affine], unit: float) -> Affine:
        if len(costs) == 1:
            return costs[0]
        worst = self.program.scalar("worst cost", unit)
        for k, cost in enumerate(costs):
            self.program.require(f"cost, plant {k}", worst - cost)
        return worst

    def _input_cost(self) -> Affine:
        """Return a bound on tr(K·X·Kᵀ) in the scaled units."""
        loop = self._inequalities(self.task.frame.plants)[0]
        square = self._effort or loop.above_square(loop.Y)
        return square.scaled(1 / self._inputs, 1 / self._inputs).trace()

    @cached_property
    def _effort(self) -> Affine | None:
        """A matrix above Y·X⁻¹·Yᵀ, as far as the plants' D12 can tell. None in the slack form."""
        if self.task.slack:
            return None
        rows = (nonzero_entries(plant.D12)[0] for plant in self.task.frame.plants)
        separate = all(len(row) == len(np.unique(row)) for row in rows)
        _, X, _, Y = self.task.unknowns
        return effort(self.program, X, Y, self._inputs, diagonal_only=separate)

    def _bound_norm(self, goal: NormBound) -> None:
        """Any multiple of X may prove the bound, so the multiple is an unknown of its own."""
        frame = self.task.frame
        for loop, states in zip(self._inequalities(frame.plants, goal), frame.states, strict=True):
            loop = replace(loop, plant=select(loop.plant, w=goal.columns, z=goal.rows))
            noise = rescale(loop.plant.B1, 1 / self._states[states], 1)
            unit = self.scaling.rate / (largest(noise) or 1.0) ** 2
            if goal.norm == "hinf":
                scale = self.program.scalar("multiple", unit * goal.limit)
                loop.hinf(scale, goal.limit * scale)
            else:
                scale = self.program.scalar("multiple", unit)
                slack = goal.limit**2 * scale - loop.h2_square(scale, self._effort)
                self.program.require(f"limit{loop.suffix}", slack)

    def _bound_radius(self, goal: PoleRadius) -> None:
        for loop in self._inequalities(self.task.frame.plants, goal):
            loop.disk(goal.r)

    def _bound_decay(self, goal: DecayRate) -> None:
        for loop in self._inequalities(self.task.frame.plants, goal):
            if dt := self.task.problem.plant.dt:
                loop.disk(max(math.exp(-goal.alpha * dt), _LEAST_RADIUS))
            else:
                loop.half_planes(0, -goal.alpha)

    def _bound_damping(self, goal: Damping) -> None:
        for loop in self._inequalities(self.task.frame.plants, goal) if goal.zeta > 0 else ():
            sides = damping_polygon(goal.zeta) if loop.plant.dt else [(math.asin(goal.zeta), 0.0)]
            for angle, distance in sides:
                loop.half_planes(angle, distance)

    def _bound_gain(self, goal: GainBound) -> None:
        """‖K‖ ≤ limit means YᵀY ≤ limit²·FᵀF, and FᵀF ≥ μ·(F + Fᵀ) − μ²·I for every μ."""
        m, measured = len(self._inputs), np.arange(self.task.frame.measured)
        F = self.task.unknowns.F.part(measured, measured)
        Y = self.task.unknowns.Y.part(np.arange(m), measured)
        mu = self.program.scalar("μ", self._states[measured].min(initial=self._states.max()) ** 2)
        square = 2.0 * F - mu.eye(len(measured))
        self.program.require(
            str(goal), [(0, 0, square), (1, 0, Y), (1, 1, goal.limit**2 * mu.eye(m))]
        )


# A goal whose type has no entry here is left to tuning.
CONSTRAINTS: dict[type, Callable[[Generator, Any], None]] = {
    NormBound: Generator._bound_norm,
    GainBound: Generator._bound_gain,
    PoleRadius: Generator._bound_radius,
    DecayRate: Generator._bound_decay,
    Damping: Generator._bound_damping,
}


def _weighs_every_input(plant: Plant) -> bool:
    return is_positive_definite(sp.csr_array(plant.D12.T @ plant.D12))
