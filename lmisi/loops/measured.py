"""The loop around a measured plant, for the judge and for tuning.

Peaks are taken over the samples. Loop margins and plots interpolate between them.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from lmisi.arguments import Array
from lmisi.errors import InputError
from lmisi.frequency.axis import boundary
from lmisi.linalg.mu import EXACT, BlockStructure
from lmisi.linalg.response import adjoint, response
from lmisi.linalg.stability import poles
from lmisi.loops.channel import Channel
from lmisi.loops.closing import unstacked
from lmisi.loops.delays.controller import exact_controller
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.loop import VerifiedLoop
from lmisi.loops.mu import Scalings
from lmisi.loops.nyquist import TooFewData, is_stable
from lmisi.loops.scales import Scales
from lmisi.systems.limit import Band, Limit
from lmisi.systems.measured import MeasuredModel
from lmisi.systems.plant import Plant

# An H2 norm is refused if what lies beyond the data may add this share to its square.
_TAIL = 0.02


def _closed(plant: Array, K: Array) -> dict[str, dict[str, Array]]:
    """Return the closed loop's maps by their target and source, from the open responses."""
    m, p = K.shape[1:]
    (P11, P12), (P21, P22) = (np.split(rows, [-m], 2) for rows in np.split(plant, [-p], 1))
    S = np.linalg.inv(np.eye(p) - P22 @ K)
    y = {"w": S @ P21, "u": S @ P22, "y": S}
    u = {"w": K @ y["w"], "u": K @ y["u"] + np.eye(m), "y": K @ S}
    return {"y": y, "u": u, "z": {key: P12 @ u[key] + (P11 if key == "w" else 0) for key in u}}


def _selected(maps: dict[str, dict[str, Array]], channel: Channel) -> Array:
    values = maps[channel.target][channel.source][:, channel.rows][:, :, channel.columns]
    return np.asarray(values + channel.offset * np.eye(*values.shape[1:]))


def _frequencies(points: Array, dt: float) -> Array:
    return np.asarray(np.abs(np.angle(points)) / dt if dt else points.imag)


def _quadrature(model: MeasuredModel) -> tuple[Array, float]:
    """Return the trapezoidal rule for a squared H2 norm, and what it adds to its last weight.

    That stands for the rest of the axis, along which the gain is taken to fall as 1/ω.
    """
    grid, dt = model.grid, float(model.system.dt)
    rest = np.clip(math.pi / dt - grid[-1], 0, grid[-1]) if dt else grid[-1]
    edges = np.concatenate([[0], (grid[1:] + grid[:-1]) / 2, grid[-1:] + rest])
    return np.diff(edges) * (dt or 1) / math.pi, float(rest * (dt or 1) / math.pi)


@dataclass(frozen=True, eq=False)
class MeasuredLoop(VerifiedLoop):
    """A loop that is stable if `is_stable` says so. Above the data its response is NaN."""

    model: MeasuredModel

    @property
    def is_stable(self) -> bool:
        return is_stable(self.model, self._controller(self.model.grid), poles(self.K.A))

    def _controller(self, frequencies: Array) -> Array:
        if self.K.discrete:
            return response(self.K, boundary(frequencies, self.K.dt))
        return exact_controller(self.K).at(1j * frequencies)

    def at(self, channel: Channel, points: Array) -> Array:
        wanted, grid = _frequencies(points, float(self.plant.dt)), self.model.grid
        known = wanted.clip(grid[0], grid[-1])
        values = _selected(_closed(self.model.at(known)[0], self._controller(known)), channel)
        return np.where((wanted > grid[-1] * (1 + 1e-9))[:, None, None], np.nan, values)

    def grid(self, channel: Channel) -> Array:
        return self.model.frequencies

    @property
    def poles(self) -> Array:
        return np.zeros(0, complex)

    def direct(self, channel: Channel) -> Array:
        return np.zeros_like(super().direct(channel))

    def peak(self, channel: Channel, limit: Limit, band: Band | None) -> float:
        samples = self.model.within(band)
        return float((self.gains(channel, samples) / limit(samples)).max())

    def mu(self, channel: Channel, blocks: BlockStructure) -> float:
        curve, samples = partial(self.response, channel), self.model.frequencies
        return float(Scalings(blocks).solve(curve, samples, (32, EXACT), share=0.99)[:, 0].max())

    def h2(self, channel: Channel) -> float:
        grid, (weights, rest) = self.model.grid, _quadrature(self.model)
        squares = np.linalg.norm(self.response(channel, grid), axis=(1, 2)) ** 2
        if squares[-1] * rest > _TAIL * (total := squares @ weights):
            raise TooFewData(
                f"the data are too narrow for an H2 norm: at their highest frequency, "
                f"{grid[-1]:g}, the closed loop has not rolled off. Measure higher, or limit a peak"
            )
        return math.sqrt(total)


class MeasuredTuningLoop(DifferentiableLoop):
    """The same loop for tuning. The plant's fit only preconditions the descent."""

    only_on_grid = True

    def __init__(
        self,
        plant: Plant,
        gain: Array,
        scales: Scales,
        memory: dict[Any, Any],
        model: MeasuredModel,
    ) -> None:
        super().__init__(plant, gain, scales, memory)
        self._model, self._K = model, unstacked(gain, scales.order, plant.dt)
        self._fit = partial(DifferentiableLoop, plant, gain, scales)
        self._gains = response(self._K, boundary(model.grid, float(plant.dt)))
        self._maps = _closed(model.on_grid[0], self._gains)

    def state_weighted(self) -> DifferentiableLoop:
        return self._fit().state_weighted()

    def chain(self, gradient: Array) -> Array:
        return gradient

    @cached_property
    def margin(self) -> float:
        """Only its sign is known. A loop on which the data cannot decide counts as unstable."""
        with suppress(InputError):
            if is_stable(self._model, self._gains, np.linalg.eigvals(self._K.A)):
                return self.scales.rate
        return -self.scales.rate

    def grid(self, limit: Limit, band: Band | None) -> Array:
        return self._model.within(band)

    def _on_samples(self, channel: Channel, frequencies: Array) -> Array:
        rows = np.searchsorted(self._model.grid[:-1], frequencies * (1 - 1e-12))
        return np.asarray(_selected(self._maps, channel)[rows])

    def response(self, frequencies: Array) -> Array:
        return self._on_samples(self.channel, frequencies)

    def at(self, point: Any) -> tuple[Array, Array, Array]:
        own, K, where = self.channel, self._K, _frequencies(point.ravel(), float(self.plant.dt))
        left = self._on_samples(Channel(own.z, None, "u", own.target), where)
        right = self._on_samples(Channel(None, own.w, own.source, "y"), where)
        states = np.linalg.inv(point * np.eye(K.order) - K.A)
        left, right = (
            np.dstack([left, left @ K.C @ states]),
            np.hstack([right, states @ K.B @ right]),
        )
        return self.response(where), left, right

    def h2(self) -> Pieces:
        M, left, right = self.at(boundary(self._model.grid, float(self.plant.dt))[:, None, None])
        weighted = adjoint(M) * _quadrature(self._model)[0][:, None, None]
        value = math.sqrt(max(np.einsum("kij,kji->", weighted, M).real, 1e-300))
        slope = (right @ weighted @ left).real.sum(axis=0).T / value
        return Pieces(np.array([value]), lambda weights: weights[0] * slope, self)
