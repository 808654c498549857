"""Orthogonal rational functions with given poles (the Takenaka–Malmquist basis).

Poles and frequencies are always those of the s-plane. In discrete time they stand for
z = (1 + s)/(1 − s), so that the pole s = −1 gives the taps of an FIR filter.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmisi.arguments import Array

_FAR = 1e-9


def native(s: Array | complex, discrete: bool) -> Array:
    """Return points of the s-plane as points of the plant's own plane."""
    s = np.asarray(s, dtype=complex)
    return (1 + s) / (1 - s) if discrete else s


def s_plane(points: Array | complex, discrete: bool) -> Array:
    """The inverse of `native`. z = −1 goes to a large finite point."""
    points = np.asarray(points, dtype=complex)
    if not discrete:
        return points
    return (points - 1) / np.where(np.abs(points + 1) < _FAR, _FAR * 1j, points + 1)


@dataclass(frozen=True)
class Basis:
    """The constant 1, and one function for each pole. A complex pole stands for its pair."""

    poles: tuple[complex, ...]
    discrete: bool

    @cached_property
    def all_poles(self) -> Array:
        pairs = ([pole, pole.conjugate()] if pole.imag else [pole] for pole in self.poles)
        return np.array([pole for pair in pairs for pole in pair], dtype=complex)

    @property
    def terms(self) -> int:
        """The number of functions, without the constant."""
        return len(self.all_poles)

    @cached_property
    def weights(self) -> Array:
        """The factors that take the orthonormal functions to a peak gain of about 1."""
        rates = -self.all_poles.real
        peaks = np.abs(1 - 1j * np.abs(self.all_poles)) / np.sqrt(2) if self.discrete else 1
        return np.sqrt(rates / 2) / peaks

    @cached_property
    def dynamics(self) -> tuple[Array, Array]:
        """A and b, with Gramian I, whose states times `weights` are the functions."""
        b, A = np.zeros(self.terms), np.zeros((self.terms, self.terms))
        for pole, part in self._sections():
            k = part.start
            b[k] = np.sqrt(-(4 if pole.imag else 2) * pole.real)
            A[part, part] = (
                [[2 * pole.real, -abs(pole)], [abs(pole), 0]] if pole.imag else pole.real
            )
        A -= np.tril(np.outer(b, b), -1)
        if not self.discrete:
            return A, b
        inverse = self._solve_by_sections(np.eye(self.terms) - A, np.eye(self.terms), 1)
        return 2 * inverse - np.eye(self.terms), np.sqrt(2) * inverse @ b

    def values(self, frequencies: Array) -> Array:
        """Return the functions at s = jω, one row for each frequency."""
        s = 1j * frequencies
        passed = (1 - s) / np.sqrt(2) if self.discrete else np.ones_like(s)
        columns = []
        for pole in self.poles:
            if pole.imag:
                denominator = (s - pole) * (s - pole.conjugate())
                common = passed * np.sqrt(-4 * pole.real) / denominator
                columns += [common * s, common * abs(pole)]
                passed = passed * (s + pole) * (s + pole.conjugate()) / denominator
            else:
                columns.append(passed * np.sqrt(-2 * pole.real) / (s - pole))
                passed = passed * (s + pole) / (s - pole)
        return np.column_stack([np.ones_like(s), *columns]) * np.append(1, self.weights)

    def taps(self, steps: int) -> Array:
        """Return the first samples of the discrete impulse responses, one row for each step."""
        A, state = self.dynamics
        taps = np.zeros((steps, self.terms + 1))
        taps[:1, 0] = 1
        for step in range(1, steps):
            taps[step, 1:], state = self.weights * state, A @ state
        return taps

    def resolvent(self, M: Array, B: Array) -> Array:
        """Return α[k, l](M)·B for α(s) = (sI − A)⁻¹, with the axes k, row of M, l, column of B."""
        N, n = self.terms, len(M)
        pencil = np.kron(np.eye(N), M) - np.kron(self.dynamics[0], np.eye(n))
        solution = self._solve_by_sections(pencil, np.kron(np.eye(N), B), n)
        return solution.reshape(N, n, N, B.shape[1])

    def _sections(self) -> Iterator[tuple[complex, slice]]:
        start = 0
        for pole in self.poles:
            stop = start + (2 if pole.imag else 1)
            yield pole, slice(start, stop)
            start = stop

    def _solve_by_sections(self, matrix: Array, right: Array, size: int) -> Array:
        """Block forward substitution. Pivoting across sections would spoil the exact zeros."""
        solution = np.zeros_like(right)
        for _, part in self._sections():
            start, rows = part.start * size, slice(part.start * size, part.stop * size)
            known = matrix[rows, :start] @ solution[:start]
            solution[rows] = np.linalg.solve(matrix[rows, rows], right[rows] - known)
        return solution
