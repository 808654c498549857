"""The number of poles within a contour, by the argument principle with steps that are safe.

On a step along which the loop of `model` is a contraction, det Δ is its value at the centre times
det(I − X), where every pivot of I − X lies to the right of the imaginary axis. So the angles of
the pivots at the two ends give the change of angle, however often the determinant turns between.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.linalg.mu import BlockStructure, best_scalings
from lmisi.loops.delays.model import DelaySystem, Undecided, is_contraction, octaves

# The first and the last power of the norm that stands for the largest singular value. Near the edge
# of stability a bound over all phases magnifies its error, so the last is higher than for μ.
POWERS = 8, 2.0**25
# A pole is on the contour if rounding can change the determinant by more than about 1/30 there.
_ROUNDING = 30 * 8 * np.finfo(float).eps
# A step that fails although the angle seems to change by less than this is tried in a Schur basis.
_QUIET = 0.05


class OnContour(Undecided):
    """A pole lies on the contour, but for rounding."""


class Count(NamedTuple):
    """A number of poles, and the centres of the steps, which crowd where poles are near."""

    number: int
    centres: Array


def right_of(model: DelaySystem, line: float) -> Count:
    """Count the poles with a real part above `line`."""
    A, late = model.system.A, model.lags > 0
    ports = (np.exp(-line * model.lags)[:, None] * A)[np.ix_(late, late)]
    signed = not is_contraction(np.abs(ports)[None])[0]
    radius = _pole_radius(model, line, signed)
    speeds = np.append(np.abs(np.diag(A))[~late], [radius, 1 / model.longest])
    knots = np.append(0, octaves(max(speeds.min() / 7, 1e-6 * speeds[-2:].min()), radius))
    angle, centres = _angle(model, lambda t: line + 1j * t, knots, signed)
    # Beyond the radius det Δ is sⁿ·det(I − X), with the eigenvalues of X inside the unit circle.
    end = line + 1j * radius
    X = np.where(late, np.exp(-end * model.lags), 1 / end)[:, None] * A
    far = np.sum(~late) * np.angle(end) + np.angle(1 - la.eigvals(X)).sum()
    return Count(_whole((far - angle) / math.pi), centres)


def less_damped(model: DelaySystem, damping: float, low: float, high: float) -> Count:
    """Count the stable poles above the real axis with less damping, between two radii."""
    ray = math.pi - math.acos(damping)
    corners = (
        np.log([low, high, high, low, low]) + 1j * np.repeat([math.pi / 2, ray], 2)[[*range(4), 0]]
    )
    angle, centres = _angle(
        model, lambda t: np.exp(np.interp(t, range(5), corners)), np.linspace(0, 4, 33)
    )
    return Count(_whole(angle / (2 * math.pi)), centres)


def _pole_radius(model: DelaySystem, line: float, signed: bool) -> float:
    """Return a radius beyond which no pole lies to the right of a line."""
    A, late = model.system.A, model.lags > 0
    start = max(np.abs(np.diag(A))[~late].max(initial=0), 1 / model.longest, abs(line))
    for radii in 1.37 * start * 2.0 ** np.arange(42).reshape(-1, 6):
        X = np.where(late, np.exp(-line * model.lags), 1 / radii[:, None])[..., None] * A
        if (small := _is_scaled_contraction(X) if signed else is_contraction(np.abs(X))).any():
            return float(radii[np.argmax(small)])
    raise Undecided("the loop's gain at high frequency is too near 1 to decide on its stability")


def scaled_norms(matrices: Array, enough: float = 0.0) -> Array:
    """Return a bound on each matrix's spectral radius that holds under any phases of its rows."""
    count, size = matrices.shape[:2]
    blocks = BlockStructure.of([(1, 1)] * size)
    return best_scalings(matrices + 0j, blocks, np.zeros((count, size)), POWERS, enough=enough)[1][
        :, 0
    ]


def _is_scaled_contraction(matrices: Array) -> Array:
    """Return which matrices have a norm below 1 in some units."""
    small = np.abs(np.linalg.eigvals(matrices)).max(axis=1) < 1
    if small.any():
        small[small] = scaled_norms(matrices[small], enough=1 - 1e-9) < 1
    return np.asarray(small)


def _angle(
    model: DelaySystem, path: Callable[[Array], Array], knots: Array, signed: bool = False
) -> tuple[float, Array]:
    """Return the change in the angle of det Δ along a path, and the centres of its steps.

    Between two knots the path is a straight line or a short arc, and its real part is monotonic.
    """
    changes, steps = [], []
    late, identity = model.lags > 0, np.eye(len(model.lags))
    fastest = np.abs(np.diag(model.system.A))[~late].max(initial=1 / model.longest)

    def settle(low: Array, high: Array) -> Array:
        centres, ends = path((low + high) / 2), np.array([path(low), path(high)])
        radii = np.abs(ends - centres).max(axis=0)
        discs = model.discs(centres, radii, ends.real.min(axis=0))
        local = model.near(np.abs(centres))
        inverse = np.linalg.inv(local.pencils(centres, discs.factors))
        sizes = np.abs(discs.factors) * (1 + np.abs(centres[:, None]) * model.lags)
        terms = sizes[:, :, None] * np.abs(local.system.A)
        terms = terms + fastest * np.diag(~late)
        if _ROUNDING * np.einsum("kij,kji->k", np.abs(inverse), terms).max() > 1:
            raise OnContour("a pole of the loop with delays is lost in rounding errors")
        left = local.seen(inverse)
        right = np.broadcast_to(identity + 0j, left.shape).copy()
        safe = is_contraction(np.abs(left) * discs.radii[:, None])
        # Near a multiple pole the terms of δ cancel, which only a triangular form shows.
        slopes = left * (radii[:, None] * discs.slopes)[:, None]
        quiet = (np.abs(np.trace(slopes, axis1=1, axis2=2)) < _QUIET) & discs.factors.all(axis=1)
        if (again := np.flatnonzero(quiet & ~safe)).size:
            T, right[again] = map(np.array, zip(*(la.schur(slopes[k]) for k in again), strict=True))
            left[again] = right[again].conj().swapaxes(1, 2) @ left[again]
            rest = np.abs(left[again]) * discs.rest[again, None] @ np.abs(right[again])
            safe[again] = is_contraction(np.abs(T) + rest)
        # Where the delays are not followed, signs may matter in a loop that does not roll off.
        if signed and (again := np.flatnonzero(~safe & ~discs.factors.all(axis=1))).size:
            safe[again] = _is_scaled_contraction(left[again] * discs.radii[again, None])
        for sign, end in zip((-1, 1), ends[:, safe], strict=True):
            delta = np.where(
                late, model.factors(end) - discs.factors[safe], (centres[safe] - end)[:, None]
            )
            X = left[safe] * delta[:, None] @ right[safe]
            changes.append(sign * _pivot_angles(identity - X))
        steps.append(centres[safe])
        return safe

    model.cover(knots, settle, "the number of poles")
    return math.fsum(changes), np.concatenate(steps)


def _pivot_angles(matrices: Array) -> float:
    """Return the sum of the angles of the pivots, in an elimination without row exchanges."""
    if not (k := matrices.shape[1] // 2):
        return float(np.angle(matrices).sum())
    first, beside = matrices[:, :k, :k], matrices[:, :k, k:]
    solved = beside / first if k == 1 else np.linalg.solve(first, beside)
    return _pivot_angles(first) + _pivot_angles(matrices[:, k:, k:] - matrices[:, k:, :k] @ solved)


def _whole(turns: float) -> int:
    if not abs(turns - round(turns)) < 0.05 or turns < -0.5:
        raise Undecided("rounding errors spoil the count of the poles of the loop with delays")
    return round(turns)
