"""The closed loop as tuning sees it, where the plant has dead time.

Poles and H2 norms come from the Padé approximation. Peaks do not: a controller that does not roll
off has them in the delays' ripple, far beyond the band of any approximation.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.closing import augmented
from lmisi.loops.differentiable import DifferentiableLoop
from lmisi.loops.scales import Scales
from lmisi.systems.dead_time import DeadTime
from lmisi.systems.limit import Band, Limit
from lmisi.systems.matrices import split
from lmisi.systems.plant import Plant, derive

# Below the frequency where the approximation has this error, it stands for the delays.
_EXACT = 1e-9
# The ripple is followed at so many points for each order of the approximation, one radian apart.
_RIPPLE_POINTS = 30
# It is sampled up to this multiple of the last of those frequencies.
_FAR = 30


class Ported(NamedTuple):
    """A plant whose delayed signals v count as states, with e^(sθ)·v in place of s·v.

    `lags` holds each state's θ, and 0 for an ordinary state.
    """

    plant: Plant
    lags: Array
    dead_time: DeadTime


def ported(plant: Plant, order: int) -> Ported | None:
    """Return a plant's exact model, `augmented` for a controller, or None without dead time."""
    if not (exact := plant.dead_time):
        return None
    G, k = exact.system, len(exact.times)
    A = np.block([[G.A, G.B[:, -k:]], [G.C[-k:], G.D[-k:, -k:]]])
    B, C = np.vstack([G.B, G.D[-k:]])[:, :-k], np.hstack([G.C, G.D[:, -k:]])[:-k]
    extended = derive(plant, **split(System(A, B, C, G.D[:-k, :-k]), plant.nz, plant.nw))
    return Ported(augmented(extended, order), np.pad(exact.times, (G.order, order)), exact)


class ExactDelayLoop(DifferentiableLoop):
    """A loop whose frequency response holds the exact delays."""

    def __init__(
        self, plant: Plant, gain: Array, scales: Scales, memory: dict[Any, Any], exact: Ported
    ) -> None:
        super().__init__(plant, gain, scales, memory)
        self._ported, self._low = exact, exact.dead_time.band(_EXACT)
        self._exact = DifferentiableLoop(exact.plant, gain, scales)

    def viewed(self, plant: Plant) -> Any:
        """Other signals than a Channel's are known only in the approximation."""
        view: Any = super().viewed(plant)
        view._low = math.inf
        return view

    def select(self, channel: Channel) -> DifferentiableLoop:
        view: Any = super().select(channel)
        view._exact, view._low = self._exact.select(channel), self._low
        return view

    def _pencils(self, points: Array) -> Array:
        lags = self._ported.lags
        return np.where(lags > 0, np.exp(points * lags), points) * np.eye(len(lags)) - self._exact.A

    def response(self, frequencies: Array) -> Array:
        high, loop = frequencies > self._low, self._exact
        values = np.empty((len(frequencies), *self.D.shape), complex)
        values[~high] = super().response(frequencies[~high])
        if high.any():
            solved = np.linalg.solve(
                self._pencils(1j * frequencies[high, None, None]), loop.B[None]
            )
            values[high] = np.einsum("ij,kjl->kil", loop.C, solved, optimize=True) + loop.D
        return values

    def at(self, point: Any) -> tuple[Array, Array, Array]:
        parts = super().at(point)
        if point is None or not np.any(high := np.abs(point) > self._low):
            return parts
        exact = self._exact.through(self._pencils(np.where(high, point, 1j * self._low)))
        response, left, right = (np.where(high, *pair) for pair in zip(exact, parts, strict=True))
        return response, left, right

    def grid(self, limit: Limit, band: Band | None) -> Array:
        grid, delays = super().grid(limit, band), self._ported.dead_time
        ripple = np.arange(1, _RIPPLE_POINTS * delays.order) / sum(delays.times)
        # Further out the ripple's envelope is smooth, so one period at each frequency will do.
        far = grid[(grid > ripple[-1]) & (grid < _FAR * ripple[-1]), None]
        ripple = np.append(ripple, far + np.linspace(0, 2 * math.pi / max(delays.times), 9))
        return np.union1d(grid, ripple[(ripple > max(grid[0], self._low)) & (ripple < grid[-1])])
