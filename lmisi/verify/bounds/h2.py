"""Lower bounds on the squared H2 norm under a centralised controller, from checked storages."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.centralised.riccati import LARGE, Storage, storage, time_to_solve
from lmisi.centralised.transforms import cancelling_gain, dual, select, shifted, with_feedback
from lmisi.linalg.scaling import norm_or_one
from lmisi.numerics import EPS, ROUNDING
from lmisi.systems.plant import Plant

# A bound that lost less than this to its slack is not worth another attempt.
SETTLED = 1e-7
# The rates of `discounted`, relative to ‖A‖. The least that moves a zero past rounding loses least.
DISCOUNTS = (1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)


def discounted(plant: Plant, budget: Budget) -> Iterator[Plant]:
    """Yield the plant, then copies damped by e^(−αt) for growing α, while there is time.

    That lowers every norm of every loop, and moves poles and zeros off the boundary.
    """
    speed = 1.0 if plant.discrete else norm_or_one(plant.A)
    for rate in (0.0, *(DISCOUNTS if plant.n <= LARGE else DISCOUNTS[2::3])):
        if time_to_solve(plant.n, budget):
            yield shifted(plant, -rate * speed / (plant.dt or 1))


def centralised(plant: Plant, budget: Budget) -> float:
    """Bound the cost of every causal controller that reads all of y."""
    if plant.is_state_feedback:
        return informed(plant, np.ones(plant.B2.shape[1], int), budget)
    if not plant.discrete and plant.D11.any():
        # The norm is finite only under a K(∞) that cancels D11, so that may as well be built in.
        plant = with_feedback(plant, cancelling_gain(plant))
    return _best(plant, _output_feedback, budget)


def informed(plant: Plant, waits: Array, budget: Budget) -> float:
    """Bound the cost of controllers that know w itself, after the waits of `cost_to_go`."""
    return _best(plant, partial(cost_to_go, waits=waits), budget)


def cost_to_go(plant: Plant, control: Storage, waits: Array) -> tuple[float, float]:
    """Return the bound that one storage gives, and roughly what its slack took off.

    In discrete time input i learns of disturbance j only `waits[i, j]` steps after it strikes.
    A vector stands for the same waits in every column.
    """
    loss = _energy(control.slack, plant.B1)
    if not plant.discrete:
        return _energy(control.P, plant.B1), loss
    if waits.ndim == 1 or not len(waits):
        return _after_waiting(plant, control.P, waits.ravel()), loss
    kinds, kind = np.unique(waits.T, axis=0, return_inverse=True)
    parts = [(select(plant, w=kind.ravel() == k), wait) for k, wait in enumerate(kinds)]
    return sum(_after_waiting(part, control.P, wait) for part, wait in parts), loss


def _best(
    plant: Plant, value: Callable[[Plant, Storage], tuple[float, float]], budget: Budget
) -> float:
    """Discount the plant more and more, until a bound is settled or begins to fall."""
    best = 0.0
    for damped in discounted(plant, budget):
        if (control := storage(damped)) is None:
            continue
        found, loss = value(damped, control)
        if found < best and np.isfinite(loss):
            break
        best = max(best, found)
        if loss <= SETTLED * found:
            break
    return best


def _output_feedback(plant: Plant, control: Storage) -> tuple[float, float]:
    """Add the cost of estimating the optimal input to the cost under full information."""
    if plant.discrete:
        cost, gain = _minimise(control.P, plant.B1, plant.B2, plant.D11, plant.D12)
        known = float(np.trace(cost))
    else:
        known = _energy(control.P, plant.B1)
    if (estimation := storage(dual(plant))) is None:
        return known, np.inf
    P, error = control.P, estimation.P
    if plant.discrete:
        ahead, on_state = _minimise(P, plant.A, plant.B2, plant.C1, plant.D12)
        extra = np.trace(_minimise(error, on_state.T, plant.C2.T, gain.T, plant.D21.T)[0])
        # Zero in theory. It makes up for what the rounding allowance moved into the gain.
        extra += np.sum((ahead - P) * error)
    else:
        extra = _energy(error, plant.C1.T) + 2 * np.sum(P @ plant.A * error)
        extra -= ROUNDING * np.sum(np.abs(P) @ np.abs(plant.A) * np.abs(error))
    loss = _energy(control.slack, plant.B1) + _energy(estimation.slack, plant.C1.T)
    return known + max(float(extra), 0.0), loss


def _energy(P: Array, B: Array) -> float:
    """Return tr(BᵀPB), less its rounding."""
    return float(np.sum(P @ B * B) - ROUNDING * np.sum(np.abs(P) @ np.abs(B) * np.abs(B)))


def _after_waiting(plant: Plant, P: Array, waits: Array) -> float:
    """Run the Riccati recursion back from the step at which every input can act."""
    for step in range(int(waits.max(initial=0)) - 1, 0, -1):
        ready = waits <= step
        P = _minimise(P, plant.A, plant.B2[:, ready], plant.C1, plant.D12[:, ready])[0]
    ready = waits == 0
    cost = _minimise(P, plant.B1, plant.B2[:, ready], plant.D11, plant.D12[:, ready])[0]
    return float(np.trace(cost))


def _minimise(P: Array, A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
    """Complete the square: |Ax + Bu|²_P + |Cx + Du|² = xᵀMx + |Lx + Wu|². Return M and L.

    Rounding is taken off the form first, so that M errs on the low side.
    """
    step, output, k = np.hstack([A, B]), np.hstack([C, D]), A.shape[1]
    sizes = np.sum(np.abs(P) @ np.abs(step) * np.abs(step), axis=0) + np.sum(output**2, axis=0)
    form = step.T @ P @ step + output.T @ output - np.diag(ROUNDING * sizes)
    d = np.sqrt(np.where(sizes[k:] > 0, sizes[k:], 1.0))[:, None]
    weights, directions = np.linalg.eigh(form[k:, k:] / d / d.T)
    L = directions.T @ (form[k:, :k] / d) / np.sqrt(np.maximum(np.abs(weights), EPS))[:, None]
    return form[:k, :k] - L.T @ L, L
