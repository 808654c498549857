"""The Youla step in one basis, as a semidefinite program that its user can extend.

The unknowns ξ are the directions that the restriction's equations leave free, from the optimum. So
every point is a stabilising controller on S, and no solver sees those equations.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from lmisi.arguments import Array, as_count
from lmisi.budget import Budget, Step
from lmisi.convex.lmi import backends
from lmisi.convex.lmi.affine import ONE, Affine, Entries
from lmisi.convex.lmi.conic import NEAR, Accuracy, Layout, Run, SolverStatus, stopped_early
from lmisi.convex.lmi.extension import Extension
from lmisi.convex.lmi.memory import COEFFICIENT_BYTES, check_memory
from lmisi.convex.lmi.open_model import OpenModel
from lmisi.convex.lmi.picos_model import LOCK
from lmisi.convex.lmi.program import SDP
from lmisi.convex.youla.posing import MAX_TERMS, check_supported, scaled_setting
from lmisi.convex.youla.program.barrier import H2Levels, peaks_above
from lmisi.convex.youla.program.feasible import FeasibleSet
from lmisi.convex.youla.program.program import BasisProgram, BasisSolution
from lmisi.convex.youla.program.samples import LoopSamples
from lmisi.convex.youla.realisation import Verifier
from lmisi.convex.youla.search import BasisSearch
from lmisi.errors import Infeasible, InputError, SolverFailure, TimeLimit
from lmisi.linalg.response import adjoint
from lmisi.numerics import SOLVE_ERROR
from lmisi.patterns.restriction import Restriction
from lmisi.problems.problem import Candidate, Problem
from lmisi.reduction.reducer import Reducer
from lmisi.systems.plant import Plant

# Grid points for each half turn of the phase, and the stride at which an H∞ norm is first bounded.
# That brings PICOS alone within 0.1%. The peaks in between are bounded as they appear.
_DENSITY, _STRIDE = 48, 12
# Each bound is tighter by this fraction, which covers the peaks between the grid's own points.
_INSIDE = 2e-4
# The squares of an H2 norm are summed in cones of this many, which solvers take faster than one.
_SQUARES_PER_CONE = 8
# The tail of an impulse response is known only to the rounding of its start, so a user's equation
# is not scaled up from below this share of the longest.
_SHORTEST_EQUATION = 1e-2


class Model(OpenModel):
    """`Y` and `cost` are PICOS expressions in the user's units. `plant` has the user's w and z."""

    def __init__(
        self, problem: Problem, restriction: Restriction, terms: Any, pole: Any, plant: Plant
    ) -> None:
        check_supported(problem)
        self._plant, budget = plant, Budget()
        self._setting = setting = scaled_setting(problem, restriction, terms, pole)
        if not len(setting.entries[0]):
            raise Infeasible("this restriction (T, R, Gamma) leaves only K = 0, and so no model")
        self._verifier = Verifier(setting, Reducer(problem, setting.units, setting.rate, budget))
        found = BasisSearch(setting, self._verifier.is_accurate, budget).solutions
        best = found[-1] if terms else min(found, key=lambda each: (each.excess, each.cost))
        self._basis, self._start, self._size = best.basis, best.coefficients, max(best.cost, 1e-9)
        self._sampled = sampled = BasisProgram(setting, best.basis, budget)
        feasible = sampled.feasible_set()
        assert isinstance(feasible, FeasibleSet)
        self._directions = sampled.whitened(feasible, self._start, self._size)[0]
        self._frequencies = sampled.grid(_DENSITY)
        self._grids = {
            k: LoopSamples.of(setting, best.basis, self._frequencies, budget).channels(goal)
            for k, goal in enumerate(setting.goals)
            if goal.norm == "hinf"
        }
        self._usable = {
            k: ~sampled.noisy(g, self._start, self._size) for k, g in self._grids.items()
        }
        ends = len(self._frequencies) - 1
        first = np.union1d(np.arange(0, ends, _STRIDE), ends)
        self._bounded = [(k, f) for k, usable in self._usable.items() for f in first if usable[f]]
        super().__init__(self._program())
        self._Y = self._orthonormal_coefficients()
        self.Y = [self._expression(each, f"Y[{k}]") for k, each in enumerate(self._Y)]

    def entry(self, i: int, j: int) -> Any:
        _, m, p, _ = self._Y.shape
        i, j = as_count("i", i, most=m - 1), as_count("j", j, most=p - 1)
        return self._expression(self._Y[:, i, j, None], f"entry({i}, {j})")

    def impulse(self, steps: int) -> list[Any]:
        if not self._plant.discrete:
            raise InputError("impulse needs a discrete-time plant; this one has dt=0")
        steps, units = as_count("steps", steps, least=1, most=10 * MAX_TERMS), self._setting.units
        setting = replace(self._setting, plant=units.scaled(self._plant))
        samples = LoopSamples.of(setting, self._basis, self._sampled.nodes, Budget())
        taps = _cleaned(self._sampled.taps(samples, self._start, self._directions, steps))
        return [self._expression(units.gain * tap, f"impulse[{t}]") for t, tap in enumerate(taps)]

    def solve(self, solver: str, budget: Budget) -> Candidate:
        """Solve the problem as it now stands, and set its values and duals."""
        backends.check_installed(solver)
        steps: list[Step] = []
        while True:
            with LOCK:
                self._model.program = self._program()
                extension = Extension(self._model, _SHORTEST_EQUATION)
            extension.add_to(program := self._program())
            run = _best_run(Layout(program), solver, budget, steps)
            assert run.x is not None
            coefficients = self._start + self._directions @ run.x[1 : 1 + self._directions.shape[2]]
            gains = {
                k: np.linalg.norm(grid.closed_loop(coefficients), 2, axis=(1, 2)) * self._usable[k]
                for k, grid in self._grids.items()
            }
            if not (peaks := self._new_peaks(gains, run.x)) or budget.expired:
                break
            self._bounded += peaks
        self._set_solution(extension, run.x, run)
        nodes = self._sampled.at_nodes(self._setting.goals[0])
        cost = gains[0].max() if 0 in gains else np.linalg.norm(nodes.closed_loop(coefficients))
        found = self._verifier.verified(BasisSolution(self._basis, coefficients, float(cost)))
        if found is None:
            raise SolverFailure("the model's solution gives no controller that passes verification")
        notes = () if run.status is SolverStatus.OPTIMAL else (stopped_early(run.relative_gap),)
        return Candidate(
            found.K,
            "convex step" + " with added constraints" * bool(extension.constraints),
            bound=found.verdict.cost if self._setting.problem.norm else None,
            restriction=self._setting.restriction,
            notes=notes,
            steps=tuple(steps),
        )

    def _new_peaks(self, gains: dict[int, Array], x: Array) -> list[tuple[int, int]]:
        """Return the peaks above their bounds, each as its goal and its place in the grid."""
        peaks = []
        for k, gain in gains.items():
            level = self._setting.goals[k].limit or self._size * x[1 + self._directions.shape[2]]
            tops = peaks_above(gain, level * (1 - _INSIDE / 4))
            peaks += [(k, f) for f in np.flatnonzero(tops).tolist() if (k, f) not in self._bounded]
        return peaks

    def _program(self) -> SDP:
        """Return the program, with each norm in multiples of its limit, or else of the optimum."""
        program, goals = SDP(), self._setting.goals
        program.new_unknowns("free coefficients", np.ones(self._directions.shape[2]))
        levels = [program.scalar("gamma", 1) if 0 in self._grids else ONE] + [ONE] * len(goals[1:])
        for k, goal in enumerate(goals):
            if goal.norm == "h2" and k:
                unit = (1 - _INSIDE) * (goal.limit or 0)
                program.require(f"H2 limit {k}", ONE - self._h2_square(program, k, unit), False)
            elif goal.norm == "h2":
                levels[0] = self._h2_square(program, 0, self._size)
        unit = self._size * self._setting.units.norm(goals[0].norm)
        program.objective = (unit ** (2 if goals[0].norm == "h2" else 1) * levels[0]).named("cost")
        core = max((grid.core_size // len(grid) for grid in self._grids.values()), default=0)
        check_memory(4.0 * COEFFICIENT_BYTES * len(self._bounded) * core * program.size)
        for k, f in self._bounded:
            T = self._real_response(k, f, (1 - _INSIDE) * (goals[k].limit or self._size))
            rows, columns = (levels[k].eye(size) for size in T.shape)
            name = f"H∞ {f'limit {k}' if k else 'cost'} at grid point {f}"
            program.require(name, [("z", "z", rows), ("z", "w", T), ("w", "w", columns)], False)
        return program

    def _h2_square(self, program: SDP, k: int, unit: float) -> Affine:
        """Return a bound on the squared H2 norm of a goal, in multiples of `unit`."""
        samples = self._sampled.at_nodes(self._setting.goals[k])
        form = H2Levels(samples, self._start, self._directions, unit, Budget())
        rows = _cleaned(np.column_stack([form.residual, form.jacobian]))
        total = form.fixed * ONE
        for first in range(0, len(rows), _SQUARES_PER_CONE):
            part = _affine(rows[first : first + _SQUARES_PER_CONE, None], "v")
            bound = program.scalar(f"squares {k}.{first}", 1)
            blocks = [("t", "t", bound), ("v", "t", part), ("v", "v", ONE.eye(part.shape[0]))]
            program.require(f"H2 norm, part {k}.{first}", blocks, strict=False)
            total += bound
        return total

    def _real_response(self, k: int, f: int, unit: float) -> Affine:
        """Return a real matrix with the singular values of a goal's loop at one frequency.

        It is turned so that the unknowns fill only one corner.
        """
        sample = self._grids[k].only(slice(f, f + 1))
        U, V = (np.linalg.qr(M, mode="complete")[0] for M in (sample.left, adjoint(sample.right)))
        a, b = (frame.shape[2] for frame in sample.frames)
        T = np.zeros((U.shape[1], V.shape[1], 1 + self._directions.shape[2]), complex)
        T[..., 0] = (adjoint(U) @ sample.closed_loop(self._start) @ V)[0]
        T[:a, :b, 1:] = sample.jacobian(self._directions)[0]
        real = np.vstack([np.hstack([T.real, -T.imag]), np.hstack([T.imag, T.real])])
        return _affine(_cleaned(real / unit), "T(jω)")

    def _orthonormal_coefficients(self) -> Array:
        """Return Y with the axes: basis function, input, measurement, and 1 followed by ξ."""
        basis, units, plant = self._basis, self._setting.units, self._setting.plant
        free = np.concatenate([self._start[..., None], self._directions], axis=2)
        Y = np.zeros((basis.terms + 1, plant.m, plant.p, free.shape[2]))
        Y[:, *self._setting.entries] = _cleaned(free).swapaxes(0, 1)
        # The bilinear map takes each all-pass section with the pole z = 0 to −1/z.
        signs = (-1.0 if basis.discrete else 1.0) ** np.arange(basis.terms)
        sizes = np.append(1, signs * basis.weights * np.sqrt(units.speed))
        return np.asarray(
            Y * np.einsum("k,i,j->kij", sizes, units.inputs, units.outputs)[..., None]
        )

    def _expression(self, coefficients: Array, text: str) -> Any:
        with LOCK:
            return self._model.expression(_affine(coefficients, text))


def _best_run(layout: Layout, solver: str, budget: Budget, steps: list[Step]) -> Run:
    """Try the solvers in turn until one is near the optimum, and add each attempt to `steps`."""
    runs, accuracy = [], Accuracy()
    for route in dict.fromkeys(backends.routes(layout, solver)):
        started = time.monotonic()
        runs.append(run := backends.run(layout, route, accuracy, budget))
        steps.append(Step(f"least cost by {route}", str(run), time.monotonic() - started))
        if run.feasible and run.gap <= NEAR * accuracy.allowed(run.value):
            return replace(run, status=SolverStatus.OPTIMAL)
        if run.status in (SolverStatus.INFEASIBLE, SolverStatus.OUT_OF_TIME):
            break
    if feasible := [run for run in runs if run.feasible]:
        return min(feasible, key=lambda run: run.value)
    if runs[-1].status is SolverStatus.OUT_OF_TIME:
        raise TimeLimit("time ran out before the convex step found a controller; raise time_limit")
    if any(run.infeasible for run in runs):
        raise Infeasible(
            "no Y in this basis meets the constraints. That does not prove that no controller "
            "exists: try looser constraints, more terms, or another T or Gamma"
        )
    raise SolverFailure(f"no solver reached a point of the model ({'; '.join(map(str, runs))})")


def _cleaned(coefficients: Array) -> Array:
    """Set to zero what is rounding, against the largest coefficient of the same unknown."""
    sizes = np.abs(coefficients)
    largest = sizes.reshape(-1, sizes.shape[-1]).max(axis=0, initial=0)
    return np.where(sizes > SOLVE_ERROR * largest, coefficients, 0.0)


def _affine(coefficients: Array, text: str) -> Affine:
    """Return the matrix whose last axis multiplies the constant 1, and then the unknowns."""
    row, column, unknown = np.nonzero(coefficients)
    entries = Entries(row, column, unknown, coefficients[row, column, unknown])
    return Affine.of((coefficients.shape[0], coefficients.shape[1]), entries, text)
