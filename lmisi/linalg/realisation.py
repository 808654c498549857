"""Minimal realisations: the removal of states that only repeat others.

A is kept block triangular, so that the poles stay exactly where they are, however slow. A state
is then uncontrollable when its response to the inputs is a constant combination of those of the
states before it. That is a least-squares fit at points on every time scale, weighted by what the
misfit would do to the transfer matrix. Unobservable states are found in the transpose.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from graphlib import TopologicalSorter

import numpy as np
import scipy.linalg as la
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array
from lmisi.linalg.response import real_rows
from lmisi.linalg.scaling import balanced, column_norms
from lmisi.linalg.stability import paths
from lmisi.linalg.system import System
from lmisi.patterns.graphs import reached

Noise = Callable[[int, int, Array], Array]

# The relative changes of the response that count as exact, and that a reduction may cause.
_EXACT, _TOLERANCE = 1e-13, 2e-9
# States that come this many times nearer to a repeat are removed on trial, and the rest refitted.
_TRIALS = (1e4, 1e2)
# A refit is a dense least-squares problem, which takes too long with more unknowns than this.
_MOST_UNKNOWNS = 400
# An entry that is below this share of its row and of its column is held to that share only.
_SMALL_ENTRY = 1e-3
# Beside a pole errors in the data are magnified, and the tolerance is this much wider.
_BESIDE_POLE = 100


def minimal(system: System, boundary_only: bool = False) -> System:
    """Remove the states that no input moves or no output sees, or only such integrators."""
    if not system.order:
        return system
    result = reduced(triangular(balanced(system)), boundary_only=boundary_only)[0]
    return result if result.order < system.order else system


def connected(system: System) -> System:
    """Keep the states on a path from an input to an output."""
    driven, seen = np.asarray(system.B.any(axis=1)), np.asarray(system.C.any(axis=0))
    return system.on_states(reached(system.A, driven) & reached(system.A.T, seen))


def reduced(
    system: System, noise: Noise | None = None, boundary_only: bool = False
) -> tuple[System, bool]:
    """Remove states from a block lower triangular system. Say also whether more might go.

    `noise` gives the uncertainty of an entry (row, column) of the transfer matrix at any points.
    """
    if len(groups := _independent_groups(system)) == 1:
        return _reduced(system, noise, boundary_only)
    parts, doubt = [], False
    for states in groups:
        part = system.on_states(states)
        rows, columns = np.asarray(part.C.any(axis=1)), np.asarray(part.B.any(axis=0))
        if not (rows.any() and columns.any()):
            return _reduced(system, noise, boundary_only)
        part, own = part.select(rows, columns), np.ix_(rows, columns)
        part, unsure = _reduced(part, noise and partial(_within, noise, own), boundary_only)
        B, C = part.B @ np.eye(len(columns))[columns], np.eye(len(rows))[:, rows] @ part.C
        parts.append((part.A, B, C))
        doubt |= unsure
    As, Bs, Cs = zip(*parts, strict=True)
    return replace(system, A=la.block_diag(*As), B=np.vstack(Bs), C=np.hstack(Cs)), doubt


def _within(noise: Noise, own: tuple[Array, ...], i: int, j: int, points: Array) -> Array:
    return noise(int(own[0].flat[i]), int(own[1].flat[j]), points)


def _independent_groups(system: System) -> list[Array]:
    """Return sets of states that share no path, no pole and no entry of the transfer matrix."""
    A, linked = system.A, system.A != 0
    offsets = np.concatenate([la.eigvals(A[at, at]) for at in _blocks(A)]) - system.discrete
    labels = connected_components(csr_array(linked), directed=False)[1]
    # Rounding blurs the poles of a long chain far more than those of a single section.
    near = (1e-3 if np.bincount(labels).max() <= 2 else 0.1) * np.abs(offsets)
    linked |= np.abs(offsets[:, None] - offsets) <= near + 1e-7 * np.abs(offsets).max()
    members = np.eye(labels.max() + 1)[labels]
    fed, seen = (members @ (members.T @ np.abs(M)) for M in (system.B, system.C.T))
    linked |= (fed @ fed.T > 0) & (seen @ seen.T > 0)
    count, labels = connected_components(csr_array(linked), directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _reduced(system: System, noise: Noise | None, boundary_only: bool) -> tuple[System, bool]:
    points, values, sizes = _samples(system)
    slack = _TOLERANCE * sizes
    for i, j in np.ndindex(system.D.shape) if noise else ():
        slack[:, i, j] += np.minimum(noise(i, j, points) if noise else 0, 0.1 * sizes[:, i, j])

    def within(system: System, slack: Array) -> System:
        for each in (slack, slack.swapaxes(1, 2)):
            system = _flipped(_controllable(system, points, each, boundary_only))
        return system

    # Exact repeats go first, so that they are not blurred by the removal of nearly exact ones.
    system = within(system, _EXACT * sizes)
    best, doubt = within(system, slack / 2), False
    for factor in _TRIALS if noise else ():
        trial = within(system, np.minimum(factor * slack, 0.3 * sizes))
        if trial.order >= best.order:
            break
        if (fitted := _refitted(trial, points, values, slack)) is not None:
            return fitted, doubt
        doubt = True
    return best, doubt


def _samples(system: System) -> tuple[Array, Array, Array]:
    """Return points along the boundary and beside the poles, the response there, and its scale."""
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
    values = system.C @ _states(system, points) + system.D
    size = np.abs(values)
    floor = np.minimum(size.max(axis=1, keepdims=True), size.max(axis=2, keepdims=True))
    size = np.maximum(size, _SMALL_ENTRY * floor)
    size[len(sweep) :] *= _BESIDE_POLE
    return points, values, size


def _refitted(system: System, points: Array, values: Array, slack: Array) -> System | None:
    """Fit the non-zero entries to the samples by Gauss-Newton steps. Integrators stay exact."""
    n, (p, m) = system.order, system.D.shape
    whole = np.block([[system.A, system.B], [system.C, system.D]])
    free = whole != 0
    free[range(n), range(n)] &= np.diag(system.A) != system.discrete
    free[n:, n:] = False
    (rows, columns), weights = np.nonzero(free), 1 / np.maximum(slack, 1e-100)
    for step in range(10 if len(rows) <= _MOST_UNKNOWNS else 0):
        fitted = replace(system, A=whole[:n, :n], B=whole[:n, n:], C=whole[n:, :n])
        X, seen = _states(fitted, points), _states(_flipped(fitted), points)[:, ::-1]
        miss = (values - fitted.C @ X - fitted.D) * weights
        if step and np.abs(miss).max() <= 1:
            return fitted
        left, right = (
            np.concatenate([M, np.broadcast_to(np.eye(k), (len(points), k, k))], axis=1)
            for M, k in ((seen, p), (X, m))
        )
        slopes = np.einsum("kai,kaj,kij->kija", left[:, rows], right[:, columns], weights)
        J = real_rows(slopes.reshape(miss.size, -1))
        scale = column_norms(J)
        whole[free] += la.lstsq(J / scale, real_rows(miss.ravel()), cond=1e-14)[0] / scale
    return None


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
    # Where terms cancel, the response cannot be kept more closely than they are rounded.
    slack = slack + _EXACT * np.abs(C) @ np.abs(X)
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
    return replace(system, A=A, C=C).on_states(kept)


def _fit(X: Array, target: Array, weights: Array) -> Array | None:
    """Return a sparse real t with weights·|X·t − target| ≤ 1 at every point and input, or None."""
    # Only the states that share inputs with the target, directly or through others, can help.
    support, inputs = np.asarray(X.any(axis=0)), np.asarray(target.any(axis=0))
    while (linked := support[support[:, inputs].any(axis=1)].any(axis=0) & ~inputs).any():
        inputs |= linked
    if not inputs.any():
        return np.zeros(len(support))
    X, target, weights = X[..., inputs], target[:, inputs], weights[:, inputs]
    # No fit can be asked to beat rounding.
    weights = np.minimum(weights, 1e14 / (np.abs(target).max(axis=1, keepdims=True) + 1e-100))
    M = (X * weights[:, None]).swapaxes(1, 2).reshape(target.size, X.shape[1])
    M, b = real_rows(M), real_rows((target * weights).ravel())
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


def wired(system: System, routing: Array, external: Array) -> System:
    """Return the system from e to all the outputs, under inputs = routing·outputs + external·e."""
    loop = np.eye(len(routing)) - routing @ system.D
    # Rounding must not join signals that no path joins.
    gains = (np.linalg.inv(loop) * paths(loop)) @ np.hstack([routing @ system.C, external])
    from_state, direct = np.hsplit(gains, [system.order])
    A, C = system.A + system.B @ from_state, system.C + system.D @ from_state
    return System(A, system.B @ direct, C, system.D @ direct, system.dt)
