"""Descent to stability: shift the plant until the gain is stable, descend, and shift it back."""

import math

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.tuning.merit import Merit
from lmisi.tuning.quasi_newton import Effort, minimise
from lmisi.tuning.sensitivity import Loop
from lmisi.tuning.space import Matrices, Space

_MOST_STAGES = 60
_PATIENCE = 6


def watching_every_state(plant: Matrices, rate: float, input_weight: float) -> Matrices:
    """Return the plant under an H2 cost that sees every mode, and so prefers a good margin."""
    n, m, p = len(plant.A), plant.B2.shape[1], len(plant.C2)
    weights = la.block_diag(np.eye(n), math.sqrt(input_weight / rate) * np.eye(m))
    return plant._replace(
        B1=np.eye(n), C1=weights[:, :n], D12=weights[:, n:], D11=np.zeros((n + m, n)),
        D21=np.zeros((p, n)),
    )  # fmt: skip


def with_own_cost(plant: Matrices) -> Matrices:
    """Return the plant under its own H2 cost, with a little weight on every mode."""
    n = len(plant.A)
    noise, weight = (
        0.03 * (la.norm(M) or 1) / math.sqrt(n) * np.eye(n) for M in (plant.B1, plant.C1)
    )
    return plant._replace(
        B1=np.hstack([plant.B1, noise]), C1=np.vstack([plant.C1, weight]),
        D11=np.pad(plant.D11, (0, n)), D12=np.pad(plant.D12, ((0, n), (0, 0))),
        D21=np.pad(plant.D21, ((0, 0), (0, n))),
    )  # fmt: skip


def stabilise(
    space: Space, plants: list[Matrices], x: Array, effort: Effort, hasty: bool
) -> Array | None:
    """Return a point that stabilises all the plants, or None. Their H2 costs guide the way.

    Full stages lead most starts to the same point. `hasty` ones stay near where they began.
    """
    excess = _excess(plants, space.gain(x))
    if not math.isfinite(excess):
        return None
    if hasty and excess < 0:
        return x
    steps = 2 if hasty else 12 + min(space.size, 20)
    shift = max(excess, 0) + max(0.3 * excess, 0.03 * space.rate)
    best, stalled, stable = math.inf, 0, x if excess < 0 else None
    for _ in range(_MOST_STAGES):
        merit = Merit(space, [_shifted(plant, shift) for plant in plants], "h2")
        point = None if effort.over else merit(x)
        if point is None:
            break
        x = minimise(merit, point, effort, tolerance=1e-2, most=steps).x
        excess = _excess(plants, space.gain(x))
        effort.budget.report(f"stabilising: worst pole {excess:+.3g} past the boundary")
        if excess < -1e-2 * shift:
            return x
        stable = x if excess < min(best, -1e-6 * space.rate) else stable
        stalled = 0 if excess < min(0.98 * best, 1.02 * best) else stalled + 1
        if stalled >= _PATIENCE:
            break
        best, shift = (
            min(best, excess),
            max(excess + (0.5 if hasty else 0.25) * (shift - excess), 0),
        )
    return stable


def _excess(plants: list[Matrices], K: Array) -> float:
    """How far the worst pole lies outside the stable region."""
    try:
        return max(-Loop(plant, K).margin for plant in plants)
    except np.linalg.LinAlgError:
        return math.inf


def _shifted(plant: Matrices, shift: float) -> Matrices:
    if plant.discrete:
        return plant._replace(A=plant.A / (1 + shift), B2=plant.B2 / (1 + shift))
    return plant._replace(A=plant.A - shift * np.eye(len(plant.A)))
