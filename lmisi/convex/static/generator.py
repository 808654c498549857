"""The one generator of convex programs for a static gain."""

import math
from collections.abc import Callable, Iterable
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.convex.lmi.affine import ONE, Affine
from lmisi.convex.lmi.program import SDP
from lmisi.convex.static.inequalities import Inequalities, damping_polygon, effort
from lmisi.convex.static.scaling import Scaling, largest, nonzero_entries
from lmisi.convex.static.task import StaticTask
from lmisi.goals import Damping, DecayRate, GainBound, NormBound, PoleRadius
from lmisi.linalg.sparse import is_positive_definite
from lmisi.systems.plant import Plant, derive

_LEAST_RADIUS = 1e-30  # It keeps a radius that underflows from being divided by.


class Generator:
    """Writes one program: the task's requirements at once, and then one of three objectives.

    `time_constant` belongs to the continuous-time slack form, in scaled time.
    """

    def __init__(self, task: StaticTask, scaling: Scaling, time_constant: float = 0.0) -> None:
        self.task, self.scaling, self._time_constant = task, scaling, time_constant
        self.unknowns = task.unknowns.scaled(scaling, task.norm)
        self.program = SDP(task.unknowns.size)
        self.loops = self._inequalities(task.frame.plants)
        for goal in task.problem.requirements:
            if type(goal) in CONSTRAINTS:
                CONSTRAINTS[type(goal)](self, goal)

    def least_cost(self, free_scale: bool = False) -> SDP:
        """Minimise the scaled H∞ norm, or the square of the scaled H2 norm.

        With `free_scale` an H2 program may resize X to meet other constraints, at 1/scale more.
        """
        loops = self.loops if self.task.problem.norm else self._inequalities(self.task.scored)
        if self.task.norm == "h2":
            scale, penalty = ONE, 0.0 * ONE
            if free_scale:
                scale, penalty = self.program.scalar(), self.program.scalar()
                self.program.require([(0, 0, scale), (0, 1, ONE), (1, 1, penalty)])
            costs = [loop.h2_square(scale, self._effort) for loop in loops]
            return self._minimising(self._worst(costs) + penalty)
        level = self.program.scalar()
        if not self.task.slack and all(_weighs_every_input(loop.plant) for loop in loops):
            self.program.require_positive(self.unknowns.X)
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
        for loop in self.loops:
            loop.stable()
        return self._minimising(self.unknowns.X.trace() + self._input_cost())

    def least_effort(self, ceiling: float) -> SDP:
        """Minimise tr(K·X·Kᵀ), and so the gain, with a ceiling on the objective of `least_cost`."""
        self.program.require_positive(ONE - (1 / ceiling) * self.least_cost().objective)
        self.program.objective = self._input_cost()
        return self.program

    def _minimising(self, objective: Affine) -> SDP:
        if self.task.slack:
            for states in {tuple(states): states for states in self.task.frame.states}.values():
                self.program.require_positive(self.unknowns.of_states(states).X)
        self.program.objective = objective
        return self.program

    def _inequalities(self, plants: Iterable[Plant]) -> list[Inequalities]:
        loops = []
        for plant, states in zip(plants, self.task.frame.states, strict=True):
            scaled, own = self.scaling.apply(plant, states), self.unknowns.of_states(states)
            loops.append(Inequalities(self.program, scaled, own, self._time_constant))
        return loops

    def _worst(self, costs: list[Affine]) -> Affine:
        if len(costs) == 1:
            return costs[0]
        worst = self.program.scalar()
        for cost in costs:
            self.program.require_positive(worst - cost)
        return worst

    def _input_cost(self) -> Affine:
        """Return a bound on tr(K·X·Kᵀ)."""
        loop = self.loops[0]
        return (self._effort or loop.above_square(loop.Y)).trace()

    @cached_property
    def _effort(self) -> Affine | None:
        """A matrix above Y·X⁻¹·Yᵀ, as far as the plants' D12 can tell. None in the slack form."""
        if self.task.slack:
            return None
        rows = (nonzero_entries(loop.plant.D12)[0] for loop in self.loops)
        separate = all(len(row) == len(np.unique(row)) for row in rows)
        return effort(self.program, self.unknowns.X, self.unknowns.Y, diagonal_only=separate)

    def _bound_norm(self, goal: NormBound) -> None:
        """Any multiple of X may prove the bound, so the multiple is an unknown of its own."""
        z, w, limit = goal.rows, goal.columns, goal.limit / self.scaling.norm_unit(goal.norm)
        for loop in map(copy, self.loops):
            plant, scale = loop.plant, self.program.scalar()
            size = largest(plant.B1[:, w]) or 1.0
            C1, D12 = plant.C1[z] * (size / limit), plant.D12[z] * (size / limit)
            B1, D11 = plant.B1[:, w] / size, plant.D11[z][:, w] / limit
            loop.plant = derive(plant, B1=B1, C1=C1, D11=D11, D12=D12)
            if goal.norm == "hinf":
                loop.hinf(scale, scale)
            else:
                self.program.require_positive(scale - loop.h2_square(scale, self._effort))

    def _bound_radius(self, goal: PoleRadius) -> None:
        for loop in self.loops:
            loop.disk(goal.r if loop.plant.dt else goal.r / self.scaling.rate)

    def _bound_decay(self, goal: DecayRate) -> None:
        for loop in self.loops:
            if dt := self.task.problem.plant.dt:
                loop.disk(max(math.exp(-goal.alpha * dt), _LEAST_RADIUS))
            else:
                loop.half_planes(0, -goal.alpha / self.scaling.rate)

    def _bound_damping(self, goal: Damping) -> None:
        for loop in self.loops if goal.zeta > 0 else ():
            sides = damping_polygon(goal.zeta) if loop.plant.dt else [(math.asin(goal.zeta), 0.0)]
            for angle, distance in sides:
                loop.half_planes(angle, distance)

    def _bound_gain(self, goal: GainBound) -> None:
        """‖K‖ ≤ limit means YᵀY ≤ limit²·FᵀF, and FᵀF ≥ μ·(F + Fᵀ) − μ²·I for every μ."""
        scaling, measured = self.scaling, np.arange(self.task.frame.measured)
        F = self.unknowns.F.part(measured, measured)
        Y = self.unknowns.Y.part(np.arange(len(scaling.inputs)), measured)
        d = scaling.states[measured]
        typical = float(np.exp(np.log(d).mean())) if len(d) else 1.0
        mu = self.program.scalar()
        square = mu.eye(len(d)).scaled(typical / d, typical / d)
        gain = Y.scaled(scaling.inputs / (goal.limit * typical), np.ones(len(d)))
        self.program.require([(0, 0, 2.0 * F - square), (1, 0, gain), (1, 1, mu.eye(Y.shape[0]))])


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
