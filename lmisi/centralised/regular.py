"""The normal form of a continuous-time control problem, singular or not.

An input that z does not weigh can move some states at once and for free. Those states then count
as inputs themselves, and the step repeats until every input is weighed.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.linalg.scaling import column_norms, norm_or_one
from lmisi.systems.plant import Plant

# Calling a small weight zero, or noise a small effect, can only lower the optimum.
NO_WEIGHT = 1e-10
NO_EFFECT = 1e-13
# Rounding scatters a triple zero on the boundary about this far.
BOUNDARY = 1e-4


@dataclass(frozen=True, eq=False)
class Regular:
    """ẋ = Ax + B1·w + B2·u, with |z|² = |u|² + |Cx + Dw|², where x = basisᵀ·(the plant's state).

    `A_terms` and `C_terms` are the sizes of what was summed into each entry of A and C.
    """

    A: Array
    B1: Array
    B2: Array
    C: Array
    D: Array
    basis: Array
    A_terms: Array
    C_terms: Array


def regular_form(plant: Plant) -> Regular:
    """Return the problem with the same infimum under full information, and no cross term."""
    speed, size = norm_or_one(plant.A), norm_or_one(plant.C1)
    A, C = plant.A / speed, plant.C1 / size
    B, D = plant.B2 / speed, plant.D12 / size
    lengths = column_norms(np.vstack([B, D]))
    B, D, basis = B / lengths, D / lengths, np.eye(plant.n)
    while True:
        outputs, weights, inputs = np.linalg.svd(D)
        rank = int(np.sum(weights > NO_WEIGHT))
        weighed, free = inputs[:rank].T, inputs[rank:].T
        states, effects, _ = np.linalg.svd(B @ free)
        count = int(np.sum(effects > NO_EFFECT))
        if not count:
            break
        fast, slow = states[:, :count], states[:, count:]
        B, D = slow.T @ np.hstack([B @ weighed, A @ fast]), np.hstack([D @ weighed, C @ fast])
        A, C, basis = slow.T @ A @ slow, C @ slow, basis @ slow
    A, C, B = speed * A, size * C, B @ weighed / weights[:rank] * (speed / size)
    cancelled, rest = outputs[:, :rank].T, outputs[:, rank:].T
    A_terms = np.abs(basis.T) @ np.abs(plant.A) @ np.abs(basis)
    C_terms = np.abs(plant.C1) @ np.abs(basis)
    A_terms += np.abs(B) @ (np.abs(cancelled) @ C_terms)
    A, B1 = A - B @ (cancelled @ C), basis.T @ plant.B1 - B @ (cancelled @ plant.D11)
    return Regular(A, B1, B, rest @ C, rest @ plant.D11, basis, A_terms, np.abs(rest) @ C_terms)


def without_boundary_zeros(form: Regular) -> Regular | None:
    """Drop the modes that Cx never shows, unless they are clearly unstable. None if there are none.

    Such modes can be brought to rest at next to no cost, but on the boundary they leave the
    Riccati equation without a stabilising solution.
    """
    speed = norm_or_one(form.A_terms)
    hidden, test = np.eye(len(form.A)), form.C / norm_or_one(form.C_terms)
    while hidden.size:
        _, strengths, directions = np.linalg.svd(test)
        shown = int(np.sum(strengths > NO_EFFECT))
        if not shown:
            break
        seen, hidden = np.hsplit(hidden @ directions.T, [shown])
        test = seen.T @ form.A @ hidden / speed
    if not hidden.size:
        return None
    _, modes, count = la.schur(hidden.T @ form.A @ hidden, sort=lambda re, _: re < BOUNDARY * speed)
    if not count:
        return None
    V = la.qr(hidden @ modes[:, :count])[0][:, count:]
    terms = np.abs(V.T) @ form.A_terms @ np.abs(V), form.C_terms @ np.abs(V)
    A, B1, B2 = (V.T @ M for M in (form.A @ V, form.B1, form.B2))
    return Regular(A, B1, B2, form.C @ V, form.D, form.basis @ V, *terms)
