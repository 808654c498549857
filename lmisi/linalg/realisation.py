"""State-space realisations of transfer matrices, and the removal of their surplus states."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array, as_matrix
from lmisi.errors import InputError
from lmisi.linalg.response import response
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System

Polynomials = Sequence[Sequence[Array]]

# No one rank tolerance suits every stiff system, so each of these is tried.
_RANK_TOLERANCES = (1e-5, 1e-7, 1e-9, 1e-11, 1e-13)
# A reduction must keep the frequency response to this relative error.
_AGREEMENT = 1e-8


def from_polynomials(name: str, tops: Polynomials, bottoms: Polynomials, dt: float) -> System:
    """Realise a transfer matrix, given by entries with their highest powers first.

    The result must be minimal: two copies of an unstable pole could not be stabilised.
    """
    outputs, inputs = len(tops), len(tops[0])
    total = System.gain(np.zeros((outputs, inputs)), dt)
    for i, j in np.ndindex(outputs, inputs):
        entry = _companion(f"{name}[{i}, {j}]", tops[i][j], bottoms[i][j], dt)
        column, row = np.eye(outputs)[:, [i]], np.eye(inputs)[[j]]
        total = total + System.gain(column, dt) @ balanced(entry) @ System.gain(row, dt)
    return minimal(total) if total.order else total


def _companion(name: str, numerator: Array, denominator: Array, dt: float) -> System:
    top, bottom = (np.trim_zeros(as_matrix(name, p)[0], "f") for p in (numerator, denominator))
    if bottom.size == 0:
        raise InputError(f"{name} has a zero denominator")
    if top.size > bottom.size:
        raise InputError(f"{name} is improper: it has more zeros than poles")
    top = np.concatenate([np.zeros(bottom.size - top.size), top]) / bottom[0]
    bottom = bottom / bottom[0]
    rest, D = top[1:] - top[0] * bottom[1:], top[None, :1]
    if not rest.any():
        return System.gain(D, dt)
    return System(la.companion(bottom), np.eye(rest.size, 1), rest[None], D, dt)


def minimal(system: System) -> System:
    """Remove the states that no input reaches or no output sees.

    A rank decision alone can remove a real mode of a stiff system, so a reduction counts only
    if it keeps every entry's frequency response. Otherwise the system is returned as it came.
    """
    scaled = balanced(system)
    points = _test_points(scaled)
    wanted = response(scaled, points)
    size = np.abs(wanted)
    slack = _AGREEMENT * (size + 1e-3 * size.max(axis=(1, 2), keepdims=True))
    best = system
    for tolerance in _RANK_TOLERANCES:
        for flip in (False, True):
            reduced = scaled.transposed() if flip else scaled
            reduced = _reachable(_reachable(reduced, tolerance).transposed(), tolerance)
            reduced = reduced if flip else reduced.transposed()
            smaller = reduced.order < best.order
            if smaller and np.all(np.abs(response(reduced, points) - wanted) <= slack):
                best = reduced
    return best


def _test_points(system: System) -> Array:
    """Return points near every pole, and so on every time scale, but on none."""
    centre = 1.0 if system.discrete else 0.0
    offsets = la.eigvals(system.A) - centre
    offsets = offsets[offsets.imag >= 0]
    spread = float(np.abs(offsets).max()) or 1.0
    offsets = offsets[np.abs(offsets) > 1e-7 * spread]
    return centre + np.append(offsets * (1.07 + 0.11j), spread * np.array([0.013j, 1.7j]))


def _reachable(system: System, tolerance: float) -> System:
    """Keep the Krylov space of (A, B), built block by block with orthonormal columns."""
    basis = np.zeros((system.order, 0))
    norms = np.linalg.norm(system.B, axis=0)
    block = system.B[:, norms > 0] / norms[norms > 0]
    size = np.linalg.norm(system.A) or 1.0
    while block.size and basis.shape[1] < system.order:
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        directions, strengths, _ = la.svd(block, full_matrices=False)
        new = directions[:, strengths > tolerance][:, : system.order - basis.shape[1]]
        new = np.linalg.qr(new - basis @ (basis.T @ new))[0]
        basis = np.hstack([basis, new])
        block = system.A @ new / size
    if basis.shape[1] == system.order:
        return system
    return replace(system, A=basis.T @ system.A @ basis, B=basis.T @ system.B, C=system.C @ basis)
