"""Loops of many states and few signals, measured through a factored loop at a nearby gain.

Let N be that loop's map from an addition to u to y, and Δ the change of the gain. While the
eigenvalues of Δ·N stay small along the frequency axis, the new loop is stable by Nyquist's
criterion, and has no sharp peak that the old grid would miss. Its response is then a small linear
system at each frequency, and the states need no new factorisation.
"""

from functools import cached_property
from typing import Any

import numpy as np

from lmisi.arguments import Array
from lmisi.frequency.axis import CONSTANT
from lmisi.loops.differentiable import DifferentiableLoop
from lmisi.loops.scales import Scales
from lmisi.systems.limit import Band, Limit
from lmisi.systems.plant import Plant, derive

# A factorisation outweighs the small systems from this many states for each input and measurement.
STATES_PER_SIGNAL = 16
# The largest eigenvalue of Δ·N on the grid. It leaves a factor 2 for the rise between its points.
_TRUSTED = 0.5


def nearby_loop(plant: Plant, gain: Array, scales: Scales, memory: Any) -> DifferentiableLoop:
    """Return the loop, through the last one that was factored if that is near enough."""
    if "factored" in memory:
        factored, N = memory["factored"]
        loop = _NearbyLoop(plant, gain, scales, memory, factored)
        products = loop.change @ N if plant.m <= plant.p else N @ loop.change
        if np.abs(np.linalg.eigvals(products)).max() < _TRUSTED:
            return loop
    factored = DifferentiableLoop(plant, gain, scales, memory)
    if factored.margin > 0 and "h2" not in memory:  # Gramians need each loop's own factorisation.
        N = _opened(factored, plant, 0, 0).response(factored.grid(CONSTANT, None))
        memory["factored"] = factored, N
    return factored


def _opened(loop: DifferentiableLoop, plant: Plant, nz: int, nw: int) -> DifferentiableLoop:
    """Return the loop from so many of the plant's w and an addition to u, to its z and y."""
    D12 = np.vstack([plant.D12[:nz], np.zeros((plant.p, plant.m))])
    D21 = np.hstack([plant.D21[:, :nw], np.zeros((plant.p, plant.m))])
    B1, C1 = np.hstack([plant.B1[:, :nw], plant.B2]), np.vstack([plant.C1[:nz], plant.C2])
    D11 = np.vstack([np.hstack([plant.D11[:nz, :nw], plant.D12[:nz]]), D21])
    return loop.viewed(derive(plant, B1=B1, C1=C1, D11=D11, D12=D12, D21=D21))


class _NearbyLoop(DifferentiableLoop):
    """Only its poles and Gramians, if anything asks for them, take a factorisation."""

    def __init__(
        self, plant: Plant, gain: Array, scales: Scales, memory: Any, factored: DifferentiableLoop
    ) -> None:
        super().__init__(plant, gain, scales, memory)
        self._factored, self.change = factored, self._solved - factored._solved

    @cached_property
    def margin(self) -> float:
        return self._factored.margin

    def grid(self, limit: Limit, band: Band | None) -> Array:
        return self._factored.grid(limit, band)

    def _connect(self, plant: Plant) -> None:
        super()._connect(plant)
        self._whole: DifferentiableLoop | None = None

    def _around(self) -> DifferentiableLoop:
        self._whole = self._whole or _opened(self._factored, self.plant, *self.shape)
        return self._whole

    def at(self, point: Any) -> tuple[Array, Array, Array]:
        return self._closed(self._around().at(point)[0])

    def response(self, frequencies: Array) -> Array:
        return self._closed(self._around().response(frequencies))[0]

    def _closed(self, whole: Array) -> tuple[Array, Array, Array]:
        """Close the change of the gain around the responses [M, L; R, N]."""
        (nz, nw), change = self.shape, self.change
        M, L = whole[..., :nz, :nw], whole[..., :nz, nw:]
        R, N = whole[..., nz:, :nw], whole[..., nz:, nw:]
        inverse = np.linalg.inv(np.eye(len(change)) - change @ N)
        moved = inverse @ change @ R
        return M + L @ moved, L @ inverse, R + N @ moved
