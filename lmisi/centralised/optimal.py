"""The optimal controller of a plant without a pattern, for either norm."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.centralised.hinf import HinfSolution, hinf_controller
from lmisi.centralised.riccati import time_to_solve
from lmisi.centralised.starts import lqg_controller, regulator
from lmisi.centralised.transforms import (
    allow_for_feedthrough,
    cancelling_gain,
    dual,
    in_continuous_time,
    shifted,
    unshifted,
    with_feedback,
    without_feedthrough,
)
from lmisi.linalg.scaling import column_norms, norm_or_one
from lmisi.linalg.system import System
from lmisi.systems.plant import Plant, derive, whole

# A pole this much slower than the fastest stands for an integrator, and sets no time scale.
_INTEGRATOR = 1e-4
# The sizes of the regularisation, in turn. The square of the last is lost in rounding.
_WEIGHTS = (0.0, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


class Optimum(NamedTuple):
    """Controllers that are optimal, or nearly, for the plant regularised by `weight`.

    The one of the lowest order comes first. `level` is the least H∞ norm, and 0 for other costs.
    `above` returns the controller for a level that is higher by a given share, if there is one.
    """

    controllers: list[System]
    weight: float
    level: float = 0.0
    above: Callable[[float], System | None] = lambda share: None


def optima(
    plant: Plant, norm: str | None, rate: float, floor: float, budget: Budget
) -> Iterator[Optimum]:
    """Yield the exact optimum if there is one, and then those of less and less regularised plants.

    Every pole of the loops decays faster than `rate`. `floor` is a lower bound on the norm, or 0.
    """
    rate /= plant.dt or 1
    P = without_feedthrough(shifted(plant, rate))
    # In continuous time the H2 norm is finite only under a K(∞) that cancels D11.
    direct = cancelling_gain(P) * (norm == "h2" and not P.discrete)
    P = with_feedback(P, direct)

    def for_plant(K: System | None) -> System | None:
        with suppress(np.linalg.LinAlgError):
            K = K and unshifted(replace(K, D=K.D + direct), rate)
            return K and allow_for_feedthrough(K, plant.D22)
        return None

    def of_hinf(found: HinfSolution, weight: float) -> Optimum:
        controllers = [K for K in map(for_plant, (found.limit, found.K)) if K]
        return Optimum(controllers, weight, found.level, lambda by: for_plant(found.above(by)))

    for weight in _WEIGHTS:
        if not time_to_solve(P.n, budget, solves=4):
            return
        optimum = Optimum([], weight)
        with suppress(np.linalg.LinAlgError):
            changed = regularised(P, weight)
            if weight and changed.D11.shape == P.D11.shape:
                return
            if norm == "hinf" and (solution := hinf_controller(changed, budget, floor)):
                optimum = of_hinf(solution, weight)
            elif norm != "hinf" and (K := for_plant(_h2_controller(changed))):
                optimum = Optimum([K], weight)
        yield optimum


def _h2_controller(P: Plant) -> System | None:
    if not P.is_state_feedback:
        return lqg_controller(P, extra=0)
    control = regulator(P, extra=0)
    return None if control is None else System.gain(control.gain, P.dt)


def regularised(plant: Plant, weight: float) -> Plant:
    """Add what the Riccati equations lack to z and w, at the relative size `weight`."""
    if not weight:
        return plant
    point = _typical_point(plant)
    plant = _with_weights(plant, weight, point)
    return plant if plant.is_state_feedback else dual(_with_weights(dual(plant), weight, point))


def _with_weights(P: Plant, weight: float, point: complex) -> Plant:
    """Weigh u if z hardly does so at high frequencies, and y if z misses a boundary mode.

    For the transposed plant these are noise on the sensors, and noise on the inputs.
    """
    gains = np.abs(whole(P).at(point))
    u, y = column_norms(gains[: P.nz, P.nw :]), column_norms(gains[P.nz :, : P.nw].T)
    direct = in_continuous_time(P).D12 / u
    if np.linalg.matrix_rank(direct, tol=weight) < P.m:
        P = _with_outputs(P, np.zeros((P.m, P.n)), weight * np.diag(u))
    if regulator(P, extra=0) is None:
        sizes = weight * norm_or_one(gains[: -P.p, : P.nw]) / y
        P = _with_outputs(P, sizes[:, None] * P.C2, np.zeros((P.p, P.m)))
    return P


def _with_outputs(P: Plant, C: Array, D: Array) -> Plant:
    D11 = np.pad(P.D11, ((0, len(C)), (0, 0)))
    return derive(P, C1=np.vstack([P.C1, C]), D11=D11, D12=np.vstack([P.D12, D]))


def _typical_point(plant: Plant) -> complex:
    """Return a point as far out as the plant's median pole, at an angle where poles are rare."""
    speeds = np.abs(np.linalg.eigvals(plant.A) - plant.discrete)
    speeds = speeds[speeds > _INTEGRATOR * speeds.max()]
    return plant.discrete + (np.exp(np.median(np.log(speeds))) if len(speeds) else 1) * np.exp(1.1j)
