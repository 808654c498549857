"""The frequency axis, in rad per unit of time in both time domains, and grids along it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmisi.arguments import Array
from lmisi.systems.limit import Band, Limit

CONSTANT = Limit((1.0,))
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
    limit: Limit = CONSTANT
    band: Band | None = None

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
        """Return frequencies that resolve every pole, in rising order.

        A rational function changes only as fast as its nearest pole allows. So where resonances
        overlap, their points are thinned to steps in proportion to the distance of that pole.
        """
        (low, high), sizes = self.ends, np.abs(self._features)
        slow, fast = (min(max(each, low), high) for each in (sizes.min() / 20, sizes.max() * 20))
        count = 2 + int(per_decade * math.log10(fast / slow))
        sharp = self._features[self._features.imag > (1 - _SHARP**2 / 2) * sizes]
        widths = np.maximum(np.abs(sharp.real), 1e-9 * sharp.imag)
        around = np.sort((sharp.imag[:, None] + widths[:, None] * _OFFSETS).ravel())
        if len(sharp) > 1:
            nearest = np.hypot(around[:, None] - sharp.imag, widths).min(axis=1)
            steps = np.cumsum(np.diff(around, prepend=0) / nearest) * per_decade / math.log(10)
            around = around[np.unique(np.floor(steps), return_index=True)[1]]
        grid = np.concatenate([_spaced(low, high, 9), _spaced(slow, fast, count), around])
        grid = np.sort(grid.clip(low, high))
        return np.append(grid[:-1][grid[:-1] < (1 - 1e-11) * grid[1:]], high)


def _spaced(low: float, high: float, count: int) -> Array:
    """Return np.geomspace(low, high, count), whose checks take longer than a small loop's poles."""
    return np.asarray(low * (high / low) ** (np.arange(count) / (count - 1)))
