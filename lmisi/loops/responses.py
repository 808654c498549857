"""The loop that tuning closes around a plant's response, where no matrices describe the plant.

That response does not depend on the controller, so it is kept, and each iterate only closes its
own controller around it. The matrices of the base class approximate the plant, and precondition
the descent.
"""

import math
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from lmisi.arguments import Array
from lmisi.frequency.axis import boundary
from lmisi.loops.channel import Channel
from lmisi.loops.closing import unstacked
from lmisi.loops.delays.controller import LinkDelay
from lmisi.loops.differentiable import DifferentiableLoop
from lmisi.loops.scales import Scales
from lmisi.systems.plant import Plant


class ExactResponse(Protocol):
    """What the iterates of a descent share. Below the frequency `low`, the matrices are used."""

    links: tuple[LinkDelay, ...]
    low: float

    def at(self, points: Array) -> Array:
        """Return the plant's transfer matrix from [w; u] to [z; y]."""


class Closed(NamedTuple):
    """The responses of the plant and of K at some points, and the sensitivity (I − GK)⁻¹."""

    plant: Array
    K: Array
    S: Array

    @classmethod
    def of(cls, plant: Array, K: Array) -> "Closed":
        m, p = K.shape[1:]
        return cls(plant, K, np.linalg.inv(np.eye(p) - plant[:, -p:, -m:] @ K))

    def map(self, channel: Channel) -> Array:
        """Return the response of one channel."""
        (P, K, values), (m, p), source = self, self.K.shape[1:], channel.source
        if source != "y":
            values = values @ (P[:, -p:, -m:] if source == "u" else P[:, -p:, :-m])
        if channel.target != "y":
            values = K @ values + np.eye(m) if source == "u" else K @ values
        if channel.target == "z":
            values = P[:, :-p, -m:] @ values + (P[:, :-p, :-m] if source == "w" else 0)
        values = values[:, channel.rows][:, :, channel.columns]
        return values + channel.offset * np.eye(*values.shape[1:]) if channel.offset else values


class ResponseLoop(DifferentiableLoop):
    """A loop whose response is that of the exact plant, and of the exact delays of the links."""

    def __init__(
        self, plant: Plant, gain: Array, scales: Scales, memory: Any, *, exact: ExactResponse
    ) -> None:
        super().__init__(plant, gain, scales, memory)
        self.exact, self._low, self._K = exact, exact.low, unstacked(gain, scales.order, plant.dt)
        self._known: dict[bytes, tuple[Closed, Array]] = {}

    def state_weighted(self) -> DifferentiableLoop:
        """The states are known only in the approximation."""
        view = cast(ResponseLoop, super().state_weighted())
        view._low = math.inf
        return view

    def _close(self, points: Array) -> tuple[Closed, Array]:
        """Return the loop at some points, and there the map from a drive to K's own states."""
        if (key := points.tobytes()) not in self._known:
            K = self._K
            pencils = points[:, None, None] * np.eye(K.order) - K.A
            drives = np.ones((len(points), 1, K.order), complex)
            # One state of each approximation carries what the delay has beyond its feedthrough.
            for link in self.exact.links:
                state, product, direct = link.port
                pencils[:, link.states[:, None], link.states] = 0
                drives[:, 0, link.states] = 0
                drives[:, 0, state] = (np.exp(-points * link.time) - direct) / product
                pencils[:, link.states] *= drives[:, 0, link.states, None]
                pencils[:, link.states, link.states] = 1
            states = np.linalg.inv(pencils) * drives
            self._known[key] = Closed.of(self.exact.at(points), K.D + K.C @ states @ K.B), states
        return self._known[key]

    def _lifted(self, states: Array, left: Array, right: Array) -> tuple[Array, Array]:
        """Turn L and R for the controller's response into those that `chain` expects."""
        K, D22 = self._K, self.plant.D22
        left = np.concatenate([left, left @ (K.C @ states)], axis=2)
        right = np.concatenate([right, states @ K.B @ right], axis=1)
        if D22.any():
            left, right = left - left @ self.gain @ D22, right - D22 @ self.gain @ right
        return left, right

    def response(self, frequencies: Array) -> Array:
        points, low = boundary(frequencies, float(self.plant.dt)), frequencies < self._low
        if not low.any():
            return self._close(points)[0].map(self.channel)
        values = super().response(frequencies)
        if not low.all():
            values[~low] = self._close(points[~low])[0].map(self.channel)
        return values

    def at(self, point: Any) -> tuple[Array, Array, Array]:
        if (low := np.abs(point).ravel() < self._low).all():
            return super().at(point)
        (closed, states), own = self._close(point.ravel()[~low]), self.channel
        left = closed.map(Channel(own.z, None, "u", own.target))
        right = closed.map(Channel(None, own.w, own.source, "y"))
        parts = closed.map(own), *self._lifted(states, left, right)
        if not low.any():
            return parts
        whole = super().at(point)
        for out, exact in zip(whole, parts, strict=True):
            out[~low] = exact
        return whole
