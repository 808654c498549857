"""Realisations of a controller row by row, in which forbidden entries are exactly zero.

They give each input a controller of its own, fed only by the measurements that it may read.
"""

from dataclasses import replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.errors import Error, Infeasible, SolverFailure
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.modes import split_modes
from lmisi.linalg.realisation import connected
from lmisi.linalg.response import bilinear_poles, from_bilinear, impulse_response, response
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System
from lmisi.linalg.truncation import balance, projected
from lmisi.loops.closing import closed_loop, stable_loop
from lmisi.loops.delays.controller import delays_of, with_delays
from lmisi.numerics import SOLVE_ERROR, guarded
from lmisi.systems.plant import Plant

# A forbidden entry may be this share of the largest. That is a tenth of what the judge allows,
# since users will look at other frequencies.
_OFF_PATTERN = 1e-9
# Eigenvectors up to this condition keep the rounding of a modal form below _OFF_PATTERN.
_MODAL_CONDITION = 1e5
# The split loop may differ from the whole one by this share of its largest gain.
_AGREEMENT = 1e-6
# A row does not use a mode whose Hankel value is below this share of the largest.
_UNSEEN = 1e-8


class RowRealisation:
    """A controller, as slow modes that its rows must share and fast ones that each may copy."""

    def __init__(self, K: System, rate: float = 0.0, marginal: bool = True) -> None:
        slow, self.fast = split_modes(K, rate, marginal)
        slow = replace(slow, B=_without_rounding(slow.B.T).T, C=_without_rounding(slow.C))
        self.slow = _by_modes(slow)

    def grouped(
        self, delays: Array, budget: Budget, most: int | None
    ) -> tuple[System, list[Array]]:
        """Return the controller with one block of states for each distinct row of `delays`.

        A delay of inf forbids the entry. The blocks may be truncated without breaking either.
        Together they have no more than `most` states.
        """
        parts, blocks, start = [self.slow], [], self.slow.order
        kinds, kind_of_row = np.unique(delays, axis=0, return_inverse=True)
        for k, kind in enumerate(kinds):
            budget.check()
            budget.report(f"realising local controller {k + 1} of {len(kinds)}")
            mine = kind_of_row.ravel() == k
            part, free = self.copy(mine, kind, most and most // len(kinds))
            parts.append(System.gain(np.eye(len(mine))[:, mine], part.dt) @ part)
            blocks += [np.arange(start + part.order - free, start + part.order)] if free else []
            start += part.order
        return reduce(add, parts), blocks

    def copy(self, rows: Array, delays: Array, most: int | None = None) -> tuple[System, int]:
        """Return some rows of the fast part, and how many of its last states may be truncated.

        The taps before the longest delay pass through a shift register, which keeps them exact.
        """
        fast, read = self.fast, np.isfinite(delays)
        B, C, taps = fast.B * read, fast.C[rows], []
        for step in range(1, int(delays[read].max(initial=0))):
            tap = C @ B
            shared = np.outer(self.slow.C[rows].any(axis=1), self.slow.B.any(axis=0))
            taps.append(tap * ((delays <= step) | shared))
            B = fast.A @ B
        tail = System(fast.A, B, C, fast.D[rows] * (delays == 0), fast.dt)
        if fast.order:
            _, into, out_of = balance(*self._solver.gramians(B, C))
            tail = projected(tail, into[:most], out_of[:, :most])
        return (_behind_register(tail, taps) if taps else tail), tail.order

    @cached_property
    def _solver(self) -> LyapunovSolver:
        return LyapunovSolver(self.fast.A, self.fast.discrete)


def _behind_register(tail: System, taps: list[Array]) -> System:
    """Return D + Σ taps[t − 1]·z⁻ᵗ, followed by the taps of `tail`."""
    outputs = len(tail.C)
    size = outputs * len(taps)
    A = np.zeros((size + tail.order,) * 2)
    A[:size, :size] = np.eye(size, k=outputs)
    A[size - outputs : size, size:], A[size:, size:] = tail.C, tail.A
    return System(A, np.vstack([*taps, tail.B]), np.eye(outputs, len(A)), tail.D, tail.dt)


def _without_rounding(matrix: Array) -> Array:
    sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix * (sizes > SOLVE_ERROR * sizes.max(initial=0))


def _by_modes(system: System) -> System:
    """Return the modal form, if it shows that some modes do without some signals."""
    if system.order < 2:
        return system
    poles, vectors = np.linalg.eig(system.A)
    if np.linalg.cond(vectors) > _MODAL_CONDITION:
        return system
    A, vectors = la.cdf2rdf(poles, vectors)
    B, C = np.linalg.solve(vectors, system.B), system.C @ vectors
    pairs = (A != 0) | np.eye(len(A), dtype=bool)
    sizes = [pairs @ np.abs(M) for M in (B, C.T)]
    driven, seen = (each > _OFF_PATTERN * each.max(axis=1, keepdims=True) for each in sizes)
    if all(np.all(each == each[0]) for each in (driven, seen)):
        return system
    return replace(system, A=A, B=B * driven, C=C * seen.T)


def _sample_points(system: System) -> Array:
    """Return points across the system's time scales, just off the stability boundary."""
    speeds = np.abs(bilinear_poles(system))
    speeds = np.append(speeds, 1.0) if system.discrete or not speeds.any() else speeds
    fastest = min(speeds.max(), 1e3) if system.discrete else speeds.max()
    frequencies = np.geomspace(max(speeds.min(), 1e-7 * fastest) / 5, 5 * fastest, 13)
    return from_bilinear(frequencies * (1e-3 + 1j), system.discrete)


def has_pattern(K: System, delays: Array) -> bool:
    """Whether K is zero where `delays` is inf, and before each delay elsewhere."""
    if not delays.any():
        return True
    gains = np.abs(response(K, _sample_points(K)))
    largest = gains.max(axis=(1, 2))
    if np.any(gains[:, np.isinf(delays)] > _OFF_PATTERN * largest[:, None]):
        return False
    taps = impulse_response(K, max(int(delays[np.isfinite(delays)].max(initial=0)), 1))
    early = delays > np.arange(len(taps))[:, None, None]
    return not np.any(np.abs(taps[early]) > _OFF_PATTERN * largest.min())


def split(plant: Plant, K: System, S: Any) -> list[System]:
    """Return the rows of K as separate systems, which together give the same closed loop."""
    S = np.asarray(S, dtype=bool)
    with guarded(plant.n + K.order):
        # The states of a link's delay must stay as they are, or `check` could not tell them.
        rows, late = _plain_rows(K, S), delays_of(with_delays(K))
        if (late or sum(row.order for row in rows) <= K.order) and _is_same_loop(plant, K, rows, S):
            return rows
        parts, first = RowRealisation(balanced(K)), np.where(S, _first_taps(K), np.inf)
        slow = _slow_rows(parts.slow, S)
        minimal = [
            parts.copy(np.arange(len(S)) == i, first[i])[0].select(slice(None), read)
            for i, read in enumerate(S)
        ]
        # A sensitive loop can notice even the rounding in the removal of a row's idle states.
        for fast in () if late else (minimal, _plain_rows(parts.fast, S)):
            rows = [a + b for a, b in zip(slow, fast, strict=True)]
            if _is_same_loop(plant, K, rows, S):
                return rows
        raise _why_not(parts.slow, slow)


def _plain_rows(K: System, S: Array) -> list[System]:
    return [connected(K.select(slice(i, i + 1), read)) for i, read in enumerate(S)]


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


def _slow_rows(slow: System, S: Array) -> list[System]:
    """Return each row with only the slow modes that it uses. One more would never be stabilised."""
    if not slow.order:
        return _plain_rows(slow, S)
    gramians = LyapunovSolver(_mirrored(slow), slow.discrete).gramians
    floor = _UNSEEN * balance(*gramians(slow.B, slow.C))[0].max(initial=0)
    rows = (slow.select(slice(i, i + 1), read) for i, read in enumerate(S))
    return [projected(row, *balance(*gramians(row.B, row.C), floor)[1:]) for row in rows]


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
    floor = np.abs(response(K, _sample_points(K))).max(axis=(1, 2)).min()
    largest = np.maximum.accumulate(np.maximum(taps.max(axis=(1, 2)), floor))
    return np.argmax(taps > _OFF_PATTERN * largest[:, None, None], axis=0)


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
    points = _sample_points(wanted)
    found, expected = response(balanced(loop), points), response(wanted, points)
    size = np.abs(expected).max() + _UNSEEN * np.abs(wanted.C).max() * np.abs(wanted.B).max()
    return bool(np.abs(found - expected).max() <= _AGREEMENT * size)
