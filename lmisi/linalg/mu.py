"""The upper bound on the structured singular value of matrices, for full complex blocks.

The bound is the least largest singular value of D·M·D⁻¹, where D has one positive number for each
block (Packard and Doyle, 1993). It is convex in log D, and so is the smooth norm that stands in
for it here: the 2p-norm of the singular values. Newton's method minimises that while p rises.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array

# The last power p, which leaves an error of a few parts in a million, and the factor between two.
EXACT, _GROWTH = 2.0**17, 8
# The best D of a triangular matrix is infinite. This weight on D + D⁻¹ keeps it below about 1e6.
_PENALTY = 1e-8
# Newton's method ends where less than this share is left to gain.
_TOLERANCE = 1e-8
# A singular value with this share of the smooth norm is the norm, to the accuracy of EXACT.
_ALONE = 1 - 1e-6
# Caps on the Newton steps and on the cuts of each, which only end an iteration that has stalled.
_MOST_STEPS, _MOST_CUTS = 80, 12
# The numbers in the Hessians of one batch, which bound its memory.
_BATCH_ENTRIES = 2_000_000


class BlockStructure(NamedTuple):
    """For each row of M, and for each column, the number of its block."""

    rows: Array
    columns: Array

    @classmethod
    def of(cls, sizes: Sequence[tuple[int, int]]) -> "BlockStructure":
        """Return the blocks that have these numbers of columns and of rows."""
        columns, rows = (np.repeat(np.arange(len(sizes)), each) for each in np.transpose(sizes))
        return cls(rows, columns)

    @property
    def number(self) -> int:
        return int(self.rows[-1]) + 1

    def scaled(self, matrices: Array, logs: Array) -> Array:
        """Return D·M·D⁻¹ for each matrix, given log D."""
        return matrices * np.exp(logs[..., self.rows, None] - logs[..., None, self.columns])

    def singular_values(self, matrices: Array, logs: Array) -> Array:
        return np.linalg.svd(self.scaled(matrices, logs), compute_uv=False)


def smooth_maximum(values: Array, power: Array | float) -> tuple[Array, Array]:
    """Return the 2p-norm of each row of falling values, and each value's share of its power."""
    values, power = np.maximum(values, 1e-150), np.reshape(power, (-1, 1))
    shares = (values / values[:, :1]) ** (2 * power)
    total = shares.sum(axis=1, keepdims=True)
    return (values[:, :1] * total ** (0.5 / power))[:, 0], shares / total


def best_scalings(
    matrices: Array,
    blocks: BlockStructure,
    start: Array,
    powers: tuple[float, float] = (4, EXACT),
    share: float = 0.0,
    enough: float = 0.0,
) -> tuple[Array, Array]:
    """Return the best log D for each matrix, and the singular values under it.

    `powers` are the first and the last p. A matrix is left as it is while its bound lies below
    `enough`, or below a `share` of the highest.
    """
    logs, values = start.copy(), blocks.singular_values(matrices, start)
    power = np.full(len(logs), float(powers[0]))
    unsettled = np.full(len(logs), blocks.number > 1)
    most = max(1, _BATCH_ENTRIES // max(matrices.shape[1:]) ** 3)
    for _ in range(_MOST_STEPS):
        floor = max(enough, share * values[:, 0].max())
        active = np.flatnonzero(unsettled & (values[:, 0] > floor))
        if not active.size:
            break
        for k in np.array_split(active, -(-len(active) // most)):
            logs[k], values[k], left = _step(matrices[k], blocks, logs[k], power[k])
            # Where the largest singular value stands alone, a higher power changes nothing.
            alone = smooth_maximum(values[k], power[k])[1][:, 0] > _ALONE
            unsettled[k] = ((power[k] < powers[1]) & ~alone) | (left > _TOLERANCE)
            growth = np.where(left * power[k] < 0.03, _GROWTH, 1)
            power[k] = np.minimum(power[k] * growth, powers[1])
    return logs, values


def _step(
    M: Array, blocks: BlockStructure, logs: Array, power: Array
) -> tuple[Array, Array, Array]:
    """Take one damped Newton step. Return log D, the singular values, and the gain that is left."""

    def merit(values: Array, logs: Array, power: Array) -> Array:
        penalty = _PENALTY * np.cosh(logs).sum(axis=1)
        return np.asarray(np.log(smooth_maximum(values, power)[0]) + penalty)

    values, gradient, hessian = _derivatives(blocks.scaled(M, logs), blocks, power)
    gradient += _PENALTY * np.sinh(logs)
    # Damping by the gradient's size bounds the step, and keeps the convergence quadratic.
    damping = (
        _PENALTY * np.cosh(logs) + 1e-7 + 0.2 * np.linalg.norm(gradient, axis=1, keepdims=True)
    )
    hessian += damping[:, :, None] * np.eye(blocks.number)
    step = -np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0]
    step -= step.mean(axis=1, keepdims=True)  # A common factor of D has no effect.
    decrease, before = -np.sum(gradient * step, axis=1), merit(values, logs, power)
    logs, left = logs.copy(), np.zeros(len(M))
    k = np.flatnonzero(decrease > 1e-3 * _TOLERANCE)
    for cut in range(_MOST_CUTS):
        if not k.size:
            break
        trial = logs[k] + 0.3**cut * step[k]
        found = blocks.singular_values(M[k], trial)
        good = merit(found, trial, power[k]) <= before[k] - 0.1 * 0.3**cut * decrease[k]
        moved, k = k[good], k[~good]
        # A whole step with a small predicted decrease is in the range of quadratic convergence.
        rate = 1 if cut else np.minimum(power[moved] * decrease[moved], 1)
        logs[moved], values[moved], left[moved] = trial[good], found[good], rate * decrease[moved]
    return logs, values, left


def _derivatives(M: Array, blocks: BlockStructure, power: Array) -> tuple[Array, Array, Array]:
    """Return the singular values, and the gradient and Hessian in log D of their log 2p-norm.

    The Hessian follows from the Daleckii-Krein formula for the derivative of (MᴴM)ᵖ. Of its terms,
    one for each pair of singular values, those count in which either is near the largest.
    """
    U, values, Vh = np.linalg.svd(M)
    size, count = max(M.shape[1:]), values.shape[1]
    s, shares = np.zeros((2, len(M), size))
    s[:, :count], shares[:, :count] = values, smooth_maximum(values, power)[1]
    s /= np.maximum(values[:, :1], 1e-150)
    near = int(np.count_nonzero(shares.max(axis=0) > 1e-10))
    P, Q = np.zeros((2, len(M), blocks.number, near, size), dtype=complex)
    for out, V, owners in ((P, U, blocks.rows), (Q, Vh.conj().swapaxes(1, 2), blocks.columns)):
        products = V[:, :, :near, None].conj() * V[:, :, None, :]
        firsts = np.searchsorted(owners, np.arange(blocks.number))
        out[..., : len(owners)] = np.add.reduceat(products, firsts, axis=1)
    gradient = np.einsum("naii,ni->na", (P - Q)[..., :near].real, shares[:, :near])
    high, low = s[:, :near, None], s[:, None, :]
    gaps, p = high**2 - low**2, power[:, None, None]
    tied = np.abs(gaps) * p <= 1e-4 * high**2
    rises = np.where(tied, p * shares[:, :near, None], shares[:, :near, None] - shares[:, None, :])
    slopes = np.abs(rises / np.where(tied, np.maximum(high**2, 1e-150), gaps))
    slopes[:, :, :near] /= 2  # These pairs appear twice.
    roots = np.sqrt(slopes)
    parts = (P - Q) * (roots * (high + low))[:, None], (P + Q) * (roots * (high - low))[:, None]
    factor = np.concatenate(parts, axis=2).reshape(len(M), blocks.number, -1).view(float)
    hessian = factor @ factor.swapaxes(1, 2) - 2 * p * gradient[:, :, None] * gradient[:, None, :]
    return values, gradient, hessian
