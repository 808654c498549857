"""The merit that sparse descent lowers, with its gradient and curvature."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array, dense, is_zero
from lmisi.budget import Budget
from lmisi.linalg.adi import AdiStep
from lmisi.linalg.shifts import Diverged, TooLong
from lmisi.loops.differentiable import DifferentiableLoop
from lmisi.loops.probes import coloured_signs
from lmisi.loops.scales import Scales
from lmisi.loops.sparse import MODERATE, SMALL, SparseLoop, coupling, mass
from lmisi.structures.sparse import SparseGains
from lmisi.systems.plant import Plant, dense_plant

# A barrier's sweep goes on until this share of one state's energy is left, so that it sees a
# single slow mode among all the others.
_SINGLE_MODE = 3e-3
# Kleinman's step takes a sweep for each input, so past 64 inputs that read everything it is left.
_MOST_FULL_ROWS = 64


@dataclass(frozen=True, eq=False)
class CostTerm:
    """`weight` times the logarithm of the largest squared H2 cost of some plants.

    The largest is taken smoothly, as the norm of this `power`. A `barrier` has plants whose w and
    z reach every mode, so it grows without bound as any mode nears instability.
    """

    plants: Sequence[Plant]
    weight: float = 1.0
    power: float = 1.0
    barrier: bool = False


class Sample(NamedTuple):
    """The merit at x, and the cost of its first term.

    `blocks` hold the curvature, as `SparseGains.preconditioner` takes it. `newton` is the exact
    step for the entries that have one, and NaN for the others.
    """

    x: Array
    value: float
    cost: float
    gradient: Array
    blocks: Array
    newton: Array


class Merit:
    """A sum of terms, from Gramians where the plants are small, and otherwise from probes."""

    def __init__(self, terms: Sequence[CostTerm], gains: SparseGains, budget: Budget) -> None:
        self._terms, self._gains, self._budget = terms, gains, budget
        self._plants = [plant for term in terms for plant in term.plants]
        self._states = max(plant.n for plant in self._plants)
        self._dense = {P: _densely(P) for P in self._plants if self._states <= SMALL}
        rows, alone = gains.full_rows, len(self._plants) == 1
        exact = alone and 0 < len(rows) <= _MOST_FULL_ROWS and _reads_state(self._plants[0])
        self._full_rows = rows if exact else rows[:0]
        counts = np.delete(np.diff(gains.pattern.indptr), self._full_rows)
        self.gains_per_input = counts.sum() / max(np.count_nonzero(counts), 1)
        self._probes: dict[Plant, Array] = {}
        self._shifts: dict[Plant, list[complex]] = {}

    def is_exact(self, probes: int) -> bool:
        """Whether this number of probes leaves nothing to chance."""
        return bool(self._dense) or all(plant.nw <= probes for plant in self._plants)

    def redrawn(self, x: Array, probes: int, rng: np.random.Generator, cut: float) -> Sample:
        """Draw new probes, and measure with them. Dense algebra stands in for a long sweep."""
        self._rng = rng
        for plant in () if self._dense else self._plants:
            graph = coupling(plant, self._gains.pattern) + abs(mass(plant))
            enters = abs(plant.B1) + abs(plant.B2) @ self._gains.pattern @ abs(plant.D21)
            self._probes[plant] = coloured_signs(rng, graph, enters, probes)
        try:
            return self.sample(x, cut)
        except TooLong:
            if self._states > MODERATE:
                raise
        self._dense = {P: _densely(P) for P in self._plants}
        return self.sample(x, cut)

    def sample(self, x: Array, cut: float) -> Sample:
        """Measure with sweeps that leave out the share `cut` of the energy, or raise Diverged."""
        K, newton, largest = self._gains.gain(x), np.full(x.size, np.nan), []
        value: Any = 0.0
        gradient = blocks = value
        for term in self._terms:
            tail = min(cut, _SINGLE_MODE / term.plants[0].n) if term.barrier else cut
            measured = []
            for plant in term.plants:
                self._budget.check()
                if self._dense:
                    loop: Any = self._dense[plant](K.toarray())
                    measured.append(self._by_gramians(loop))
                else:
                    loop = SparseLoop(plant, K, self._shifts.get(plant, ()))
                    measured.append(self._by_probes(loop, tail))
            costs = np.array([cost for cost, _, _ in measured]) + np.finfo(float).tiny
            largest.append(costs.max())
            powers = (costs / costs.max()) ** term.power
            value += term.weight * (np.log(costs.max()) + np.log(powers.sum()) / term.power)
            weights = 2 * term.weight * powers / powers.sum() / costs
            for weight, (_, products, curvature) in zip(weights, measured, strict=True):
                gradient, blocks = gradient + weight * products, blocks + weight * curvature
        if len(rows := self._full_rows):
            newton[np.isin(self._gains.rows, rows)] = _kleinman_step(loop, K, rows, tail).ravel()
        gradient = self._gains.pull_back(x, gradient)
        return Sample(x, float(value), float(np.sqrt(largest[0])), gradient, blocks, newton)

    def _by_probes(self, loop: SparseLoop, cut: float) -> tuple[float, Array, Array]:
        """Return the squared cost, half its gradient, and half its curvature."""
        plant, total = loop.plant, list[Any]([0, 0, 0])
        # In continuous time the first block of y is the sensors' noise, which has no time scale.
        unit = 1.0 if plant.discrete else np.sqrt(2 * loop.pencil.rate)
        for batch in loop.batches(self._probes[plant]):
            self._budget.check()
            response = loop.respond(batch, cut)
            v, y = loop.adjoint(response.steps, response.z), response.y
            v[0], y[0] = v[0] / unit, y[0] * unit
            energy, steps = response.energy, response.steps
            del response
            parts = energy, *self._gains.products(_by_entry(v), _by_entry(y))
            total = [before + part for before, part in zip(total, parts, strict=True)]
        self._shifts[plant] = loop.pencil.shifts
        weights = self._gains.by_input(_input_curvature(loop, steps, self._rng))
        return total[0], total[1], total[2] * weights

    def _by_gramians(self, loop: DifferentiableLoop) -> tuple[float, Array, Array]:
        if not (loop.margin > 0 and np.isfinite((norm := loop.h2()).values[0])):
            raise Diverged("the loop is not stable")
        (R, Y), energy = loop.curvature(damping=0), norm.values[0] ** 2
        blocks = self._gains.blocks_of(Y) * self._gains.by_input(energy * np.diag(R))
        return energy, self._gains.on_pattern(norm.gradient(norm.values)), blocks


def _densely(plant: Plant) -> Callable[[Array], DifferentiableLoop]:
    """Return the function that closes a plant's loop by dense algebra, in the user's units."""
    rate = 2 * SparseLoop(plant, sp.csr_array((plant.m, plant.p))).pencil.rate
    scales = Scales(rate, rate, np.ones(plant.m), np.ones(plant.p))
    return partial(DifferentiableLoop, dense_plant(plant), scales=scales, memory={"h2": True})


def _input_curvature(loop: SparseLoop, steps: list[AdiStep], rng: np.random.Generator) -> Array:
    """Return the mean energy in z for each unit of energy in an input's correction.

    At the centralised optimum that is the diagonal of R, or of R + B2ᵀ·P·B2 in discrete time.
    """
    plant = loop.plant
    direct = plant.D12.power(2).sum(axis=0) * (not plant.discrete)
    if direct.all():
        return np.asarray(direct)
    noise = rng.standard_normal((1 + sum(len(step.b) for step in steps), plant.nz, 4))
    return np.where(direct > 0, direct, np.mean(loop.adjoint(steps, noise) ** 2, axis=(0, 2)))


def _reads_state(plant: Plant) -> bool:
    """Whether y is the state, in any order."""
    square = plant.p == plant.n and is_zero(plant.D21)
    return square and is_zero(plant.C2.T @ plant.C2 - sp.eye_array(plant.n))


def _kleinman_step(loop: SparseLoop | DifferentiableLoop, K: Any, rows: Array, cut: float) -> Array:
    """Return the Newton step of the Riccati equation for inputs that read the whole state.

    The covariance of the state cancels from it, so it takes only one probe for each such input.
    """
    P = loop.plant
    B, D = dense(P.B2[:, rows]), P.D12[:, rows]
    felt = (loop.cost_to_go(B, cut) if isinstance(loop, SparseLoop) else loop.gramians[1] @ B).T
    weight = dense(D.T @ D)
    if P.discrete:
        slope, weight = felt @ P.A + felt @ P.B2 @ K @ P.C2, weight + felt @ B
    else:
        slope = felt @ mass(P)
    if np.linalg.matrix_rank(weight) < len(rows):
        return np.full(slope.shape, np.nan)
    return np.asarray(-np.linalg.solve(weight, D.T @ loop.C + slope) @ P.C2.T)


def _by_entry(signal: Array) -> Array:
    """Return a matrix with a row for each entry of a signal."""
    return signal.transpose(1, 0, 2).reshape(signal.shape[1], -1)
