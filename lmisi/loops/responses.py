"""The loop that tuning closes around a plant's response, where no matrices describe the plant.

That response does not depend on the controller, so it is kept, and each iterate only closes its
own controller around it. The matrices of the base class approximate the plant, and precondition
the descent.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from lmisi.arguments import Array
from lmisi.frequency.axis import boundary
from lmisi.linalg.response import response
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.closing import unstacked
from lmisi.loops.delays.controller import LinkDelay, exact_controller
from lmisi.loops.differentiable import DifferentiableLoop
from lmisi.loops.scales import Scales
from lmisi.systems.dead_time import DeadTime
from lmisi.systems.plant import Plant

# Eigenvectors that are worse conditioned than this would spoil a sum over the modes.
_MOST_CONDITION = 1e4


def transfer(model: DeadTime) -> Callable[[Array], Array]:
    """Return the function that gives a model's response at any points.

    It is a sum over the modes, which takes far less time than a linear system at each point.
    """
    system, times = model.system, np.array(model.times)
    values, V = np.linalg.eig(system.A)
    opened: Callable[[Array], Array] = partial(response, system)
    if system.order and np.linalg.cond(V) < _MOST_CONDITION:
        residues = np.einsum("ik,kj->kij", system.C @ V, np.linalg.solve(V, system.B))
        residues, D = residues.reshape(system.order, -1), system.D

        def opened(points: Array) -> Array:
            return np.asarray((1 / (points[:, None] - values) @ residues).reshape(-1, *D.shape) + D)

    def closed(points: Array) -> Array:
        M, k = opened(points), len(times)
        into = M[:, :, -k:] * np.exp(-points[:, None, None] * times)
        ports = np.linalg.solve(np.eye(k) - into[:, -k:], M[:, -k:, :-k])
        return np.asarray(M[:, :-k, :-k] + into[:, :-k] @ ports)

    return closed if len(times) else opened


def _controller(K: System, links: tuple[LinkDelay, ...]) -> Callable[[Array], Array]:
    return transfer(exact_controller(K, links).dead_time if links else DeadTime(K, ()))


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
        self._controller = cache(partial(_controller, self._K, exact.links))
        self._known: dict[bytes, Closed] = {}

    def state_weighted(self) -> DifferentiableLoop:
        """The states are known only in the approximation."""
        view = cast(ResponseLoop, super().state_weighted())
        view._low = math.inf
        return view

    def _close(self, points: Array) -> Closed:
        if (key := points.tobytes()) not in self._known:
            self._known[key] = Closed.of(self.exact.at(points), self._controller()(points))
        return self._known[key]

    def _states(self, points: Array) -> Array:
        """Return the map from a drive of K's own states to those states, at each point."""
        pencils = points[:, None, None] * np.eye(self._K.order) - self._K.A
        drives = np.ones((len(points), 1, self._K.order), complex)
        # One state of each approximation carries what the delay has beyond its feedthrough.
        for link in self.exact.links:
            state, product, direct = link.port
            pencils[:, link.states[:, None], link.states] = 0
            drives[:, 0, link.states] = 0
            drives[:, 0, state] = (np.exp(-points * link.time) - direct) / product
            pencils[:, link.states] *= drives[:, 0, link.states, None]
            pencils[:, link.states, link.states] = 1
        return np.asarray(np.linalg.inv(pencils) * drives)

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
            return self._close(points).map(self.channel)
        values = super().response(frequencies)
        if not low.all():
            values[~low] = self._close(points[~low]).map(self.channel)
        return values

    def at(self, point: Any) -> tuple[Array, Array, Array]:
        if (low := np.abs(point).ravel() < self._low).all():
            return super().at(point)
        closed, own = self._close(points := point.ravel()[~low]), self.channel
        left = closed.map(Channel(own.z, None, "u", own.target))
        right = closed.map(Channel(None, own.w, own.source, "y"))
        parts = closed.map(own), *self._lifted(self._states(points), left, right)
        if not low.any():
            return parts
        whole = super().at(point)
        for out, exact in zip(whole, parts, strict=True):
            out[~low] = exact
        return whole
