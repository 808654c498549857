"""The H2 cost of a stable sparse loop, and its gap to the centralised optimum, from probes."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lmisi.arguments import Array, Sparse
from lmisi.centralised.starts import regulator
from lmisi.linalg.h2 import stable_h2
from lmisi.linalg.shifts import Diverged, TooLong
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop, stable_loop
from lmisi.loops.probes import own_generator, random_signs
from lmisi.loops.sparse import (
    MODE_TOLERANCE,
    MODERATE,
    SMALL,
    SparseLoop,
    inner,
    posed_for,
    stacked_gain,
)
from lmisi.systems.plant import Plant, dense_plant

# Probes are added until the cost's standard error is under this share of it.
_COST_ERROR = 1e-3
# With fewer probes than this their spread says too little of the error. Eight serve to compare
# two gains, since both get the same ones.
_FEWEST_PROBES, _ROUGH_PROBES = 16, 8
# Each entry of w gets a probe of its own, which leaves nothing to chance, up to so many entries
# times states.
_EXACT_NUMBERS = 100_000
# A sweep leaves out this share of the energy: with random probes, and with a probe for each entry.
_RANDOM_TAIL, _EXACT_TAIL = 3e-6, 1e-10
# The relative error of a figure that leaves nothing to chance, from the tail or from rounding.
ROUNDING = 1e-7
# The centralised cost is lowered until an iteration adds under this share to what was saved.
_RANDOM_SAVING, _EXACT_SAVING = 3e-3, 1e-5
_MOST_ITERATIONS, _MOST_EXTENSIONS = 40, 6


@dataclass(frozen=True)
class Estimate:
    """The H2 cost and its gap to the centralised optimum, each with its standard error.

    They come from random probes unless the plant is small, and prove nothing.
    The gap is None for output feedback.
    """

    cost: float
    cost_error: float
    gap: float | None = None
    gap_error: float | None = None


def estimate(plants: Sequence[Plant], controller: System) -> Estimate:
    """Return the worst cost over the plants, and its gap to the largest of their optima."""
    K = stacked_gain(controller)
    rng, costs, optima = own_generator(K), [], []
    for plant in plants:
        loop = SparseLoop(posed_for(plant, K), K)
        costs.append(measured_cost(loop, K, rng, _COST_ERROR))
        with suppress(Diverged):  # The optimum's response may be too long to follow.
            if plant.is_state_feedback and (cost := costs[-1].cost):
                optimum = _riccati_cost(plant) if costs[-1].cost_error <= ROUNDING * cost else None
                share, error = (
                    (optimum / cost, ROUNDING) if optimum else _centralised_share(loop, rng)
                )
                optima.append((cost * min(share, 1), error / share, len(costs) - 1))
    worst = max(costs, key=lambda each: each.cost)
    if len(optima) < len(plants):
        return worst
    optimum, error, index = max(optima)
    if costs[index] is not worst:
        error = math.hypot(error, *(each.cost_error / each.cost for each in (worst, costs[index])))
    ratio = worst.cost / optimum
    return Estimate(worst.cost, worst.cost_error, ratio - 1, float(ratio * error))


def measured_cost(loop: SparseLoop, K: Sparse, rng: np.random.Generator, error: float) -> Estimate:
    """Return the cost of a stable loop, by dense algebra if it is small or its response long."""
    if loop.plant.n > SMALL:
        try:
            return _probed_cost(loop, rng, error)
        except TooLong:
            if loop.plant.n > MODERATE:
                raise
    system = stable_loop(loop.plant, K.toarray())
    cost = math.inf if system is None else stable_h2(system)
    return Estimate(cost, ROUNDING * cost)


def _riccati_cost(plant: Plant) -> float | None:
    """Return the centralised optimum of a small plant, if a gain attains it."""
    control = regulator(dense_plant(plant), extra=0) if plant.n <= SMALL else None
    return None if control is None else stable_h2(closed_loop(plant, control.gain))


def _probed_cost(loop: SparseLoop, rng: np.random.Generator, error: float) -> Estimate:
    """Add probes until the relative standard error is under `error`, or w has no more entries."""
    nw, energies = loop.plant.nw, np.zeros(0)
    wanted = _FEWEST_PROBES if math.isfinite(error) else _ROUGH_PROBES
    while not _is_exact(loop, wanted):
        count = min(max(wanted - len(energies), 8), 64)
        for Z in loop.batches(random_signs(rng, nw, count)):
            energies = np.append(energies, count * loop.energies(Z, _RANDOM_TAIL, rng)[0])
        cost = math.sqrt(energies.mean())
        spread = math.sqrt(energies.var(ddof=1) / len(energies)) / 2 / (cost**2 or 1)
        # Probes have no spread where the entries of w do not interact, but sweeps still end.
        spread = math.hypot(spread, MODE_TOLERANCE * _RANDOM_TAIL)
        if spread < error:
            return Estimate(cost, cost * spread)
        wanted = math.ceil(1.1 * len(energies) * (spread / error) ** 2)
    energy = 0.0
    for first in range(0, nw, 64):
        for Z in loop.batches(np.eye(nw, min(64, nw - first), -first)):
            energy += loop.energies(Z, _EXACT_TAIL, rng)[0].sum()
    return Estimate(math.sqrt(energy), math.sqrt(energy) * ROUNDING)


def _is_exact(loop: SparseLoop, probes: int) -> bool:
    return loop.plant.nw <= max(probes, _EXACT_NUMBERS / loop.plant.n)


def _centralised_share(loop: SparseLoop, rng: np.random.Generator) -> tuple[float, float]:
    """Return the centralised cost as a share of the loop's, and the standard error of that."""
    # The probes of a larger network differ less, and each costs more.
    nw, count = loop.plant.nw, int(np.clip(50_000 // loop.plant.n, 8, 32))
    exact = _is_exact(loop, count)
    accuracy = (_EXACT_TAIL**0.8, _EXACT_SAVING) if exact else (_RANDOM_TAIL, _RANDOM_SAVING)
    Z = np.eye(nw) if exact else random_signs(rng, nw, count)
    parts = [_least_energies(loop, batch, rng, *accuracy) for batch in loop.batches(Z)]
    own, least, doubt = np.concatenate(parts, axis=1)
    ratio = max(least.sum() / own.sum(), 1e-300)
    # The standard error of a ratio of two means, to first order.
    spread = 0.0 if exact else np.std(least - ratio * own, ddof=1) * math.sqrt(count)
    error = math.hypot(spread, doubt.sum()) / own.sum() + 10 * accuracy[0]
    return math.sqrt(ratio), error / 2 / math.sqrt(ratio)


def _least_energies(
    loop: SparseLoop, Z: Array, rng: np.random.Generator, tail: float, saving: float
) -> Array:
    """Return each probe's energy, the least that any input can give it, and the doubt in that.

    Under state feedback that least energy is the centralised optimum's. The input is corrected in
    the basis of the sweep, which grows until the corrected response has died out as well.
    """
    shifts, most = loop.energies(Z, tail, rng)[1], loop.storable(Z.shape[1])
    if (blocks := 1 + len(shifts) + np.count_nonzero(np.imag(shifts))) > most:
        raise TooLong("the response is too long to store")
    steps, v = [*map(loop.pencil.step, shifts)], np.zeros((blocks, loop.plant.m, Z.shape[1]))
    z = loop.drive(steps, v, Z)[0]
    own = least = inner(z, z)
    level = tail * np.sum((loop.B @ Z) ** 2)
    for _ in range(_MOST_EXTENSIONS):
        doubt = _conjugate_gradients(loop, steps, v, z, saving, own)
        (z, W), known = loop.drive(steps, v, Z), len(steps)
        later = []
        for step, V, residual in loop.pencil.sweep(W, most) if np.sum(W**2) > level else ():
            steps.append(step)
            later += [loop.C @ block for block in V]
            if np.sum(residual**2) <= level:
                break
        before, least = least, inner(z, z) + sum(np.sum(block**2, axis=0) for block in later)
        missed = np.minimum(least - inner(z, z), np.abs(before - least))
        if len(steps) == known or missed.sum() <= saving * (own - least).sum():
            break
        z, v = np.concatenate([z, later]), np.pad(v, ((0, len(later)), (0, 0), (0, 0)))
    return np.array([own, np.minimum(least, own), doubt + missed])


def _conjugate_gradients(
    loop: SparseLoop, steps: list, v: Array, z: Array, saving: float, own: Array
) -> Array:
    """Lower the energy of z by changing v in place. Return about how much is left to save."""
    plant, energies = loop.plant, inner(z, z)
    weights = plant.D12.power(2).sum(axis=0)
    if plant.discrete or not weights.all():
        weights = weights + (loop.C @ plant.B2).power(2).sum(axis=0)
    weights = np.where(weights > 0, weights, weights.max() or 1)[:, None]
    direction, before, saved = np.zeros_like(v), np.ones(len(own)), []
    for _ in range(_MOST_ITERATIONS):
        gradient = loop.adjoint(steps, z)
        gradient[0] = 0  # State feedback cannot answer w before it has moved the state.
        size = inner(gradient, gradient / weights)
        direction = direction * (size / before) - gradient / weights
        change, before = loop.drive(steps, direction)[0], size + 1e-300
        length = size / (inner(change, change) + 1e-300)
        v += length * direction
        z += length * change
        saved.append(length * size)
        energies = energies - saved[-1]
        # A step along a slow mode saves little though much is left, which the gradient shows.
        if max(saved[-1].sum(), size.sum()) <= saving * (own - energies).sum():
            break
    # The last half of the iterations is taken to have saved as much as all later ones would.
    return np.sum(saved[-max(1, len(saved) // 2) :], axis=0)
