"""A closed loop with exact dead times, measured against its rational approximation.

Below the frequency `low` the two agree to rounding. So only higher frequencies need the exact
delays, and there neither integrators nor slow poles trouble the numerics.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.linalg.response import response
from lmisi.linalg.system import System
from lmisi.systems.dead_time import DeadTime, pade, through_delays

# An approximation that is this close to the delay counts as exact.
_EXACT = 1e-12
# No phase may change by more than this, in radians, from one frequency to the next.
_PHASE_STEP = 0.4
# So many frequencies at that step follow the ripple that the delays give to a gain.
_RIPPLE_POINTS = 1500
# A loop whose gain stays above 1 for more steps than this encircles the origin many times.
_MOST_POINTS = 50_000


@dataclass(frozen=True, eq=False)
class Delayed:
    """A loop in which the controller is closed, and whose last ports wait for the delays."""

    ported: System
    dead_time: DeadTime

    @property
    def low(self) -> float:
        return self.dead_time.band(_EXACT)

    @property
    def _step(self) -> float:
        return _PHASE_STEP / sum(self.dead_time.times)

    def response(self, frequencies: Array) -> Array:
        """Return the exact transfer matrix at frequencies above `low`."""
        delays = np.exp(-1j * np.outer(frequencies, self.dead_time.times))
        return through_delays(response(self.ported, 1j * frequencies), delays)

    def ripple(self, grid: Array) -> Array:
        """Add to a grid the points that follow the ripple: all at first, then a period at each."""
        steps = self.low + self._step * np.arange(_RIPPLE_POINTS)
        period = np.linspace(0, 2 * math.pi / max(self.dead_time.times), 12)
        added = np.append(steps, grid[grid > steps[-1], None] + period)
        return np.union1d(grid, added[(added > grid[0]) & (added < grid[-1])])

    def h2_correction(self, approximation: System) -> float:
        """Return what the exact delays add to the squared H2 norm, by Parseval's theorem.

        Far out the grid no longer follows the ripple, and its many points average it instead.
        """
        steps = self.low + self._step / 2 * np.arange(4 * _RIPPLE_POINTS)
        grid = np.union1d(steps, self._grid(la.eigvals(approximation.A), per_decade=400))
        exact, rational = self.response(grid), response(approximation, 1j * grid)
        squares = [np.sum(np.abs(each) ** 2, axis=(1, 2)) for each in (exact, rational)]
        if squares[0][-20:].max() > 1e-4 * squares[0].max():
            return math.inf  # A direct feedthrough cancels only in the approximation.
        change = squares[0] - squares[1]
        return float((change[1:] + change[:-1]) @ np.diff(grid) / (2 * math.pi))

    def has_same_unstable_poles(self, shift: float = 0.0) -> bool:
        """Whether as many poles as in the approximation lie to the right of Re s = shift.

        With M the map around the delays, that is so if det(I − M·delays)/det(I − M·Padé) does not
        encircle the origin. Where no phases of the delays can make either singular, its angle is
        read from eigenvalues; elsewhere it is followed in small steps.
        """
        grid = self._grid(la.eigvals(self._around.A) - shift, per_decade=40)
        angles, small = self._angles(shift + 1j * grid)
        while small[-1] and len(grid) < _MOST_POINTS:
            changes, calm = np.diff(angles), small[1:] & small[:-1]
            changes = np.where(calm, changes, np.angle(np.exp(1j * changes)))
            coarse = ~calm & ((np.abs(changes) > _PHASE_STEP) | (np.diff(grid) > self._step))
            if not coarse.any():
                return bool(abs(changes.sum() - angles[-1]) < math.pi)
            if np.diff(grid)[coarse].min() < 1e-12 * self.low:
                break  # A pole lies on the line.
            at = np.flatnonzero(coarse) + 1
            between = (grid[at - 1] + grid[at]) / 2
            added = between, *self._angles(shift + 1j * between)
            grid, angles, small = map(np.insert, (grid, angles, small), [at] * 3, added)
        return False

    @cached_property
    def _around(self) -> System:
        ports = slice(-len(self.dead_time.times), None)
        return self.ported.select(ports, ports)

    def _angles(self, points: Array) -> tuple[Array, Array]:
        """Return the angle of the ratio, and where the spectral radius of |M·delays| is below 1."""
        M, times = response(self._around, points), np.array(self.dead_time.times)
        scaled = np.outer(points, times)
        rational = response(pade(1, self.dead_time.order), scaled.ravel()).reshape(scaled.shape)
        loops = [M * delays[:, None] for delays in (np.exp(-scaled), rational)]
        exact, approximate = (np.angle(1 - np.linalg.eigvals(L)).sum(axis=1) for L in loops)
        radii = np.abs(np.linalg.eigvals(np.maximum(*map(np.abs, loops)))).max(axis=1)
        return exact - approximate, radii < 1

    def _grid(self, poles: Array, per_decade: int) -> Array:
        """Return frequencies from `low` to far beyond the poles, and densely near sharp ones."""
        high = 1e4 * max(np.abs(poles).max(initial=0), self.low)
        sweep = np.geomspace(self.low, high, int(per_decade * math.log10(high / self.low)))
        sharp = poles[poles.imag > 3 * np.abs(poles.real)]
        widths = np.maximum(np.abs(sharp.real), 1e-9 * sharp.imag)
        around = sharp.imag[:, None] + widths[:, None] * np.sinh(np.linspace(-8, 8, per_decade))
        return np.union1d(sweep, around[around > self.low])
