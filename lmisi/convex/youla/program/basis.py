"""Orthogonal rational functions with given poles (Takenaka–Malmquist), and their quadrature.

Poles and frequencies are always those of the s-plane. In discrete time they stand for
z = (1 + s)/(1 − s), so that the pole s = −1 gives the taps of an FIR filter.

A stable system with M given poles is fixed by its values at the M points where the phase of their
all-pass function is an odd multiple of π, and its squared H2 norm is exactly their weighted sum
(Clark's quadrature). So a few frequencies replace Gramians.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.response import impulse_response
from lmisi.linalg.system import System

# This many halvings locate a frequency to working precision.
_BISECTIONS = 56
# Spare poles change no result. They move the nodes away from the plant's undamped modes.
_SPARE_POLES = (0.83, 0.31, 2.3, 0.11, 6.1)
# A grid counts at most this many poles at one place. A network has about one there for each node.
_NEIGHBOURS = 4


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
            b[part.start] = np.sqrt(-(4 if pole.imag else 2) * pole.real)
            pair = [[2 * pole.real, -abs(pole)], [abs(pole), 0]]
            A[part, part] = pair if pole.imag else pole.real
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
        (A, b), D = self.dynamics, np.eye(self.terms + 1, 1)
        C = np.vstack([np.zeros(self.terms), np.diag(self.weights)])
        return impulse_response(System(A, b[:, None], C, D), steps)[:, :, 0]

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
        """Substitute forward by blocks, since pivoting across them would spoil the exact zeros."""
        solution = np.zeros_like(right)
        for _, part in self._sections():
            start, rows = part.start * size, slice(part.start * size, part.stop * size)
            known = matrix[rows, :start] @ solution[:start]
            solution[rows] = np.linalg.solve(matrix[rows, rows], right[rows] - known)
        return solution


def exact_rule(poles: Array, discrete: bool, avoid: Array) -> tuple[Array, Array]:
    """Return the frequencies and weights for which ‖T‖² = Σ weight·‖T(jω)‖², if T has `poles`."""
    # The pole at z = 0 allows for a feedthrough.
    poles = np.append(poles, -1.0)
    centre = np.exp(np.log(np.abs(poles)).mean())
    choices = [np.append(poles, [-centre * a] * (2 - len(poles) % 2)) for a in _SPARE_POLES]
    poles = max(choices, key=lambda each: np.abs(np.cos(_phase(each, avoid) / 2)).min(initial=1))
    frequencies = _where_phase(poles, np.pi * np.arange(1, len(poles), 2), _BISECTIONS)
    slope = (-2 * poles.real / np.abs(1j * frequencies[:, None] - poles) ** 2).sum(axis=1)
    return frequencies, (4 / (1 + frequencies**2) if discrete else 2) / slope


def fine_grid(poles: Array, density: int) -> Array:
    """Return `density` frequencies for each half turn of the phase, and some toward 0 and ∞."""
    steps = np.arange(1, density * len(poles))
    ends = 4.0 ** -np.arange(4, 0, -1)
    steps = np.concatenate([ends, steps, density * len(poles) - ends[::-1]])
    return _where_phase(poles, np.pi * steps / density, _BISECTIONS // 2)


def distances(points: Array, poles: Array) -> Array:
    """Return the pseudo-hyperbolic distance, from 0 to 1, of each point from each pole."""
    return np.abs((points[:, None] - poles) / (points[:, None] + poles.conj()))


def thinned(poles: Array) -> Array:
    """Drop the poles that have many others near them, which add no peak of their own."""
    kept = np.zeros(0, complex)
    for pole in poles[poles.imag >= 0]:
        if np.sum(1 - distances(np.array([pole]), kept) ** 2) < _NEIGHBOURS:
            kept = np.append(kept, np.unique([pole, pole.conjugate()]))
    return kept


def _phase(poles: Array, frequencies: Array) -> Array:
    return 2 * np.arctan((poles.imag - frequencies[:, None]) / poles.real).sum(axis=1)


def _where_phase(poles: Array, phases: Array, bisections: int) -> Array:
    sizes = np.log(np.abs(poles))
    low, width = np.full(len(phases), sizes.min() - 14), np.ptp(sizes) + 28
    for _ in range(bisections):
        width /= 2
        low += width * (_phase(poles, np.exp(low + width)) < phases)
    return np.exp(low + width / 2)
