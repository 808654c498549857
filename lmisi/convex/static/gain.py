"""From a point of the convex program back to a gain, in the user's coordinates."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, dense, is_zero
from lmisi.convex.static.scaling import largest, rescale
from lmisi.convex.static.task import NO_PROOF, StaticTask
from lmisi.errors import Infeasible, SolverFailure
from lmisi.linalg.sparse import block_inverse
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop
from lmisi.numerics import SOLVE_ERROR
from lmisi.patterns.pattern import links
from lmisi.problems.problem import Candidate
from lmisi.systems.plant import stored_like
from lmisi.verify.certificate import certify
from lmisi.verify.judge import judge

# Above this many states the Lyapunov certificate is a far quicker check than the true cost.
_JUDGED_STATES = 100


@dataclass(frozen=True, eq=False)
class FeasiblePoint:
    """Unknowns at which every inequality holds.

    cost:  what they prove there: a bound on the H∞ norm, or on the square of the H2 norm.
    value: the objective, which is the cost unless the user has set another.
    """

    task: StaticTask
    x: Array
    cost: float = math.inf
    value: float = math.inf

    @property
    def bound(self) -> float:
        return math.sqrt(max(self.cost, 0)) if self.task.norm == "h2" else self.cost

    def towards(self, other: "FeasiblePoint", value: float) -> "FeasiblePoint":
        """Return the point on the way to `other` that has this value. It is feasible too."""
        share = (value - self.value) / (other.value - self.value)
        x, cost = self.x + share * (other.x - self.x), self.cost + share * (other.cost - self.cost)
        return FeasiblePoint(self.task, x, cost, value)

    @cached_property
    def is_verified(self) -> bool:
        """Whether the judge, which knows no solver, accepts the gain and every claim for it."""
        problem = self.task.problem
        try:
            candidate = self.candidate
            if candidate.lyapunov is not None and problem.plant.n > _JUDGED_STATES:
                certify(problem, candidate)
                return True
            verdict = judge(problem, candidate)
            for plant in problem.plants if candidate.lyapunov is not None else ():
                A, P = closed_loop(plant, candidate.K).A, dense(candidate.lyapunov)
                np.linalg.cholesky(P - A.T @ P @ A if plant.discrete else -(A.T @ P + P @ A))
        except (SolverFailure, np.linalg.LinAlgError):
            return False
        holds = (verdict.bound is None) == (candidate.bound is None)
        return holds and (verdict.met or not self.task.is_exact)

    @cached_property
    def _scaled(self) -> tuple[Any, Any]:
        """The gain on the states and the inverse of X, in the task's first units."""
        task = self.task
        unknowns = task.unknowns.scaled(task.scaling, task.norm)
        X, Y = unknowns.X.at(self.x), unknowns.Y.at(self.x)
        P = stored_like(task.frame.plants[0], block_inverse(X))
        inverse = np.linalg.inv(unknowns.F.at(self.x).toarray()) if task.slack else P
        return Y @ inverse, (P + P.T) / 2

    @property
    def scaled_gain(self) -> float:
        """The largest entry of the gain, in units in which the plant's entries are near one."""
        return largest(self._scaled[0])

    @cached_property
    def scaled_margin(self) -> float:
        """How far the slowest pole is from the boundary in those units; inf for a sparse plant."""
        margin, frame, scaling = np.inf, self.task.frame, self.task.scaling
        for plant, states in zip(frame.plants, frame.states, strict=True):
            if not plant.sparse:
                K = rescale(self._scaled[0], scaling.inputs, 1 / scaling.states)[:, states]
                poles = np.linalg.eigvals(plant.A + plant.B2 @ K)
                # (1 − |z|²) / 2 for z = 1 + s
                margin = min(margin, np.min(-poles.real - plant.dt * np.abs(poles) ** 2 / 2))
        return float(margin / scaling.rate)

    @cached_property
    def candidate(self) -> Candidate:
        """The gain, with the claims that hold for it."""
        task, problem = self.task, self.task.problem
        K = self._on_measurements()
        fed_through = not all(is_zero(plant.D22) for plant in problem.plants)
        bounded = problem.norm is not None and not task.noisy
        K = stored_like(problem.plant, _around_feedthrough(task, dense(K)) if fed_through else K)
        return Candidate(
            K=System.gain(K, problem.plant.dt),
            origin="slack restriction" if task.slack else "convex restriction",
            bound=self.bound if bounded else None,
            restriction=task.restriction,
            lyapunov=task.frame.change
            and stored_like(problem.plant, self._lyapunov(task.frame.change[0])),
            polytope=len(problem.plants) > 1 and _covers_polytope(task),
        )

    def _lyapunov(self, forward: Any) -> Any:
        units, kappa = self.task.scaling.states, self.task.scaling.x_unit(self.task.norm)
        P = forward.T @ rescale(self._scaled[1], 1 / (units * kappa), 1 / units) @ forward
        return (P + P.T) / 2

    def _on_measurements(self) -> Any:
        """Return K with K·y equal to the gain on the measured states, and exactly zero off T·R."""
        task, measured = self.task, self.task.frame.measured
        gain, units = self._scaled[0][:, :measured], task.scaling.states[:measured]
        if task.frame.readout is None:
            K = rescale(gain, task.scaling.inputs, 1 / units)
        else:
            gain, readout = dense(gain), task.frame.readout * units
            K = np.zeros(task.allowed.shape)
            for i, reads in enumerate(np.asarray(task.allowed, dtype=bool)):
                row = np.linalg.lstsq(readout[reads].T, gain[i], rcond=None)[0]
                K[i, reads] = task.scaling.inputs[i] * row
        rows, columns = links(task.allowed)
        values = np.ravel(K[rows, columns]) if len(rows) else np.zeros(0)
        return sp.csr_array((values, (rows, task.read[columns])), shape=task.problem.S.shape)


def _around_feedthrough(task: StaticTask, gain: Array) -> Array:
    """Return the K that acts, through D22, as `gain` would without it."""
    plants = task.problem.plants
    D22 = dense(plants[0].D22)
    loop = np.eye(len(gain)) + gain @ D22
    allowed = np.asarray(task.problem.S, dtype=bool)
    if all(is_zero(plant.D22 - plants[0].D22) for plant in plants) and np.linalg.cond(loop) < 1e12:
        K = np.linalg.solve(loop, gain)
        if np.all(np.abs(K[~allowed]) <= SOLVE_ERROR * np.abs(K).max()):
            return np.asarray(K * allowed)
    raise Infeasible(
        "the convex step ignores D22, and no gain on S acts through D22 as its gain would "
        f"without; {NO_PROOF}: try method='auto', whose descent works on the true loop"
    )


def _covers_polytope(task: StaticTask) -> bool:
    """Whether the inequalities are convex in the plant, so that its corners speak for the rest."""
    first, *others = task.problem.plants
    if task.frame.change is None or task.noisy:
        return False
    # The slack form's H2 cost splits C1 along D12, which is not linear in them.
    fixed = ("C1", "D12") if task.slack else ()
    return all(
        (plant.nw, plant.nz) == (first.nw, first.nz)
        and all(is_zero(getattr(plant, name) - getattr(first, name)) for name in fixed)
        for plant in others
    )
