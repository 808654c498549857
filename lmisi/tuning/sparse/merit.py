"""The merit that sparse descent lowers, with its gradient and curvature, from probes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.linalg.adi import AdiStep
from lmisi.loops.sparse import SparseLoop, random_signs
from lmisi.structures.sparse import SparseGains
from lmisi.systems.plant import Plant

# Tuning gives up on a loop sooner than the judge does, so that the judge can follow it.
_MOST_BLOCKS = 1200
# A barrier's sweep goes on until this share of one state's energy is left, so that it sees a
# single slow mode among all the others.
_SINGLE_MODE = 3e-3
_CURVATURE_PROBES = 4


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


@dataclass(frozen=True, eq=False)
class MeritSample:
    """The merit for one draw of probes, and the cost of its first term.

    `halves` are the gradients from the draw's two independent halves, or the one exact gradient.
    `blocks` hold the curvature, as `SparseGains.preconditioner` takes it.
    """

    value: float
    cost: float
    halves: Array
    blocks: Array

    @property
    def gradient(self) -> Array:
        return self.halves.mean(axis=0)


class ProbedMerit:
    """A sum of terms at the parameters x. It keeps its factorisations between samples."""

    def __init__(
        self, terms: Sequence[CostTerm], gains: SparseGains, x: Array, budget: Budget
    ) -> None:
        self._terms, self._gains, self._budget, K = terms, gains, budget, gains.gain(x)
        self._loops = [[SparseLoop(plant, K) for plant in term.plants] for term in terms]
        self._curvatures: dict[SparseLoop, Array] = {}

    def sample(self, probes: int, seed: int, tolerance: float) -> MeritSample:
        """Measure with the probes that `seed` draws, or exactly if w has no more entries.

        Raises Diverged where a loop's response does not die out.
        """
        value, halves, blocks, largest = 0.0, 0.0, 0.0, []
        for term, loops in zip(self._terms, self._loops, strict=True):
            cut = min(tolerance, _SINGLE_MODE / loops[0].plant.n) if term.barrier else tolerance
            measured = [self._measure(loop, probes, seed, cut) for loop in loops]
            costs = np.array([cost for cost, _, _ in measured]) + 1e-300
            largest.append(costs.max())
            powers = (costs / costs.max()) ** term.power
            value += term.weight * (np.log(costs.max()) + np.log(powers.sum()) / term.power)
            weights = 2 * term.weight * powers / powers.sum() / costs
            for weight, (_, products, curvature) in zip(weights, measured, strict=True):
                halves, blocks = halves + weight * products, blocks + weight * curvature
        gradients = np.asarray(halves @ self._gains.basis)
        return MeritSample(float(value), float(np.sqrt(largest[0])), gradients, np.asarray(blocks))

    def _measure(
        self, loop: SparseLoop, probes: int, seed: int, tolerance: float
    ) -> tuple[float, Array, Array]:
        """Return the squared cost, half its gradient for each half, and half its curvature."""
        nw, rng = loop.plant.nw, np.random.default_rng(seed)
        draws = [np.eye(nw)] if nw <= probes else [random_signs(rng, nw, probes // 2) for _ in "12"]
        energy, products = 0.0, np.zeros((len(draws), self._gains.pattern.nnz))
        blocks: Any = 0.0
        for half, Z in enumerate(draws):
            for batch in loop.batches(Z):
                self._budget.check()
                response = loop.respond(batch, tolerance, _MOST_BLOCKS)
                v = loop.adjoint(response.steps, response.z)
                on_links, gramian = self._gains.products(_by_entry(v), _by_entry(response.y))
                energy, blocks = energy + response.energies.sum() + response.tail, blocks + gramian
                products[half] += on_links
                if loop not in self._curvatures:
                    self._curvatures[loop] = _input_curvature(loop, response.steps, rng)
                del response, v
        blocks = blocks * self._gains.by_input(self._curvatures[loop] / len(draws))
        return energy / len(draws), products, blocks


def _input_curvature(loop: SparseLoop, steps: list[AdiStep], rng: np.random.Generator) -> Array:
    """Return the mean energy in z for each unit of energy in an input's correction.

    At the centralised optimum that is the diagonal of R, or of R + B2ᵀ·P·B2 in discrete time.
    """
    plant = loop.plant
    if not plant.discrete and (R := plant.D12.power(2).sum(axis=0)).all():
        return R
    blocks = 1 + sum(len(step.b) for step in steps)
    noise = rng.standard_normal((blocks, plant.nz, _CURVATURE_PROBES))
    return np.mean(loop.adjoint(steps, noise) ** 2, axis=(0, 2))


def _by_entry(signal: Array) -> Array:
    """Return a matrix with a row for each entry of a signal."""
    return signal.transpose(1, 0, 2).reshape(signal.shape[1], -1)
