"""The response and the H2 norm of a loop with delays, as tuning sees them.

The plant's exact response does not depend on the controller, so it is kept, and each iterate only
closes its own controller around it. The Padé model that the base class holds serves where it is
exact to nine digits, and to precondition the descent.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.frequency.axis import Sweep
from lmisi.linalg.stability import poles
from lmisi.loops.channel import Channel
from lmisi.loops.closing import unstacked
from lmisi.loops.delays.controller import LinkDelay
from lmisi.loops.delays.judged import hidden_integrators, lagged_plant
from lmisi.loops.delays.model import DelaySystem
from lmisi.loops.delays.quadrature import integral
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.scales import Scales
from lmisi.systems.dead_time import known_band
from lmisi.systems.limit import Band, Limit
from lmisi.systems.matrices import joined
from lmisi.systems.plant import Plant

# Up to the first fraction of the known band the Padé model is exact to 1e-9. Up to the second it
# is within 1e-4, which locates a peak so well that its height is again exact to about 1e-8.
_EXACT, _CLOSE = 0.2, 0.75
# The ripple is followed for this many periods, and then for one period at each later frequency
# up to this multiple of the plant's fastest pole. Each period gets this many points.
_PERIODS, _FAR, _POINTS = 6, 100, 8
# This many points resolve the last period, and as many sample the phases of several delays.
_LAST_POINTS = 80
# The judge may find an H2 norm this much higher.
_H2_ALLOWANCE = 5e-5


class ExactPlant:
    """What the iterates of a descent share: the plant's exact response, and the links' delays."""

    def __init__(self, plant: Plant, links: tuple[LinkDelay, ...]) -> None:
        self.lagged, self.lags = lagged_plant(plant)
        self.links, self.hidden = links, hidden_integrators(plant)
        model = DelaySystem(joined(vars(self.lagged), 0), self.lags).conditioned()
        self._cached = lru_cache(16)(lambda points: model.at(np.frombuffer(points, complex)))
        late = max((link.time for link in links), default=0)
        self.band = known_band(max(model.longest, late))
        self.period = 2 * math.pi / (model.longest + late)
        # The margin keeps the grid off undamped poles of the plant.
        own = poles(model.opened.A)
        own = np.append(own - 1e-4 * np.abs(own), -self.band)
        top = _FAR * max(np.abs(own).max(), self.period)
        self.smooth = Sweep(own, 0, band=(self.band, top)).grid(4) * (1 + 1e-5)
        turns = self.period * np.arange(1, _POINTS * _PERIODS) / _POINTS
        self.turns = turns[:_POINTS]
        later = self.smooth[self.smooth > turns[-1], None] + self.turns
        # Where the loop may not roll off, its ripple is highest at the end, under some phases.
        k = np.arange(_LAST_POINTS if plant.D22.any() else 0)
        last = 30 * top + self.period * np.append(k / _LAST_POINTS, k**2 * math.e)
        self.grid = np.unique(np.concatenate([self.smooth, turns, later.ravel(), last]))

    def at(self, points: Array) -> Array:
        """Return the transfer matrix from [w; u] to [z; y]."""
        return self._cached(points.astype(complex).tobytes())


class _Closed(NamedTuple):
    """At some points: the plant, K, (I − GK)⁻¹, and the map Φ from a drive to K's own states."""

    plant: Array
    K: Array
    sensitivity: Array
    states: Array


class ResponseLoop(DifferentiableLoop):
    """A loop whose response and H2 norms are those of the exact delays."""

    def __init__(
        self, plant: Plant, gain: Array, scales: Scales, memory: Any = None, *, exact: ExactPlant
    ) -> None:
        super().__init__(plant, gain, scales, memory)
        self.exact, self._low = exact, _EXACT * exact.band
        self._K, self._known = unstacked(gain, scales.order, 0), dict[bytes, _Closed]()

    def viewed(self, plant: Plant) -> Any:
        """Other signals than a Channel's are known only in the approximation."""
        view: Any = super().viewed(plant)
        view._low = math.inf
        return view

    def select(self, channel: Channel) -> DifferentiableLoop:
        view: Any = super().select(channel)
        view._low = self._low
        return view

    def _close(self, points: Array) -> _Closed:
        if (key := points.tobytes()) not in self._known:
            K, P, order = self._K, self.exact.at(points), self._K.order
            A, factors = K.A.copy(), np.ones((len(points), order), complex)
            diagonal = points[:, None] * factors
            # One state of each approximation carries what the delay has beyond its feedthrough.
            for link in self.exact.links:
                state, product, direct = link.port
                A[np.ix_(link.states, link.states)] = 0
                diagonal[:, link.states], factors[:, link.states] = 1, 0
                factors[:, state] = (np.exp(-points * link.time) - direct) / product
            pencils = diagonal[:, :, None] * np.eye(order) - factors[:, :, None] * A
            states = np.linalg.inv(pencils) * factors[:, None]
            gains, (m, p) = K.D + K.C @ states @ K.B, K.D.shape
            sensitivity = np.linalg.inv(np.eye(p) - P[:, -p:, -m:] @ gains)
            self._known[key] = _Closed(P, gains, sensitivity, states)
        return self._known[key]

    def _exactly(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the response M, and L and R with dM = L·dK·R for the controller's response K."""
        (P, K, S, _), channel, (m, p) = self._close(points), self.channel, self._K.D.shape
        if channel.source == "y":
            source = np.broadcast_to(np.eye(P.shape[1])[:, -p:], (*P.shape[:2], p))
        else:
            source = P[:, :, -m:] if channel.source == "u" else P[:, :, :-m]
        source, w, z = source[:, :, channel.columns], channel.columns, channel.rows
        if channel.target == "u":
            through, direct = np.eye(m)[z], np.eye(m)[z][:, w] if channel.source == "u" else 0
        else:
            rows = slice(-p, None) if channel.target == "y" else slice(-p)
            through, direct = P[:, rows, -m:][:, z], source[:, rows][:, z]
        right, passed = S @ source[:, -p:], through @ K
        M = direct + passed @ right + channel.offset * np.eye(*self.D.shape)
        return M, through + passed @ S @ P[:, -p:, -m:], right

    def _stacked(self, points: Array, left: Array, right: Array) -> tuple[Array, Array]:
        """Turn L and R for the controller's response into those that `chain` expects."""
        states, K, D22 = self._close(points).states, self._K, self.plant.D22
        left = np.concatenate([left, left @ K.C @ states], axis=2)
        right = np.concatenate([right, states @ K.B @ right], axis=1)
        if D22.any():
            left, right = left - left @ self.gain @ D22, right - D22 @ self.gain @ right
        return left, right

    def response(self, frequencies: Array) -> Array:
        values = np.empty((len(frequencies), *self.D.shape), complex)
        grid, high = self.exact.grid, frequencies > self._low * _CLOSE / _EXACT
        fixed = grid[np.searchsorted(grid[:-1], frequencies)] == frequencies
        if not high.all():
            values[~high] = super().response(frequencies[~high])
        for own in (high & fixed, high & ~fixed):
            if own.any():
                values[own] = self._exactly(1j * frequencies[own])[0]
        return values

    def at(self, point: Any) -> tuple[Array, Array, Array]:
        if point is None or not np.any(high := np.abs(point).ravel() > self._low):
            return super().at(point)
        M, left, right = self._exactly(points := point.ravel()[high])
        parts = M, *self._stacked(points, left, right)
        if high.all():
            return parts
        whole = [np.empty((len(high), *part.shape[1:]), complex) for part in parts]
        for out, exact, near in zip(whole, parts, super().at(point[~high]), strict=True):
            out[high], out[~high] = exact, near
        return whole[0], whole[1], whole[2]

    def grid(self, limit: Limit, band: Band | None) -> Array:
        if (key := (limit.roots.tobytes(), limit.dt, band)) not in (grids := self._spectrum.grids):
            own, sharp = Sweep(self._spectrum.eigen[0], 0, limit, band).grid(6), self._sharp
            fixed, turns = self.exact.grid, self.exact.turns
            # Where the fixed grid runs, only the resonances need points of their own.
            near = (np.abs(own[:, None] - sharp.imag) <= 5 * np.abs(sharp.real)).any(axis=1)
            added = [fixed, own[near | (own < self.exact.band) | (own > fixed[-1])]]
            added += [band[0] + turns, min(band[1], own[-1]) - turns] if band else []
            added.append(self._fast_frequencies)
            grids[key] = np.unique(np.concatenate([own[[0, -1]], *added]).clip(own[0], own[-1]))
        return grids[key]

    @property
    def _fast_frequencies(self) -> Array:
        """Those of any poles beyond the band that come near the axis."""
        return np.zeros(0)

    @property
    def _sharp(self) -> Array:
        """The Padé model's resonances, which lie near exact ones."""
        values = self._spectrum.eigen[0]
        return np.asarray(values[values.imag > 10 * np.abs(values.real)])

    def h2(self) -> Pieces:
        """Add to the Padé model's norm what the exact delays change, by quadrature.

        That correction is small, so it is extrapolated from the last iterate that is near enough.
        """
        approximate = super().h2()
        if self._low == math.inf or not (square := float(approximate.values[0]) ** 2) < math.inf:
            return approximate
        gain, added, slope = self.memory.get(key := ("h2", self.channel), (np.inf, square, 0))
        reach = math.sqrt(1e-5 * square / max(abs(added), 1e-4 * square))
        if not np.all(
            np.abs(self.gain - gain) <= reach * (np.abs(self.gain) + 1e-3 * self.scales.gain)
        ):
            gain, added, slope = self.memory[key] = self.gain, *self._correction(square)
        value = math.sqrt(max(square + added + np.vdot(slope, self.gain - gain), 1e-300))
        factor = 1 + _H2_ALLOWANCE

        def gradient(weights: Array) -> Array:
            own = approximate.gradient(weights) * approximate.values[0]
            return np.asarray((own + weights[0] * slope / 2) * factor / value)

        return Pieces(np.array([value * factor]), gradient, self)

    def _correction(self, square: float) -> tuple[float, Array]:
        """Return what the exact delays add to the squared H2 norm, and its gradient."""

        def difference(frequencies: Array) -> Array:
            both = (
                self._exactly(1j * frequencies)[0],
                DifferentiableLoop.response(self, frequencies),
            )
            return np.asarray(np.subtract(*np.sum(np.abs(both) ** 2, axis=(2, 3))) / math.pi)

        sharp, top = self._sharp.imag, 1e4 * np.abs(self._spectrum.eigen[0]).max()
        knots = np.union1d(
            np.geomspace(self._low, max(top, 1e4 * self._low), 12), sharp[sharp > self._low]
        )
        added, nodes, weights = integral(difference, knots, offset=square, most=500)[:3]
        slope = np.zeros_like(self.gain)
        for k in np.array_split(np.arange(len(nodes)), 1 + len(nodes) * self.plant.n**2 // 10**6):
            points = 1j * nodes[k, None, None]
            for sign, (M, L, R) in ((1, self.at(points)), (-1, super().at(points))):
                terms = L.swapaxes(1, 2) @ M.conj() * weights[k, None, None]
                slope += sign * 2 / math.pi * np.tensordot(terms, R, ((0, 2), (0, 2))).real
        return added, self.chain(slope)
