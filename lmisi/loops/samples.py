"""The frequencies at which tuning looks at a gain, and the singular values there.

These serve any loop that gives its response. By default they are the true local peaks, which take
a search. With many signals a search costs as much as ten evaluations, so under a finite
`loop.power` they are fixed samples instead: a coarse grid, and the peaks of the last searches.
"""

import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.frequency.axis import boundary
from lmisi.frequency.peaks import Curve, largest_gains, local_peaks
from lmisi.linalg.response import adjoint
from lmisi.systems.limit import Band, Limit

if TYPE_CHECKING:
    from lmisi.loops.differentiable import DifferentiableLoop

Measured = tuple[Array, Callable[[Array], Array]]

# The key of the samples in a loop's memory.
SAMPLES = "samples"
# From this many singular values on, a gain is sampled. With fewer, a search costs little.
# The networks of 10 and 11 states end up to 1.6% lower for it, in half the time.
MANY = 10
# The samples are every third point of the grid, and every sixth where the gain lies below the
# first of these fractions of its top. Below the second there are none.
_STRIDE, _HIGH, _LOW = 3, 0.7, 0.05
# Gains that differ by less than this fraction of the top have settled, as towards 0 and ∞.
_SETTLED = 1e-3
# This many peaks are remembered. Those within this fraction of the grid's step count as one.
_KEPT, _SAME = 12, 0.05
# A soft maximum of this power is the maximum to six digits. Below the second, single precision
# resolves it.
_EXACT_POWER, _SINGLE_POWER = 2**24, 1e5


class _Samples(NamedTuple):
    """All the samples, and those of them that have been peaks, the latest first."""

    frequencies: Array
    peaks: Array


def frequencies(
    loop: "DifferentiableLoop", key: Hashable, gains: Curve, limit: Limit, band: Band | None
) -> Array:
    """Return the frequencies at which to measure a curve. `key` names it in the loop's memory."""
    if loop.only_on_grid:
        return grid_peaks(gains, loop.grid(limit, band))
    if min(loop.shape) < MANY:
        return local_peaks(gains, loop.grid(limit, band))
    memory, key = loop.memory.setdefault(SAMPLES, {}), (loop.channel, key)
    if key in memory and loop.power < math.inf:
        return np.asarray(memory[key].frequencies)
    values = gains(grid := loop.grid(limit, band))
    found = local_peaks(gains, grid, steps=0, values=values)
    peaks = np.append(found, memory[key].peaks if key in memory else [])
    places = np.round(np.interp(peaks, grid, np.arange(len(grid))) / _SAME)
    distinct = np.sort(np.unique(places, return_index=True)[1])
    peaks = peaks[distinct]
    peaks = peaks[(peaks > grid[1]) & (peaks < grid[-2])][:_KEPT]
    memory[key] = _Samples(np.union1d(grid[_coarse(values / values.max())], peaks), peaks)
    return found


def grid_peaks(gains: Curve, grid: Array) -> Array:
    """Return the local peaks of a curve that is interpolated between the points of a grid.

    Noise puts corners at those points, so the highest of them count too, with their neighbours.
    """
    values = np.pad(gains(grid), 1)
    between = local_peaks(gains, grid, steps=0, values=values[1:-1]).clip(grid[0], grid[-1])
    tops = np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
    tops = tops[np.argsort(-values[tops + 1])[:_KEPT]]
    return np.union1d(grid[(tops[:, None] + [-1, 0, 1]).clip(0, len(grid) - 1)], between)


def _coarse(gains: Array) -> Array:
    """Return which points of a grid to keep, given the gains there over the highest."""
    kept = np.arange(len(gains)) % np.where(gains > _HIGH, _STRIDE, 2 * _STRIDE) == 0
    kept &= (gains > _LOW) & np.logical_or.accumulate(np.abs(gains - gains[0]) > _SETTLED)
    kept &= np.logical_or.accumulate(np.abs(gains - gains[-1])[::-1] > _SETTLED)[::-1]
    kept[[0, -1]] = True
    return np.asarray(kept)


def singular_values(loop: "DifferentiableLoop", limit: Limit, band: Band | None) -> Measured:
    """Return a loop's singular values over a limit, and the gradient of their weighted sum."""

    def gains(each: Array) -> Array:
        return np.asarray(largest_gains(loop.response(each)) / limit(each))

    where = frequencies(loop, (limit, band), gains, limit, band)
    M, L, R = loop.at(boundary(where, float(loop.plant.dt))[:, None, None])
    scales = limit(where)
    if min(M.shape[1:]) >= MANY:
        norms, slope = _schatten_norms(M, L, R, loop.power)
        return norms / scales, lambda weights: loop.chain(slope(weights / scales))
    U, values, Vh = np.linalg.svd(M, full_matrices=False)
    left = (adjoint(U) @ L / scales[:, None, None]).reshape(values.size, -1)
    right = (Vh.conj() @ R.swapaxes(1, 2)).reshape(values.size, -1)
    return (values / scales[:, None]).ravel(), lambda w: loop.chain((left.T * w @ right).real)


def _schatten_norms(M: Array, L: Array, R: Array, power: float) -> Measured:
    """Return (Σ σ^q)^(1/q) of each M, for a q near `power`, with the gradient under dM = L·dK·R.

    With G = MᴴM and q = 2p + 2 the sum is the trace of Gᵖ·G, and Gᵖ comes from repeated squaring.
    That is several times quicker than eigenvalues, and so stable that single precision serves.
    """
    if M.shape[1] < M.shape[2]:
        norms, slope = _schatten_norms(M.swapaxes(1, 2), R.swapaxes(1, 2), L.swapaxes(1, 2), power)
        return norms, lambda weights: slope(weights).T
    kind = np.complex64 if power < _SINGLE_POWER else np.complex128
    sizes = np.linalg.norm(M, axis=(1, 2)).clip(1e-150)
    # Entries far below rounding would underflow in the products, which is very slow.
    dust = kind((1 + 1j) * np.finfo(kind).eps ** 2)
    M = (M / sizes[:, None, None]).astype(kind) + dust
    squarings = round(math.log2(min(power, _EXACT_POWER) / 2))
    P = G = adjoint(M) @ M + dust
    logs = np.zeros(len(M))  # Gᵖ is P·exp(logs).
    for _ in range(squarings):
        P = P @ P
        traces = np.trace(P, axis1=1, axis2=2).real.clip(1e-30)
        P.view(traces.dtype)[:] *= 1 / traces[:, None, None]
        P += dust
        logs = 2 * logs + np.log(traces, dtype=float)
    sums = np.array([np.vdot(*pair).real for pair in zip(G, P, strict=True)], float).clip(1e-30)
    norms = sizes * np.exp((logs + np.log(sums)) / (2 ** (squarings + 1) + 2))

    def gradient(weights: Array) -> Array:
        factors, total = weights * norms / (sizes * sums), np.zeros((R.shape[1], L.shape[2]))
        for k in np.flatnonzero(weights):
            total += factors[k] * (R[k] @ (P[k] @ M[k].conj().T @ L[k])).real
        return total.T

    return norms, gradient
