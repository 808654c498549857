"""Closing the loop u = K y around a state-space plant."""

from typing import Any

import numpy as np

from lmisi.arguments import Array, dense
from lmisi.errors import SolverFailure
from lmisi.linalg.stability import is_stable
from lmisi.linalg.system import System, diagonal_matrix
from lmisi.systems.plant import Plant, dense_plant, derive

# A feedthrough this small against the terms that cancel in it is zero but for rounding.
_CANCELLATION = 1e-11


class IllPosedLoop(SolverFailure):
    """I − D22·K is singular, so the loop's equations have no unique solution."""


def closed_loop(plant: Plant, K: Any) -> System:
    """Return the loop from w to z under u = K y. The plant's states come first."""
    return _close(plant, K)[0]


def stable_loop(plant: Plant, K: Any) -> System | None:
    """Return the closed loop, or None unless it is well posed and internally stable."""
    try:
        loop, terms = _close(plant, K)
    except IllPosedLoop:
        return None
    return loop if is_stable(loop.A, loop.discrete, terms) else None


def stacked(K: System) -> Array:
    """Return a controller as the gain [D, C; B, A] from [y; its state] to [u; its update]."""
    return np.block([[dense(K.D), dense(K.C)], [dense(K.B), dense(K.A)]])


def unstacked(gain: Array, order: int, dt: float) -> System:
    """Return the controller with `order` states that `stacked` turns into this gain."""
    m, p = gain.shape[0] - order, gain.shape[1] - order
    return System(gain[m:, p:], gain[m:, :p], gain[:m, p:], gain[:m, :p], dt)


def dense_system(K: System) -> System:
    """Return a controller with NumPy matrices."""
    return System(dense(K.A), dense(K.B), dense(K.C), dense(K.D), K.dt)


def augmented(plant: Plant, order: int) -> Plant:
    """Return the plant on which a stacked controller with `order` states is a static gain."""
    if not order:
        return plant
    one, zero = np.eye(order), np.zeros((order, order))
    below, beside = zero[:, :0], zero[:0]
    added = {"A": zero, "B1": below, "B2": one, "C1": beside, "C2": one}
    added |= {"D12": beside, "D21": below, "D22": zero}
    joined = {name: diagonal_matrix([getattr(plant, name), new]) for name, new in added.items()}
    return derive(plant, **joined)


def _close(plant: Plant, K: Any) -> tuple[System, Array]:
    """Return the loop, and the sizes of the terms in each entry of its A."""
    K = K if isinstance(K, System) else System.gain(K)
    P, gain = augmented(dense_plant(plant), K.order), stacked(K)
    if P.D22.any():
        coupling = P.D22[: plant.p] @ gain
        own = coupling[:, : plant.p]
        if np.abs(1 - np.linalg.eigvals(own)).min() < 1e-12:
            raise IllPosedLoop("the loop is not well posed: I − D22·K is singular")
        gain = gain + gain[:, : plant.p] @ np.linalg.solve(np.eye(plant.p) - own, coupling)
    reads, noise = gain @ P.C2, gain @ P.D21
    D = P.D11 + P.D12 @ noise
    if D.any():
        D[np.abs(D) <= _CANCELLATION * (np.abs(P.D12) @ np.abs(gain) @ np.abs(P.D21))] = 0
    terms = np.abs(P.A) + np.abs(P.B2) @ np.abs(gain) @ np.abs(P.C2)
    return System(P.A + P.B2 @ reads, P.B1 + P.B2 @ noise, P.C1 + P.D12 @ reads, D, P.dt), terms
