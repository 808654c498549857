"""Changes of a plant: its dual, its units, a shift of its poles. Any matrix may be empty."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import Array
from lmisi.linalg.scaling import balancing, column_norms, norm_or_one, pseudo_inverse
from lmisi.linalg.system import System
from lmisi.patterns.graphs import reached
from lmisi.systems.matrices import split
from lmisi.systems.plant import Plant, dense_plant, derive, whole

ALL = slice(None)
# With larger entries in (A + I)⁻¹, the bilinear map of a balanced plant begins to lose digits.
_MODERATE_INVERSE = 30
# A decay by more than e^30 in one step is lost in rounding.
_FASTEST_DECAY = 30


def without_feedthrough(plant: Plant) -> Plant:
    """Return the dense plant without D22, for which a free controller can always make up."""
    return derive(dense_plant(plant), D22=np.zeros(plant.D22.shape))


def allow_for_feedthrough(K: System, D22: Array) -> System:
    """Return K(I + D22·K)⁻¹, which gives the closed loop that K gives without D22."""
    if not D22.any():
        return K
    inverse = np.linalg.inv(np.eye(len(K.D)) + K.D @ D22)
    C, D = inverse @ K.C, inverse @ K.D
    return System(K.A - K.B @ D22 @ C, K.B - K.B @ D22 @ D, C, D, K.dt)


def partitioned(plant: Plant, system: System, nz: int, nw: int) -> Plant:
    """Return the plant whose whole system, from [w; u] to [z; y], is the given one."""
    return derive(plant, **split(system, nz, nw), dt=system.dt)


def dual(plant: Plant) -> Plant:
    """Return the transposed plant, whose control problem is this one's estimation problem."""
    return partitioned(plant, whole(plant).transposed(), plant.nw, plant.nz)


def select(P: Plant, w: Any = ALL, u: Any = ALL, z: Any = ALL, y: Any = ALL) -> Plant:
    """Keep the signals that a mask, a list of indices or a slice picks."""
    P = derive(P, B1=P.B1[:, w], B2=P.B2[:, u], C1=P.C1[z], D11=P.D11[z][:, w], D12=P.D12[z][:, u])
    return derive(P, C2=P.C2[y], D21=P.D21[y][:, w], D22=P.D22[y][:, u])


def with_loop_signals(P: Plant, through: float, direct: float) -> Plant:
    """Put noise on u and y before w, and y and u before z, so that the cost sees every mode.

    `through` weighs the signals that pass through the states, and `direct` the others.
    """
    (n, m), p = P.B2.shape, P.p
    return derive(
        P,
        B1=np.hstack([through * P.B2, np.zeros((n, p)), P.B1]),
        C1=np.vstack([through * P.C2, np.zeros((m, n)), P.C1]),
        D11=np.pad(P.D11, (p + m, 0)),
        D12=np.vstack([np.zeros((p, m)), direct * np.eye(m), P.D12]),
        D21=np.hstack([np.zeros((p, m)), direct * np.eye(p), P.D21]),
    )


def excited(P: Plant) -> Plant:
    """Drop the states to which no path leads from w or u, since they stay at zero."""
    x = reached(P.A, np.count_nonzero(np.hstack([P.B1, P.B2]), axis=1) > 0)
    P = select(P, y=x if P.is_state_feedback else ALL)
    return derive(P, A=P.A[x][:, x], B1=P.B1[x], B2=P.B2[x], C1=P.C1[:, x], C2=P.C2[:, x])


def state_units(P: Plant) -> Array:
    """Return the d for which x = d·x̂ balances the plant, whatever the units of u and y."""
    C2 = P.C2[:0] if P.is_state_feedback else P.C2
    d = balancing(P.A, np.hstack([P.B1, P.B2]), np.vstack([P.C1, C2]))
    A, B1, B2, C1, C2 = P.A * d / d[:, None], P.B1 / d[:, None], P.B2 / d[:, None], P.C1 * d, C2 * d
    size = np.sqrt(norm_or_one(B1) * norm_or_one(C1))
    B = np.hstack([B1 / norm_or_one(B1), B2 / column_norms(B2)])
    C = np.vstack([C1 / norm_or_one(C1), C2 / column_norms(C2.T)[:, None]])
    size = np.linalg.norm(A - np.diag(np.diag(A))) / np.sqrt(max(P.n, 1)) or size
    return d * balancing(A, size * B, size * C)


def in_units(P: Plant, d: Array) -> Plant:
    """Return the plant on the state x̂ = x/d. Under state feedback y becomes x̂ too."""
    C2 = P.C2 if P.is_state_feedback else P.C2 * d
    A, B1, B2 = (M / d[:, None] for M in (P.A * d, P.B1, P.B2))
    return derive(P, A=A, B1=B1, B2=B2, C1=P.C1 * d, C2=C2)


def balanced_plant(plant: Plant) -> Plant:
    return in_units(plant, state_units(plant))


def shifted(plant: Plant, rate: float) -> Plant:
    """Return the plant that is stable where this one decays at `rate`, per unit of time.

    It may be sparse. A negative rate moves the poles towards stability.
    """
    if plant.discrete:
        growth = np.exp(min(rate * plant.dt, _FASTEST_DECAY))
        return derive(plant, A=growth * plant.A, B1=growth * plant.B1, B2=growth * plant.B2)
    one = sp.eye_array(plant.n, format="csr") if sp.issparse(plant.A) else np.eye(plant.n)
    return derive(plant, A=plant.A + rate * (one if plant.E is None else plant.E))


def unshifted(K: System, rate: float) -> System:
    """Return the controller that does for a plant what K does for its `shifted` copy."""
    if K.discrete:
        decay = np.exp(-min(rate * K.dt, _FASTEST_DECAY))
        return replace(K, A=decay * K.A, B=decay * K.B)
    return replace(K, A=K.A - rate * np.eye(K.order))


def with_feedback(P: Plant, K: Array) -> Plant:
    """Close u = Ky + v around a plant without D22, and return the plant that v sees."""
    BK, DK = P.B2 @ K, P.D12 @ K
    P = derive(P, A=P.A + BK @ P.C2, B1=P.B1 + BK @ P.D21)
    return derive(P, C1=P.C1 + DK @ P.C2, D11=P.D11 + DK @ P.D21)


def cancelling_gain(P: Plant) -> Array:
    """Return the K that makes the loop's feedthrough D11 + D12·K·D21 least."""
    return -pseudo_inverse(P.D12) @ P.D11 @ pseudo_inverse(P.D21.T).T


def in_continuous_time(plant: Plant) -> Plant:
    """Apply s = (z − 1)/(z + 1), which keeps H∞ norms and Riccati solutions."""
    if not plant.discrete:
        return plant
    P, sign, _ = away_from_minus_one(plant)
    return partitioned(P, whole(P).reflected(sign).bilinear(), P.nz, P.nw)


def away_from_minus_one(plant: Plant) -> tuple[Plant, int, Array]:
    """Return a plant for which (±A + I)⁻¹ is moderate, that sign, and the feedback it took."""
    gain = np.random.default_rng(0).normal(size=(plant.m, plant.p))
    gain /= np.outer(column_norms(plant.B2), column_norms(plant.C2.T)) * np.sqrt(gain.size + 1)
    options = []
    for K, sign in ((0 * gain, 1), (0 * gain, -1), (gain, 1), (gain, -1)):
        P = with_feedback(plant, K)
        try:
            size = np.abs(np.linalg.inv(sign * P.A + np.eye(P.n))).max(initial=0)
        except np.linalg.LinAlgError:
            continue
        options.append((size, (P, sign, K)))
        if size < _MODERATE_INVERSE:
            break
    if not options:
        raise np.linalg.LinAlgError("poles at both 1 and −1 that no feedback moves")
    return min(options, key=lambda option: option[0])[1]
