"""The loop with delays as tuning sees it, with its stability margin and its poles."""

import math
from functools import cached_property

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.stability import poles
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop
from lmisi.loops.delays.controller import DelayedController, exact_controller
from lmisi.loops.delays.model import DelaySystem
from lmisi.loops.delays.neutral import chain_abscissa
from lmisi.loops.delays.roots import newton, pade_poles
from lmisi.loops.delays.tuned_response import ResponseLoop
from lmisi.loops.differentiable import Pieces
from lmisi.systems.dead_time import EXACT_ORDER

# With less loop gain than this beyond the band, the delays' phases there cannot cause instability.
_SMALL_GAIN = 0.9
# The judge proves a chain of poles to be this much slower than it is.
_CHAIN_ALLOWANCE = 1.2e-3


class DelayLoop(ResponseLoop):
    """A loop whose poles are those of the exact delays. They are searched for, and not proven."""

    @property
    def _fast_frequencies(self) -> Array:
        return self._fast.imag if self._has_high_gain else np.zeros(0)

    @cached_property
    def _loop_gains(self) -> tuple[Array, Array]:
        """Frequencies beyond the band, and there a bound on the loop's gain under any phases."""
        sharp, (m, p) = self._sharp.imag, self._K.D.shape
        parts = [part for part in (self.exact.smooth, sharp[sharp > self.exact.band]) if part.size]
        closed = (self._close(1j * part) for part in parts)
        gains = np.concatenate(
            [np.abs(each.plant[:, -p:, -m:]) @ np.abs(each.K) for each in closed]
        )
        x = (gains @ (gains.sum(axis=2, keepdims=True) + 1e-100)) + 1e-200
        return np.concatenate(parts), (gains @ x / x).max(axis=(1, 2))

    @property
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
        K = self._K
        return exact_controller(DelayedController(K.A, K.B, K.C, K.D, 0, self.exact.links))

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
            P, _, S, states = self._close(points)
            left, right = self._stacked(
                points, S @ P[:, -p:, -m:], np.tile(np.eye(p), (len(used), 1, 1))
            )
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
