"""The closed loop of a plant and a controller, and its cost."""

from typing import Any

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array, as_matrix, dense, shape_text
from lmisi.errors import InputError, SolverFailure
from lmisi.linalg.h2 import stable_h2
from lmisi.linalg.norms import stable_peak
from lmisi.linalg.stability import is_stable, spectral_extent
from lmisi.linalg.system import System
from lmisi.systems.convert import as_system, is_system
from lmisi.systems.plant import Plant, dense_plant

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


def loop_cost(loop: System, objective: str) -> float:
    """Return the objective of a loop that is known to be stable."""
    if objective == "stabilize":
        return spectral_extent(loop.A, loop.discrete)
    return stable_h2(loop) if objective == "h2" else stable_peak(loop)[0]


def as_controller(name: str, K: Any, plant: Plant) -> System:
    """Return a user's gain or system as a System that fits the plant."""
    if not is_system(K):
        K = as_matrix(name, K, column=plant.p == 1)
    controller = as_system(name, K, plant.dt)
    if controller.D.shape != (plant.m, plant.p):
        raise InputError(
            f"{name} must be {plant.m}×{plant.p} (inputs × measurements), "
            f"not {shape_text(controller.D.shape)}"
        )
    return controller


def _close(plant: Plant, K: Any) -> tuple[System, Array]:
    """Return the loop, and the sizes of the terms in each entry of its A."""
    plant = dense_plant(plant)
    K = K if isinstance(K, System) else System.gain(dense(K))
    k = K.order
    # The controller is one gain from [y; its state] to [u; its state's update].
    gain = np.block([[K.D, K.C], [K.B, K.A]])
    if plant.D22.any():
        coupling = plant.D22 @ K.D
        if np.abs(1 - np.linalg.eigvals(coupling)).min() < 1e-12:
            raise IllPosedLoop("the loop is not well posed: I − D22·K is singular")
        through = np.linalg.solve(np.eye(plant.p) - coupling, plant.D22 @ gain[: plant.m])
        gain = gain + gain[:, : plant.p] @ through
    A = np.pad(plant.A, (0, k))
    B2, C2 = la.block_diag(plant.B2, np.eye(k)), la.block_diag(plant.C2, np.eye(k))
    reads, noise = gain @ C2, gain[:, : plant.p] @ plant.D21
    D = plant.D11 + plant.D12 @ noise[: plant.m]
    if D.any():
        direct = np.abs(plant.D12) @ np.abs(gain[: plant.m, : plant.p]) @ np.abs(plant.D21)
        D[np.abs(D) <= _CANCELLATION * direct] = 0
    B = np.pad(plant.B1, ((0, k), (0, 0))) + B2 @ noise
    C = np.pad(plant.C1, ((0, 0), (0, k))) + plant.D12 @ reads[: plant.m]
    terms = np.abs(A) + np.abs(B2) @ np.abs(gain) @ np.abs(C2)
    return System(A + B2 @ reads, B, C, D, plant.dt), terms
