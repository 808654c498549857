"""One controller for each input, fed only by the measurements that it may read."""

from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.errors import Error, Infeasible, SolverFailure
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.response import impulse_response, response
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System
from lmisi.linalg.truncation import balance, projected
from lmisi.loops.closing import closed_loop, stable_loop
from lmisi.numerics import guarded
from lmisi.patterns.graphs import reached
from lmisi.reduction.rows import OFF_PATTERN, RowRealisation, sample_points
from lmisi.systems.plant import Plant

# The split loop may differ from the whole one by this share of its largest gain.
_AGREEMENT = 1e-6
# A row does not use a mode whose Hankel value is below this share of the largest.
_UNSEEN = 1e-8


def split(plant: Plant, K: System, S: Any) -> list[System]:
    """Return the rows of K as separate systems, which together give the same closed loop."""
    S = np.asarray(S, dtype=bool)
    with guarded(plant.n + K.order):
        rows = _plain_rows(K, S)
        if sum(row.order for row in rows) <= K.order and _is_same_loop(plant, K, rows, S):
            return rows
        parts, first = RowRealisation(balanced(K)), np.where(S, _first_taps(K), np.inf)
        slow = _slow_rows(parts.slow, S)
        minimal = [
            parts.copy(np.arange(len(S)) == i, first[i])[0].select(slice(None), read)
            for i, read in enumerate(S)
        ]
        # A sensitive loop can notice even the rounding in the removal of a row's idle states.
        for fast in (minimal, _plain_rows(parts.fast, S)):
            rows = [a + b for a, b in zip(slow, fast, strict=True)]
            if _is_same_loop(plant, K, rows, S):
                return rows
        raise _why_not(parts.slow, slow)


def _plain_rows(K: System, S: Array) -> list[System]:
    return [_pruned(K.select(slice(i, i + 1), read)) for i, read in enumerate(S)]


def _why_not(shared: System, slow: list[System]) -> Error:
    if sum(row.order for row in slow) > shared.order:
        users = [i for i, row in enumerate(slow) if row.order]
        poles = ", ".join(f"{pole:.4g}" for pole in np.real_if_close(la.eigvals(shared.A))[:6])
        return Infeasible(
            f"this controller cannot be split: the inputs {users} share its unstable poles "
            f"({poles}), and separate copies of them would drift apart. Run it as one system, or "
            "design with order=, which gives each input its own controller"
        )
    return SolverFailure(
        "this controller cannot be split: rounding errors in its separate rows change the closed "
        "loop. Run it as one system, or design with order="
    )


def _pruned(row: System) -> System:
    """Keep the states that lie on a path from an input to the output."""
    driven, seen = np.asarray(row.B.any(axis=1)), np.asarray(row.C.any(axis=0))
    kept = reached(row.A, driven) & reached(row.A.T, seen)
    return replace(row, A=row.A[np.ix_(kept, kept)], B=row.B[kept], C=row.C[:, kept])


def _slow_rows(slow: System, S: Array) -> list[System]:
    """Return each row with only the slow modes that it uses. One more would never be stabilised."""
    if not slow.order:
        return _plain_rows(slow, S)
    solver = LyapunovSolver(_mirrored(slow), slow.discrete)

    def hankel(part: System, floor: float) -> tuple[Array, Array, Array]:
        return balance(
            solver.solve(part.B @ part.B.T), solver.solve_adjoint(part.C.T @ part.C), floor
        )

    floor = _UNSEEN * hankel(slow, 0)[0].max(initial=0)
    rows = (slow.select(slice(i, i + 1), read) for i, read in enumerate(S))
    return [projected(row, *hankel(row, floor)[1:]) for row in rows]


def _mirrored(slow: System) -> Array:
    """Return a stable matrix with the invariant subspaces of A, and so with useful Gramians."""
    one = np.eye(slow.order)
    speeds = np.abs(la.eigvals(slow.A) - slow.discrete)
    size = float(np.linalg.norm(slow.A - one * slow.discrete)) or 1.0
    margin = 0.1 * speeds[speeds > 1e-4 * size].min(initial=size)
    return np.linalg.inv(slow.A) / (1 + margin) if slow.discrete else -slow.A - margin * one


def _first_taps(K: System) -> Array:
    """Return the step at which each entry of a discrete K first responds; 0 where it never does."""
    taps = np.abs(impulse_response(K, K.order + 1 if K.discrete else 1))
    floor = np.abs(response(K, sample_points(K))).max(axis=(1, 2)).min()
    largest = np.maximum.accumulate(np.maximum(taps.max(axis=(1, 2)), floor))
    return np.argmax(taps > OFF_PATTERN * largest[:, None, None], axis=0)


def joined(rows: list[System], S: Any) -> System:
    """Return the controller that the separate rows make together."""
    S = np.asarray(S, dtype=bool)
    m, p = S.shape
    placed = (
        System.gain(np.eye(m)[:, [i]], row.dt) @ row @ System.gain(np.eye(p)[S[i]], row.dt)
        for i, row in enumerate(rows)
    )
    return reduce(add, placed)


def _is_same_loop(plant: Plant, K: System, rows: list[System], S: Array) -> bool:
    loop, wanted = stable_loop(plant, joined(rows, S)), balanced(closed_loop(plant, K))
    if loop is None:
        return False
    points = sample_points(wanted)
    found, expected = response(balanced(loop), points), response(wanted, points)
    size = np.abs(expected).max() + _UNSEEN * np.abs(wanted.C).max() * np.abs(wanted.B).max()
    return bool(np.abs(found - expected).max() <= _AGREEMENT * size)
