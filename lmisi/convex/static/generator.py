"""The one generator of convex programs for a static gain."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lmisi.convex.lmi.affine import ONE, Affine
from lmisi.convex.lmi.program import Program
from lmisi.convex.static.dynamics import Dynamics, largest, nonzero_entries
from lmisi.convex.static.effort import effort
from lmisi.convex.static.inequalities import Loop
from lmisi.convex.static.regions import confine
from lmisi.convex.static.scaling import Scaling
from lmisi.convex.static.task import Task
from lmisi.goals import GainBound, NormBound
from lmisi.linalg.sparse import is_positive_definite


class Generator:
    """Writes one program: the task's requirements at once, and then one of three objectives.

    `time_constant` belongs to the continuous-time slack form, in scaled time.
    """

    def __init__(self, task: Task, scaling: Scaling, time_constant: float = 0.0) -> None:
        self._task, self._scaling, self._time_constant = task, scaling, time_constant
        self._unknowns = task.unknowns.scaled(scaling, task.norm)
        self._program = Program(task.unknowns.size)
        self._plants = [scaling.apply(plant) for plant in task.frame.plants]
        for requirement in task.problem.requirements:
            if isinstance(requirement, GainBound):
                self._bound_gain(requirement.limit)
                continue
            for plant in self._plants:
                if isinstance(requirement, NormBound):
                    self._bound_norm(plant, requirement)
                else:
                    confine(self._loop(plant), requirement, task.problem.plant.dt, scaling.rate)

    def least_cost(self, free_scale: bool = False) -> Program:
        """Minimise the scaled H∞ norm, or the square of the scaled H2 norm.

        With `free_scale` an H2 program may shrink or grow X, at a price, to meet other constraints.
        """
        plants = self._plants
        if self._task.scored is not self._task.frame.plants:
            plants = [self._scaling.apply(plant) for plant in self._task.scored]
        if self._task.norm == "h2":
            scale, price = self._priced_scalar() if free_scale else (ONE, 0.0 * ONE)
            costs = [self._loop(plant).h2_square(scale, self._effort) for plant in plants]
            return self._minimising(self._worst(costs) + price)
        level = self._program.scalar()
        if not self._task.slack and all(map(_weighs_every_input, plants)):
            self._program.require_positive(self._unknowns.X)
        else:
            # Some part of Y may enter no other inequality, which no solver can bear.
            self._input_cost()
        for plant in plants:
            self._loop(plant).hinf(ONE, level)
        return self._minimising(level)

    def gentle(self) -> Program:
        """Minimise the LQR cost with unit weights in the scaled units.

        It has a solution exactly when the strict inequalities do, and a clear certificate if not.
        """
        for plant in self._plants:
            self._loop(plant).stable()
        return self._minimising(self._unknowns.X.trace() + self._input_cost())

    def least_effort(self, ceiling: float) -> Program:
        """Minimise tr(K·X·Kᵀ), and so the gain, with a ceiling on the objective of `least_cost`."""
        self._program.require_positive(ONE - (1 / ceiling) * self.least_cost().objective)
        self._program.objective = self._input_cost()
        return self._program

    def _minimising(self, objective: Affine) -> Program:
        if self._task.slack:
            for states in {tuple(plant.states): plant.states for plant in self._plants}.values():
                self._program.require_positive(self._unknowns.of_states(states).X)
        self._program.objective = objective
        return self._program

    def _loop(self, plant: Dynamics) -> Loop:
        return Loop(self._program, plant, self._unknowns, self._time_constant)

    def _worst(self, costs: list[Affine]) -> Affine:
        if len(costs) == 1:
            return costs[0]
        worst = self._program.scalar()
        for cost in costs:
            self._program.require_positive(worst - cost)
        return worst

    def _priced_scalar(self) -> tuple[Affine, Affine]:
        """Return a new positive scalar, and a price above its inverse."""
        value, price = self._program.scalar(), self._program.scalar()
        self._program.require([(0, 0, value), (0, 1, ONE), (1, 1, price)])
        return value, price

    def _input_cost(self) -> Affine:
        """Return a bound on tr(K·X·Kᵀ)."""
        loop = self._loop(self._plants[0])
        return (self._effort or loop.above_square(loop.Y)).trace()

    @cached_property
    def _effort(self) -> Affine | None:
        """A matrix above Y·X⁻¹·Yᵀ, as far as the plants' D12 can tell. None in the slack form."""
        if self._task.slack:
            return None
        rows = (nonzero_entries(plant.D12)[0] for plant in self._plants)
        separate = all(len(row) == len(np.unique(row)) for row in rows)
        return effort(self._program, self._unknowns.X, self._unknowns.Y, diagonal_only=separate)

    def _bound_norm(self, plant: Dynamics, bound: NormBound) -> None:
        """Any multiple of X may prove the bound, so the multiple is an unknown of its own."""
        channel = plant.channel(bound.rows, bound.columns)
        limit, size = bound.limit / self._scaling.norm_unit(bound.norm), largest(channel.B1) or 1.0
        C1, D12 = channel.C1 * (size / limit), channel.D12 * (size / limit)
        loop = self._loop(
            replace(channel, B1=channel.B1 / size, C1=C1, D11=channel.D11 / limit, D12=D12)
        )
        scale = self._program.scalar()
        if bound.norm == "hinf":
            loop.hinf(scale, scale)
        else:
            self._program.require_positive(scale - loop.h2_square(scale, self._effort))

    def _bound_gain(self, limit: float) -> None:
        """‖K‖ ≤ limit means YᵀY ≤ limit²·FᵀF, and FᵀF ≥ μ·(F + Fᵀ) − μ²·I for every μ."""
        scaling, measured = self._scaling, np.arange(self._task.frame.measured)
        F = self._unknowns.F.part(measured, measured)
        Y = self._unknowns.Y.part(np.arange(len(scaling.inputs)), measured)
        d = scaling.states[measured]
        typical = float(np.exp(np.log(d).mean())) if len(d) else 1.0
        mu = self._program.scalar()
        reach = mu.eye(len(d)).scaled(typical / d, typical / d)
        gain = Y.scaled(scaling.inputs / (limit * typical), np.ones(len(d)))
        self._program.require([(0, 0, 2.0 * F - reach), (1, 0, gain), (1, 1, mu.eye(Y.shape[0]))])


def _weighs_every_input(plant: Dynamics) -> bool:
    return is_positive_definite(sp.csr_array(plant.D12.T @ plant.D12))
