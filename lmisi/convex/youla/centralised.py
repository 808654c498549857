"""The centralised LQG controller. Its poles seed the basis, and its gains factor the plant."""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.convex.youla.modes import decay_rates
from lmisi.errors import Infeasible
from lmisi.linalg.system import System
from lmisi.systems.plant import Plant

# Extra weights on (u, y), tried in turn, for a cost that leaves the Riccati equation singular.
_EXTRA_WEIGHTS = ((0.0, 0.0), (0.0, 0.003), (0.03, 0.0), (0.03, 0.003), (1.0, 1.0))
_SINGULAR = 1e-12


@dataclass(frozen=True, eq=False)
class Regulator:
    """u = gain·x, from the Riccati solution X; `weight` is the price of leaving that law.

    It is `regular` if the cost needed no extra weight on u, and `exact` if it needed none at all.
    """

    gain: Array
    X: Array
    weight: Array
    poles: Array
    regular: bool
    exact: bool


def regulators(plant: Plant, extra: float = 1.0) -> tuple[Regulator, Regulator]:
    """Return the state feedback, and the estimator as that of the transposed plant.

    `extra` scales the weights that are added to a singular cost.
    """
    P = plant
    control = _regulator(System(P.A, P.B2, P.C1, P.D12, P.dt), P.C2, extra)
    return control, _regulator(System(P.A, P.B1, P.C2, P.D21, P.dt).transposed(), P.B2.T, extra)


def hastened(plant: Plant, rate: float) -> Plant:
    """Return the plant that is stable where this one decays at `rate`."""
    if not plant.discrete:
        return plant.replace(A=plant.A + rate * np.eye(plant.n))
    if rate > 30:
        raise Infeasible("the decay rate asks for poles that rounding cannot tell from z = 0")
    grow = np.exp(rate)
    return plant.replace(A=grow * plant.A, B1=grow * plant.B1, B2=grow * plant.B2)


def spectral_zeros(cost: System) -> Array:
    """Return the optimal closed-loop poles for the cost ‖Cx + Du‖, and their mirror images.

    Unlike a Riccati solution they exist even if these inputs cannot stabilise the plant.
    """
    A, B, C, D = cost.A, cost.B, cost.C, cost.D
    (n, m), one = B.shape, np.eye(len(A))
    weight = D.T @ D + _EXTRA_WEIGHTS[2][0] ** 2 * _is_singular(D.T @ D) * np.eye(m)
    states = np.vstack([A, -C.T @ C, D.T @ C])
    inputs = np.vstack([B, -C.T @ D, weight])
    costates, steps = np.vstack([0 * A, -A.T, B.T]), np.vstack([0 * A, one, 0 * B.T])
    if cost.discrete:
        costates, steps = steps, -costates
    mass = np.hstack([np.eye(2 * n + m, n), steps, 0 * inputs])
    zeros = la.eigvals(np.hstack([states, costates, inputs]), mass).astype(complex)
    return zeros[np.isfinite(zeros)]


def lqg_controller(plant: Plant, control: Regulator, estimator: Regulator) -> System:
    """Return the H2-optimal controller; in discrete time, with the current estimator."""
    P, F, L = plant, control.gain, estimator.gain.T
    direct = np.zeros((P.m, P.p))
    if P.discrete:
        X, Y = control.X, estimator.X
        preview = -np.linalg.solve(control.weight, P.B2.T @ X @ P.B1 + P.D12.T @ P.D11)
        direct = np.linalg.solve(estimator.weight, (F @ Y @ P.C2.T + preview @ P.D21.T).T).T
    B, C = P.B2 @ direct - L, F - direct @ P.C2
    return allow_for_feedthrough(System(P.A + P.B2 @ F - B @ P.C2, B, C, direct, P.dt), P.D22)


def allow_for_feedthrough(K: System, D22: Array) -> System:
    """Return K(I + D22·K)⁻¹, which gives the closed loop that K gives without D22."""
    if not D22.any():
        return K
    inverse = np.linalg.inv(np.eye(len(K.D)) + K.D @ D22)
    C, D = inverse @ K.C, inverse @ K.D
    return System(K.A - K.B @ D22 @ C, K.B - K.B @ D22 @ D, C, D, K.dt)


def _regulator(cost: System, measured: Array, extra: float) -> Regulator:
    (n, m), p = cost.B.shape, len(measured)
    unit = np.linalg.norm(cost.C) / (np.linalg.norm(measured) or 1.0) or 1.0
    for on_u, on_y in _EXTRA_WEIGHTS:
        C = np.vstack([cost.C, np.zeros((m, n)), extra * on_y * unit * measured])
        D = np.vstack([cost.D, extra * on_u * np.eye(m), np.zeros((p, m))])
        if found := _riccati(System(cost.A, cost.B, C, D, cost.dt)):
            return Regulator(*found, regular=not on_u, exact=not (on_u or on_y))
    raise Infeasible(
        "no stabilising controller was found even without a pattern: the plant has a mode "
        "that u can hardly move, or y hardly see"
    )


def _riccati(cost: System) -> tuple[Array, Array, Array, Array] | None:
    A, B, C, D = cost.A, cost.B, cost.C, cost.D
    weight, cross = D.T @ D, C.T @ D
    if not cost.discrete and _is_singular(weight):
        return None
    solve = la.solve_discrete_are if cost.discrete else la.solve_continuous_are
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            X = solve(A, B, C.T @ C, weight, s=cross)
    except (np.linalg.LinAlgError, ValueError):
        return None
    if cost.discrete:
        weight = weight + B.T @ X @ B
    if not np.isfinite(X).all() or _is_singular(weight):
        return None
    gain = -np.linalg.solve(weight, (B.T @ X @ A if cost.discrete else B.T @ X) + cross.T)
    poles = la.eigvals(A + B @ gain).astype(complex)
    return (gain, X, weight, poles) if _is_stabilised(cost, poles) else None


def _is_stabilised(cost: System, poles: Array) -> bool:
    """Tell a slow stable mode from a boundary one that the cost does not see.

    Rounding moves the latter by its square root; the former is a pole of the plant as well.
    """
    rates, own = decay_rates(poles, cost.discrete), la.eigvals(cost.A)
    speed = np.abs(poles - cost.discrete).max()
    own = own[decay_rates(own, cost.discrete) > 1e-14 * speed]
    inherited = np.abs(poles[:, None] - own).min(axis=1, initial=np.inf) < rates / 2
    return bool(np.all((rates > 3e-8 * speed) | inherited))


def _is_singular(weight: Array) -> bool:
    values = np.linalg.eigvalsh(weight)
    return bool(values[0] <= _SINGULAR * values[-1])
