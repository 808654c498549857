"""The peaks of a closed loop's gain over a limit that varies with frequency, within a band.

Frequencies are in rad per unit of time. A rational function changes only as fast as its nearest
pole allows, so a grid that is dense near the poles brackets its peaks, which are then narrowed.
The judge confirms the highest by a level-set test (Bruinsma and Steinbuch, 1990), which finds
every frequency at which the gain could still exceed it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.linalg.spectral_zeros import spectral_zeros
from lmisi.linalg.system import System
from lmisi.systems.limit import Band, Limit

Curve = Callable[[Array], Array]

# A peak must exceed a level by this share to count as higher.
_RESOLUTION = 1e-8
_MOST_LEVELS = 10
# A pole with less damping than this gets points of its own, at these multiples of its decay rate.
_SHARP, _OFFSETS = 0.3, np.array([-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4])


def s_plane(poles: Array, dt: float) -> tuple[Array, Array]:
    """Return the poles in the s-plane, where z stands for log(z)/dt, and ds/d(pole)."""
    if not dt:
        return poles, np.ones(len(poles))
    z = np.where(poles == 0, 1e-300, poles).astype(complex)
    return np.log(z) / dt, 1 / z / dt


def boundary(frequencies: Array, dt: float) -> Array:
    """Return the points of the s-plane or the z-plane that stand for the frequencies."""
    return np.exp(1j * frequencies * dt) if dt else 1j * frequencies


@dataclass(frozen=True, eq=False)
class Sweep:
    """The frequencies over which a loop with these poles is held to a limit."""

    poles: Array
    dt: float
    limit: Limit
    band: Band | None

    @cached_property
    def _features(self) -> Array:
        """The loop's poles and the limit's roots in the s-plane, without those at the origin."""
        roots = s_plane(self.limit.roots, float(self.limit.dt))[0]
        roots = roots[np.abs(roots) > 1e-7 / self.limit.dt] if self.limit.dt else roots[roots != 0]
        return np.append(s_plane(self.poles, self.dt)[0], roots)

    @cached_property
    def ends(self) -> Band:
        """The band, where 0 and ∞ give way to frequencies at which the ratio has settled.

        Further out, the rounding errors of a gain that vanishes with its limit would take over.
        """
        low, high = self.band or (0, math.inf)
        sizes, high = np.abs(self._features), min(high, math.pi / self.dt if self.dt else math.inf)
        integrators = len(self.limit.roots) + len(self.poles) - len(sizes)
        high = high if high < math.inf else 1e4 * max(sizes.max(), low)
        return low or 10 ** (-8 / max(2, integrators + 1)) * min(sizes.min(), high), high

    def grid(self, per_decade: int) -> Array:
        """Return frequencies that resolve every pole, in rising order."""
        (low, high), sizes = self.ends, np.abs(self._features)
        slow, fast = np.clip([sizes.min() / 20, sizes.max() * 20], low, high)
        count = 2 + int(per_decade * np.log10(fast / slow))
        sharp = self._features[self._features.imag > (1 - _SHARP**2 / 2) * sizes]
        widths = np.maximum(np.abs(sharp.real), 1e-9 * sharp.imag)
        around = (sharp.imag[:, None] + widths[:, None] * _OFFSETS).ravel()
        grid = np.concatenate([np.geomspace(low, high, 9), np.geomspace(slow, fast, count), around])
        grid = np.unique(np.clip(grid, low, high))
        return grid[np.append(True, np.diff(grid) > 1e-11 * grid[1:])]

    def peaks(self, gains: Curve, grid: Array, rounds: int, most: int) -> tuple[Array, Array]:
        """Return the frequencies and ratios of the highest local peaks, the highest first."""

        def ratios(frequencies: Array) -> Array:
            flat = frequencies.ravel()
            return np.nan_to_num(gains(flat) / self.limit(flat)).reshape(frequencies.shape)

        values = ratios(grid)
        padded = np.pad(values, 1, constant_values=-1)
        tops = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
        tops = tops[np.argsort(-values[tops], kind="stable")[:most]]
        tops = tops[values[tops] >= 0.3 * values.max()]
        left, middle, right = (grid[np.clip(tops + k, 0, len(grid) - 1)] for k in (-1, 0, 1))
        each, best = np.arange(len(tops)), values[tops]
        for _ in range(rounds):  # Each round narrows every bracket to a quarter.
            points = np.vstack([np.linspace(left, middle, 5)[:-1], np.linspace(middle, right, 5)])
            found = ratios(points)
            at = np.argmax(found, axis=0)
            middle, best = points[at, each], found[at, each]
            left = np.where(points < middle, points, left).max(axis=0)
            right = np.where(points > middle, points, right).min(axis=0)
        order = np.argsort(-best, kind="stable")
        return middle[order], best[order]

    def supremum(self, gains: Curve, system: System, grid: Array | None = None) -> float:
        """Return the least upper bound of gain over limit. `system` has about these gains."""
        grid = self.grid(per_decade=24) if grid is None else grid
        peak = self.peaks(gains, grid, rounds=8, most=24)[1][0]
        for _ in range(_MOST_LEVELS if 0 < peak < 1e100 else 0):
            edges = self._crossings(system, peak * (1 + _RESOLUTION))
            edges = np.unique(np.clip(np.append(edges, self.ends), *self.ends))
            trials = np.union1d(edges, np.sqrt(edges[:-1] * edges[1:]))
            if (higher := self.peaks(gains, trials, 8, most=4)[1][0]) <= peak * (1 + _RESOLUTION):
                break
            peak = higher
        return math.inf if peak >= 1e100 or self._is_unbounded(gains) else float(peak)

    def _is_unbounded(self, gains: Curve) -> bool:
        """Whether the ratio grows without end towards 0, ∞ or a notch of the limit."""
        (low, high), (first, last) = self.band or (0, math.inf), self.ends
        pairs = [(first, 3 * first)] * (low == 0)
        pairs += [(last, last / 3)] * (high == math.inf and not self.dt)
        zeros = s_plane(np.roots(self.limit.numerator).astype(complex), float(self.limit.dt))[0]
        notches = zeros.imag[(np.abs(zeros.real) <= 1e-12 * zeros.imag) & (zeros.imag > 0)]
        for notch in notches[(notches >= first) & (notches <= last)]:
            pairs.append((notch * (1 - 1e-7), notch * (1 - 3e-7)))
        for pair in map(np.array, pairs):
            near, far = gains(pair) / self.limit(pair)
            if near > 1.5 * far and gains(pair)[0] > 1e-12 * gains(self.grid(2)).max():
                return True
        # A gain that is small but not zero at DC shows only below the loop's slowest zero.
        if low == 0 and self.limit(np.zeros(1))[0] <= 1e-3 * self.limit(np.array([first]))[0]:
            at_zero, at_first = gains(np.array([0, first]))
            return bool(at_zero > 1e-5 * at_first + 1e-12 * gains(self.grid(2)).max())
        return False

    def _crossings(self, system: System, level: float) -> Array:
        """Return the frequencies at which a singular value may equal `level` times the limit.

        With the limit n/d and any q of their degree, these are the imaginary zeros of
        |level·n/q|² − (M·d/q)ᴴ(M·d/q).
        """
        M = system.bilinear() if self.dt else system
        M = M if M.D.shape[1] <= M.D.shape[0] else M.transposed()
        top, bottom = self._rational_limit()
        outputs, inputs = M.D.shape
        F = _fractions([bottom, level * top], inputs)
        B, C = np.pad(M.B, ((0, 0), (0, inputs))), np.pad(M.C, ((0, inputs), (0, 0)))
        both = System(M.A, B, C, la.block_diag(M.D, np.eye(inputs)))
        values = spectral_zeros(both @ F, np.append(np.ones(outputs), -np.ones(inputs)))
        found = values.imag[np.abs(values.real) < 1e-2 * values.imag]
        return 2 * np.arctan(found) / self.dt if self.dt else found

    def _rational_limit(self) -> tuple[Array, Array]:
        """Return the limit in s, or under sampling in (z − 1)/(z + 1), as Tustin's rule has it."""
        limit, size = self.limit, max(len(self.limit.numerator), len(self.limit.denominator))
        above = np.poly1d([1, 1] if limit.dt else [2 / self.dt if self.dt else 1, 0])
        below = np.poly1d([-1, 1] if limit.dt else [1])
        powers = [above**k * below ** (size - 1 - k) for k in range(size)]
        top, bottom = (
            sum((power * c for c, power in zip(each[::-1], powers, strict=False)), np.poly1d([0]))
            for each in (limit.numerator, limit.denominator)
        )
        return top.coeffs, bottom.coeffs


def _fractions(numerators: list[Array], copies: int) -> System:
    """Return the polynomials over one stable denominator, stacked, for so many signals."""
    degree = max(map(len, numerators)) - 1
    roots = np.abs(np.concatenate([np.roots(each) for each in numerators]))
    common = np.poly(-np.resize(roots[roots > 0] if roots.any() else 1.0, degree)) * np.ones(1)
    tops = np.array([np.pad(each, (degree + 1 - len(each), 0)) for each in numerators])
    tops = tops / np.abs(tops[0] / common).max()
    A = la.companion(common) if degree else np.zeros((0, 0))
    parts = A, np.eye(degree, 1), tops[:, 1:] - tops[:, :1] * common[1:], tops[:, :1]
    A, B, C, D = (np.kron(part, np.eye(copies)) for part in parts)
    return System(A, B, C, D)
