"""Minimal realisations: the removal of states that only repeat others.

A is kept block triangular, so that the poles stay exactly where they are, however slow. A state
is then uncontrollable when its response to the inputs is a constant combination of those of the
states before it. That is a least-squares fit at points on every time scale, weighted by what the
misfit would do to the transfer matrix. Unobservable states are found in the transpose.
"""

from dataclasses import dataclass, replace
from graphlib import TopologicalSorter

import numpy as np
import scipy.linalg as la
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System

# The relative change of the response that the removal of one state may cause. Exact repeats go
# first, so that they are not blurred by the removal of nearly exact ones.
TOLERANCES = (1e-13, 1e-11, 1e-9)
# An entry that is below this share of its row and of its column is held to that share only.
_SMALL_ENTRY = 1e-3
# Beside a pole errors in the data are magnified, and the tolerance is this much wider.
_BESIDE_POLE = 100


@dataclass(frozen=True, eq=False)
class Samples:
    """Points at which a transfer matrix must be kept, and its size and uncertainty at each."""

    points: Array
    sizes: Array
    noise: Array | float = 0.0

    @classmethod
    def of(cls, system: System) -> "Samples":
        """Sample a block triangular system along the boundary of stability and beside its poles."""
        origin, blocks = float(system.discrete), _blocks(system.A)
        poles = np.concatenate([la.eigvals(system.A[block, block]) for block in blocks])
        # A shift register, with its poles at z = 0, is told apart well enough on the circle.
        poles = poles[(poles.imag >= 0) & (np.abs(poles) >= 0.3 * origin)]
        offsets = np.unique(poles - origin)
        fastest = max(np.abs(offsets).max(initial=0), origin) or 1.0
        offsets = offsets[np.abs(offsets) > 1e-12 * fastest]
        slowest, count = np.abs(offsets).min(initial=fastest), system.order + 20
        sweep = (0.03 + 1j) * np.geomspace(slowest / 29, 3.1 if origin else 31 * fastest, count)
        if origin:
            sweep = np.exp(np.append(sweep, 0.003 + 1j * np.linspace(0.1, 3.1, system.order)))
        points = np.append(sweep, origin + offsets * (0.987 + 0.023j))
        size = np.abs(system.C @ _states(system, points) + system.D)
        floor = np.minimum(size.max(axis=1, keepdims=True), size.max(axis=2, keepdims=True))
        size = np.maximum(size, _SMALL_ENTRY * floor)
        size[len(sweep) :] *= _BESIDE_POLE
        return cls(points, size)


def minimal(system: System, boundary_only: bool = False) -> System:
    """Remove the states that no input moves or no output sees, or only such integrators."""
    if not system.order:
        return system
    start = triangular(balanced(system))
    result = reduced(start, Samples.of(start), TOLERANCES, boundary_only)
    return result if result.order < system.order else system


def reduced(
    system: System, samples: Samples, tolerances: tuple[float, ...], boundary_only: bool = False
) -> System:
    """Remove states from a block lower triangular system, within each tolerance in turn."""
    for tolerance in tolerances:
        slack = tolerance * samples.sizes + samples.noise * (tolerance / tolerances[-1]) ** 0.25
        for _ in range(2):
            system = _flipped(_controllable(system, samples.points, slack, boundary_only))
            slack = slack.swapaxes(1, 2)
    return system


def triangular(system: System) -> System:
    """Return the system with a lower triangular A, but for a 2×2 block for each complex pair."""
    count, labels = connected_components(csr_array(system.A != 0), connection="strong")
    sources: dict[int, set[int]] = {label: set() for label in range(count)}
    for row, column in labels[np.argwhere(system.A)].tolist():
        sources[row] |= {column} - {row}
    parts = [np.flatnonzero(labels == label) for label in TopologicalSorter(sources).static_order()]
    forms = [la.schur(system.A[np.ix_(part, part)].T) for part in parts]
    basis = np.eye(system.order)[:, np.concatenate(parts)] @ la.block_diag(*(U for _, U in forms))
    A = basis.T @ system.A @ basis
    inside = la.block_diag(*(np.ones(T.shape) for T, _ in forms)) > 0
    A[inside] = la.block_diag(*(T.T for T, _ in forms))[inside]
    return replace(system, A=A, B=basis.T @ system.B, C=system.C @ basis)


def _flipped(system: System) -> System:
    """Return the transpose, with the states in reverse so that A is lower triangular again."""
    A, B, C = system.A.T[::-1, ::-1], system.C.T[::-1], system.B.T[:, ::-1]
    return System(A, B, C, system.D.T, system.dt)


def _blocks(A: Array) -> list[slice]:
    starts = [k for k in range(len(A)) if k == 0 or not A[k - 1, k]]
    return [slice(start, stop) for start, stop in zip(starts, [*starts[1:], len(A)], strict=False)]


def _states(system: System, points: Array) -> Array:
    """Return (sI − A)⁻¹B at each point, by substitution, which keeps small entries accurate."""
    X = np.zeros((system.order, len(points), system.B.shape[1]), complex)
    for block in _blocks(system.A):
        sources = np.flatnonzero(system.A[block, : block.start].any(axis=0))
        drive = np.tensordot(system.A[block, sources], X[sources], 1) + system.B[block, None]
        pencil = points[:, None, None] * np.eye(len(drive)) - system.A[block, block]
        X[block] = np.linalg.solve(pencil, drive.swapaxes(0, 1)).swapaxes(0, 1)
    return X.swapaxes(0, 1)


def _controllable(system: System, points: Array, slack: Array, boundary_only: bool) -> System:
    """Replace each block of states that repeats earlier ones by their combination."""
    A, C, origin = system.A.copy(), system.C.copy(), float(system.discrete)
    X, kept = _states(system, points), np.ones(system.order, bool)
    seen = _states(_flipped(system), points)[:, ::-1]
    for block in _blocks(A):
        own, later = A[block, block], slice(block.stop, None)
        if boundary_only and np.abs(la.eigvals(own) - origin).max() > 1e-9 * np.abs(A).max():
            continue
        earlier = np.flatnonzero(kept[: block.start])
        if len(earlier) < kept[: block.start].size:
            # The states follow the changes that earlier removals have made.
            drive = A[block, earlier] @ X[:, earlier] + system.B[block]
            X[:, block] = np.linalg.solve(points[:, None, None] * np.eye(len(own)) - own, drive)
        effect = np.abs(C[:, block].T + A[later, block].T @ seen[:, later])
        weights = (effect[..., None] / np.maximum(slack, 1e-290)[:, None]).max(axis=2)
        fits = []
        for k in range(len(own)):
            if (fit := _fit(X[:, earlier], X[:, block.start + k], weights[:, k])) is None:
                break
            fits.append(fit)
        else:
            A[later, earlier] += A[later, block] @ np.array(fits)
            C[:, earlier] += C[:, block] @ np.array(fits)
            kept[block] = False
    return replace(system, A=A[np.ix_(kept, kept)], B=system.B[kept], C=C[:, kept])


def _fit(X: Array, target: Array, weights: Array) -> Array | None:
    """Return a sparse real t with weights·|X·t − target| ≤ 1 at every point and input, or None."""
    # No fit can be asked to beat rounding.
    weights = np.minimum(weights, 1e14 / (np.abs(target).max(axis=1, keepdims=True) + 1e-100))
    M = (X * weights[:, None]).swapaxes(1, 2).reshape(target.size, X.shape[1])
    b = (target * weights).ravel()
    M, b = np.concatenate([M.real, M.imag]), np.concatenate([b.real, b.imag])
    sizes = np.abs(M).max(axis=0, initial=0)
    chosen, best = (sizes > 0) & (np.abs(b).max() > 1), None
    for _ in range(3):
        t = np.zeros(len(sizes))
        if chosen.any():
            unit = M[:, chosen] / sizes[chosen]
            t[chosen] = la.lstsq(unit, b, cond=1e-15, lapack_driver="gelsy")[0] / sizes[chosen]
        if (np.abs(M @ t - b) + 1e-16 * np.abs(M) @ np.abs(t)).max() > 1:
            break
        # Terms that are only rounding would blur the zeros of the result.
        best, chosen = t, np.abs(t) * sizes > 10
    return best
