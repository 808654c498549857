"""Realisations of a controller row by row, in which forbidden entries are exactly zero."""

from dataclasses import replace
from functools import cached_property, reduce
from operator import add

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.budget import Budget
from lmisi.linalg.lyapunov import LyapunovSolver
from lmisi.linalg.modes import split_modes
from lmisi.linalg.response import bilinear_poles, from_bilinear, impulse_response, response
from lmisi.linalg.system import System
from lmisi.linalg.truncation import balance, projected

# A forbidden entry may be this share of the largest. That is a tenth of what the judge allows,
# since users will look at other frequencies.
OFF_PATTERN = 1e-9
_ROUNDING = 1e-12
# Eigenvectors up to this condition keep the rounding of a modal form below OFF_PATTERN.
_MODAL_CONDITION = 1e5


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
            gramians = self._solver.solve(B @ B.T), self._solver.solve_adjoint(C.T @ C)
            _, into, out_of = balance(*gramians)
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
    return matrix * (sizes > _ROUNDING * sizes.max(initial=0))


def _by_modes(system: System) -> System:
    """Return the modal form, if it shows that some modes do without some signals."""
    if system.order < 2:
        return system
    poles, vectors = np.linalg.eig(system.A)
    if np.linalg.cond(vectors) > _MODAL_CONDITION:
        return system
    A, vectors = la.cdf2rdf(poles, vectors)
    B, C, pairs = (
        np.linalg.solve(vectors, system.B),
        system.C @ vectors,
        (A != 0) | np.eye(len(A), dtype=bool),
    )
    sizes = [pairs @ np.abs(M) for M in (B, C.T)]
    driven, seen = (each > OFF_PATTERN * each.max(axis=1, keepdims=True) for each in sizes)
    if all(np.all(each == each[0]) for each in (driven, seen)):
        return system
    return replace(system, A=A, B=B * driven, C=C * seen.T)


def sample_points(system: System) -> Array:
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
    gains = np.abs(response(K, sample_points(K)))
    largest = gains.max(axis=(1, 2))
    if np.any(gains[:, np.isinf(delays)] > OFF_PATTERN * largest[:, None]):
        return False
    taps = impulse_response(K, max(int(delays[np.isfinite(delays)].max(initial=0)), 1))
    early = delays > np.arange(len(taps))[:, None, None]
    return not np.any(np.abs(taps[early]) > OFF_PATTERN * largest.min())
