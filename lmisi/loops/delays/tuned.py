"""The loop with delays as tuning sees it: its grid, its H2 norm, its margin and its poles."""

import math
from functools import cached_property, lru_cache

import numpy as np

from lmisi.arguments import Array
from lmisi.frequency.axis import Sweep
from lmisi.linalg.response import response
from lmisi.linalg.stability import poles
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop
from lmisi.loops.delays.controller import LinkDelay, exact_controller
from lmisi.loops.delays.judged import hidden_integrators, lagged_plant
from lmisi.loops.delays.model import DelaySystem
from lmisi.loops.delays.quadrature import integral
from lmisi.loops.delays.roots import chain_abscissa, newton, pade_poles
from lmisi.loops.differentiable import DifferentiableLoop, Pieces
from lmisi.loops.responses import ResponseLoop, transfer
from lmisi.systems.dead_time import EXACT_ORDER, known_band
from lmisi.systems.limit import Band, Limit
from lmisi.systems.matrices import joined
from lmisi.systems.plant import Plant

# Up to this fraction of the known band the Padé model is exact to 1e-9.
_EXACT = 0.2
# The ripple is followed for this many periods, and then for one period at each later frequency
# up to this multiple of the plant's fastest pole. Each period gets this many points.
_PERIODS, _FAR, _POINTS = 6, 100, 8
# This many points resolve the last period, and as many sample the phases of several delays.
_LAST_POINTS = 80
# The judge may find an H2 norm this much higher.
_H2_ALLOWANCE = 5e-5
# With less loop gain than this beyond the band, the delays' phases there cannot cause instability.
_SMALL_GAIN = 0.9
# The judge proves a chain of poles to be this much slower than it is.
_CHAIN_ALLOWANCE = 1.2e-3


class ExactPlant:
    """What the iterates of a descent share: the plant's exact response, and the links' delays."""

    def __init__(self, plant: Plant, links: tuple[LinkDelay, ...]) -> None:
        self.lagged, self.lags = lagged_plant(plant)
        self.links, self.hidden = links, hidden_integrators(plant)
        model = DelaySystem(joined(vars(self.lagged), 0), self.lags).conditioned()
        late = max((link.time for link in links), default=0)
        self.band = known_band(max(model.longest, late))
        self.period = 2 * math.pi / (model.longest + late)
        own = poles(model.opened.A)
        # Beside a pole of the plant on the axis, closing the loop on responses loses its digits.
        self.low = _EXACT * self.band * (np.abs(own.real).min(initial=math.inf) < 1e-3 * self.band)
        # The margin keeps the grid off undamped poles of the plant.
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
        exact = transfer(model.dead_time)
        self._on_grid = exact(1j * self.grid)
        self._elsewhere = lru_cache(16)(lambda points: exact(np.frombuffer(points, complex)))

    def at(self, points: Array) -> Array:
        """Return the transfer matrix from [w; u] to [z; y]."""
        rows = np.searchsorted(self.grid[:-1], points.imag)
        values, new = self._on_grid[rows], points != 1j * self.grid[rows]
        if new.any():
            values[new] = self._elsewhere(points[new].astype(complex).tobytes())
        return np.asarray(values)


class DelayLoop(ResponseLoop):
    """A loop whose poles are those of the exact delays. They are searched for, and not proven."""

    exact: ExactPlant

    def grid(self, limit: Limit, band: Band | None) -> Array:
        if (key := (limit.roots.tobytes(), limit.dt, band)) not in (grids := self._spectrum.grids):
            own, sharp = Sweep(self._spectrum.eigen[0], 0, limit, band).grid(6), self._sharp
            fixed, turns = self.exact.grid, self.exact.turns
            # Where the fixed grid runs, only the resonances need points of their own.
            near = (np.abs(own[:, None] - sharp.imag) <= 5 * np.abs(sharp.real)).any(axis=1)
            added = [fixed, own[near | (own < self.exact.band) | (own > fixed[-1])]]
            added += [band[0] + turns, min(band[1], own[-1]) - turns] if band else []
            added += [self._fast.imag] if self._has_high_gain else []
            grids[key] = np.unique(np.concatenate([own[[0, -1]], *added]).clip(own[0], own[-1]))
        return grids[key]

    @cached_property
    def _sharp(self) -> Array:
        """The Padé model's resonances, which lie near exact ones."""
        spectrum = self._spectrum
        values = spectrum.lyapunov.eigenvalues if "h2" in self.memory else spectrum.eigen[0]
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
            both = self.response(frequencies), DifferentiableLoop.response(self, frequencies)
            return np.asarray(np.subtract(*np.sum(np.abs(both) ** 2, axis=(2, 3))) / math.pi)

        low, sharp = _EXACT * self.exact.band, self._sharp.imag
        top = 1e4 * max(np.abs(self._spectrum.eigen[0]).max(), low)
        knots = np.union1d(np.geomspace(low, top, 12), sharp[sharp > low])
        added, nodes, weights = integral(difference, knots, offset=square, most=500)[:3]
        slope = np.zeros_like(self.gain)
        for k in np.array_split(np.arange(len(nodes)), 1 + len(nodes) * self.plant.n**2 // 10**6):
            points = 1j * nodes[k, None, None]
            for sign, (M, L, R) in ((1, self.at(points)), (-1, super().at(points))):
                terms = L.swapaxes(1, 2) @ M.conj() * weights[k, None, None]
                slope += sign * 2 / math.pi * np.tensordot(terms, R, ((0, 2), (0, 2))).real
        return added, self.chain(slope)

    @cached_property
    def _loop_gains(self) -> tuple[Array, Array]:
        """Frequencies beyond the band, and there a bound on the loop's gain under any phases."""
        sharp, (m, p) = self._sharp.imag, self._K.D.shape
        frequencies = np.append(self.exact.smooth, sharp[sharp > self.exact.band])
        G, K = self.exact.at(1j * frequencies)[:, -p:, -m:], response(self._K, 1j * frequencies)
        gains = np.abs(G) @ np.abs(K)
        x = (gains @ (gains.sum(axis=2, keepdims=True) + 1e-100)) + 1e-200
        return frequencies, (gains @ x / x).max(axis=(1, 2))

    @cached_property
    def _has_high_gain(self) -> bool:
        return bool(self._loop_gains[1].max() >= _SMALL_GAIN)

    @cached_property
    def margin(self) -> float:
        if self._has_high_gain:
            return float(-self._poles.real.max() - 1e-14 * np.abs(self.A).max())
        return super().margin

    def margins(self) -> Pieces:
        """These come from the same poles as `margin`, which spares most iterates a search."""
        if self._has_high_gain:
            return super().margins()
        gradient = super().pole_gradient
        return Pieces(-super().poles.real, lambda weights: gradient(-weights))

    @cached_property
    def _late(self) -> DelaySystem:
        return exact_controller(self._K, self.exact.links)

    def _closed_around(self, K: System) -> DelaySystem:
        lags = np.append(self.exact.lags, self._late.lags)
        return DelaySystem(closed_loop(self.exact.lagged, K), lags)

    @cached_property
    def _model(self) -> DelaySystem:
        return self._closed_around(self._late.system)

    @cached_property
    def _approximate_poles(self) -> Array:
        values = pade_poles(self._model, EXACT_ORDER) if self._model.longest else poles(self.A)
        return np.asarray(values[np.argsort(np.abs(values))[self.exact.hidden :]])

    @cached_property
    def _fast(self) -> Array:
        """Poles beyond the band, from the approximation, the last iterate and the highest gains."""
        (frequencies, gains), values = self._loop_gains, self._approximate_poles
        slow = np.abs(values) <= self.exact.band
        line = min(1.3 * values.real[slow].max(initial=-np.inf), 0)
        values = values[~slow & (values.imag >= 0)]
        # Under little gain, all of them lie well to the left of the rightmost pole in the band.
        little = math.exp(line * 2 * math.pi / self.exact.period) / 2
        if gains.max() < little and np.all(values.real < line):
            return np.asarray(values[np.abs(values) < 2 * self.exact.band])
        highest = 1j * frequencies[np.argsort(-gains)[:2], None]
        last = self.memory.get("fast poles", np.zeros((0, 1)))
        steps = 1j * self.exact.period * np.array([-1, -0.35, 0, 0.35, 1])
        starts = np.append(values[np.argsort(-values.real)[:8]], np.vstack([highest, last]) + steps)
        found = newton(self._model, starts * (1 + 1e-9j))
        found = np.sort(found[np.abs(found) > self.exact.band])[::-1]
        self.memory["fast poles"] = found[:1, None]
        return np.asarray(found[np.abs(np.diff(found, prepend=np.inf)) > 1e-7 * np.abs(found)])

    @cached_property
    def _poles(self) -> Array:
        """The poles in the band and some beyond it, and last the bound on any chains."""
        values, band = self._approximate_poles, self.exact.band
        values = np.append(values[np.abs(values) <= band], self._fast)
        if (chains := chain_abscissa(self._model, exact=False)) > -math.inf:
            values = np.append(values, complex(chains * (1 - _CHAIN_ALLOWANCE), 1e6 * band))
        if not self.exact.lags.any():  # A goal's band is not cut for the delays of links.
            values = values[
                (np.abs(values) <= band) | (values.real == values.real.max(initial=-np.inf))
            ]
        return values if values.size else self._approximate_poles

    @property
    def poles(self) -> Array:
        return self._poles

    def pole_gradient(self, weights: Array) -> Array:
        """Beside a pole, its change is minus that of log det Δ over the derivative of that."""
        is_chain, gradient = self._poles.imag == 1e6 * self.exact.band, np.zeros_like(self.gain)
        if (used := np.flatnonzero(weights * ~is_chain)).size:
            model, (m, p) = self._model, self._K.D.shape
            points = self._poles[used] * (1 + 1e-9j) + 1e-13j * self.exact.band
            factors = model.factors(points)
            inverse = np.linalg.inv(model.pencils(points, factors))
            slopes = np.where(model.lags > 0, model.lags * factors, 1)
            shares = weights[used] / np.einsum("kii,ki->k", model.seen(inverse), slopes)
            (P, _, S), states = self._close(points), self._states(points)
            one = np.tile(np.eye(p), (len(used), 1, 1))
            left, right = self._lifted(states, S @ P[:, -p:, -m:], one)
            gradient += np.tensordot(shares, right @ left, 1).real.T
            gradient[m:, p:] += np.tensordot(shares, states, 1).real.T
        gradient = self.chain(gradient)
        if weight := weights[is_chain].sum().real:
            gradient += weight * self._chain_gradient()
        return gradient

    def _chain_gradient(self) -> Array:
        """Return the gradient of the chains' line, by differences in each link's K(∞)."""
        K, late, step = self._late.system, self._late.lags > 0, 1e-5
        gradient, here = np.zeros_like(self.gain), chain_abscissa(self._model, exact=False)
        for i, j in np.argwhere(self._K.D):
            B, C, D = K.B.copy(), K.C.copy(), K.D.copy()
            # A delay right after the measurement is shared, as is one right before the input.
            own, after = late & (C[i] * B[:, j] != 0), ~K.A.any(axis=1)
            D[i, j] *= 1 + step
            C[i, own & after] *= 1 + step
            B[own & ~after, j] *= 1 + step
            change = chain_abscissa(self._closed_around(System(K.A, B, C, D)), exact=False) - here
            gradient[i, j] = change * (1 - _CHAIN_ALLOWANCE) / (step * self._K.D[i, j])
        return gradient
