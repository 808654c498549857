"""The peak of a stable system's frequency response.

Frequencies run from 0 to infinity in both time domains: in discrete time ω stands for the point
z = (1 + jω)/(1 − jω). The search is the level-set iteration of Bruinsma and Steinbuch (1990).
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la
from scipy.linalg import lapack

from lmisi.arguments import Array
from lmisi.linalg.response import FEW_POINTS, FEW_STATES, response_batches
from lmisi.linalg.system import System

# Each level lies this far above the best gain so far, which is the accuracy of the result.
_LEVEL_STEP = 1e-9
# The iteration converges quadratically, so only rounding noise can use up this many levels.
_MOST_LEVELS = 30
# At a level this near the gain at infinity, an eigenvalue with this much damping may be a crossing.
_NEAR_LIMIT, _LOOSE = 1e-4, 0.3
# Screened gains are confirmed so many at a time, until none lies this share above a confirmed one.
_CONFIRMED, _SCREENING = 3, 1e-6


def boundary_points(frequencies: Array, discrete: bool) -> Array:
    """Return the points of the s-plane or z-plane that the frequencies stand for."""
    return np.exp(2j * np.arctan(frequencies)) if discrete else 1j * frequencies


class Response:
    """The largest singular value of a system, as a function of frequency."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.continuous = system.bilinear() if system.discrete else system
        self.limit = float(_largest_singular_values(self.continuous.D[None])[0])

    def gains(self, frequencies: Array) -> Array:
        """Return the gains at finite frequencies."""
        points = boundary_points(frequencies, self.system.discrete)
        gains = self._at(points)
        if len(points) <= FEW_POINTS or self.system.order <= FEW_STATES:
            return gains
        # The Schur form is less accurate, so it only screens: the highest are solved directly.
        # Beside very slow poles it can be wholly wrong, and the next highest then follow.
        order = np.argsort(-gains)
        for start in range(0, len(order), _CONFIRMED):
            highest, rest = np.split(order, [start + _CONFIRMED])
            gains[highest[start:]] = self._at(points[highest[start:]])
            if gains[rest].max(initial=0) <= (1 + _SCREENING) * gains[highest].max():
                break
        return np.asarray(np.minimum(gains, gains[highest].max()))

    def _at(self, points: Array) -> Array:
        batches = response_batches(self.system, points)
        return np.concatenate([_largest_singular_values(batch) for batch in batches])

    def crossings(self, level: float, tolerance: float) -> Array:
        """Return the frequencies where a singular value may equal `level`, in rising order."""
        A, B, C, D = (getattr(self.continuous, part) for part in "ABCD")
        n = len(A)
        C, D = C / level, D / level
        if D.any():
            cross = D.T @ C
            solved = np.linalg.solve(np.eye(D.shape[1]) - D.T @ D, np.hstack([cross, B.T]))
            A, G, Q = A + B @ solved[:, :n], B @ solved[:, n:], C.T @ C + cross.T @ solved[:, :n]
        else:
            G, Q = B @ B.T, C.T @ C
        even = np.sqrt((np.abs(Q).max() or 1.0) / (np.abs(G).max() or 1.0))
        H = np.empty((2 * n, 2 * n), order="F")
        H[:n, :n], H[:n, n:], H[n:, :n], H[n:, n:] = A, G * even, -Q / even, -A.T
        real, imaginary, _, _, info = lapack.dgeev(H, 0, 0, lwork=128 * n, overwrite_a=1)
        if info:
            raise np.linalg.LinAlgError("the Hamiltonian's eigenvalues did not converge")
        noise = 1e-10 * np.hypot(real, imaginary).max()
        return np.sort(imaginary[(imaginary > 0) & (np.abs(real) <= tolerance * imaginary + noise)])

    def climb(
        self, guesses: Sequence[float] | Array, tolerance: float = 1e-5, enough: float = np.inf
    ) -> tuple[float, float]:
        """Return the peak and its frequency, starting from the best of the finite `guesses`.

        The search ends early at any gain above `enough`.
        """
        peak, where = self.limit, np.inf
        trials = np.append(0.0, guesses)
        for level in range(_MOST_LEVELS):
            gains = self.gains(trials)
            best = int(np.argmax(gains))
            progress = gains[best] > peak * (1 + _LEVEL_STEP)
            if gains[best] > peak:
                peak, where = float(gains[best]), float(trials[best])
            if peak == 0 or peak > enough or (level and not progress):
                break
            # Next to the gain at infinity the Hamiltonian is nearly singular, and so inaccurate.
            loose = _LOOSE if peak < self.limit * (1 + _NEAR_LIMIT) else tolerance
            edges = self.crossings(peak * (1 + _LEVEL_STEP), loose)
            if edges.size == 0:
                break
            # The ends cover a partner that was lost to rounding, near zero or infinity.
            trials = np.concatenate(
                [edges[:1] / 2, np.sqrt(edges[:-1] * edges[1:]), edges[-1:] * 2]
            )
        return peak, where


def resonances(poles: Array, discrete: bool, most: int) -> Array:
    """Return the natural frequencies of at most so many poles, the least damped first."""
    if discrete:
        poles = (poles - 1) / (poles + 1)
    poles = poles[poles.imag >= 0]
    sharpness = -poles.real * np.abs(poles) / (poles.imag + 1e-3 * np.abs(poles))
    return np.asarray(np.abs(poles[np.argsort(sharpness)[:most]]))


def thorough_peak(system: System) -> tuple[float, float]:
    """Return the peak and its frequency, with a sweep and a local search as second opinions."""
    response = Response(system)
    poles = la.eigvals(system.A)
    most = max(8, 4_000_000 // (system.order + max(system.D.shape)) ** 2 // 4)
    guesses = resonances(poles, system.discrete, most)
    sweep = np.geomspace(guesses.min() / 30, guesses.max() * 30, min(most, 120))
    frequencies = np.unique(np.concatenate([guesses, sweep]))
    gains = response.gains(frequencies)
    found = [response.climb(frequencies[[np.argmax(gains)]], tolerance=1e-2)]
    padded = np.pad(gains, 1)
    tops = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]))
    for top in tops[np.argsort(-gains[tops])[: min(most // 8, 4)]]:
        low, high = frequencies[max(top - 1, 0)], frequencies[min(top + 1, len(gains) - 1)]
        if gains[top] > 0.7 * found[0][0]:
            found.append(_zoom(response, low, frequencies[top], high))
    return max(found)


def _zoom(response: Response, low: float, middle: float, high: float) -> tuple[float, float]:
    """Narrow a bracket around a local peak."""
    points = np.array([low, middle, high])
    gains = response.gains(points)
    for _ in range(30):
        if gains.min() >= gains.max() * (1 - 1e-8):
            break
        between = (points[:-1] + points[1:]) / 2
        points, gains = (
            np.insert(points, [1, 2], between),
            np.insert(gains, [1, 2], response.gains(between)),
        )
        best = int(np.clip(np.argmax(gains), 1, 3))
        points, gains = points[best - 1 : best + 2], gains[best - 1 : best + 2]
    return float(gains.max()), float(points[np.argmax(gains)])


def _largest_singular_values(matrices: Array) -> Array:
    if min(matrices.shape[1:]) == 1:
        return np.asarray(np.linalg.norm(matrices, axis=(1, 2)))
    if min(matrices.shape[1:]) <= 8:
        return np.linalg.svd(matrices, compute_uv=False)[:, 0]
    if matrices.shape[1] < matrices.shape[2]:
        matrices = matrices.swapaxes(1, 2)
    return np.sqrt(np.linalg.eigvalsh(matrices.conj().swapaxes(1, 2) @ matrices)[:, -1].clip(0))
