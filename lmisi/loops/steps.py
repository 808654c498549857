"""Step responses for tuning, by inverting the Laplace transform.

On a window of length τ, a response times exp(−a·t) is a Fourier series, whose coefficients are the
transform at s = a + jω. So it is linear in the transfer matrix, which gives its gradient, and exact
delays cost nothing more. Windows of several lengths cover the loop's time scales.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.loops.differentiable import DifferentiableLoop, Pieces

# The terms of the series. With the filter below they follow about 30 cycles in each window.
_TERMS = 128
# Each window is this many times longer than the last. It serves from τ/16 to τ/2.
_RATIO = 8
# a·τ. Later times alias into the window with the factor exp(−a·τ), which is 1e-6.
_DECAY = 14
# A time scale gets a window if the response changes by this fraction of its range within it.
_ACTIVE = 0.03
_SHARES = (np.arange(_TERMS) + 0.5) / _TERMS
_POINTS = _DECAY + 2j * math.pi * _TERMS * _SHARES
# The exponential filter of Gottlieb and Shu (1997) keeps the error of a kink near that kink.
_FILTER = np.exp(-16 * _SHARES**6)
_TIMES = np.arange(1, _TERMS + 1) / (2 * _TERMS)
_WAVES = np.exp(np.outer(_TIMES, _POINTS))


class Side(NamedTuple):
    """From the time `after` on, sign·response is measured in this `unit`."""

    sign: int
    after: float = 0.0
    unit: float = 1.0


def step_pieces(
    loop: DifferentiableLoop, diagonal: bool, sides: Sequence[Side], rate: bool
) -> Pieces:
    """Return the local maxima over time, for each side and each entry or diagonal entry."""
    dt, found = float(loop.plant.dt), []
    afters = [dt * math.ceil(side.after / dt - 1e-9) if dt else side.after for side in sides]
    series = _Series(loop, diagonal, max(afters), rate)
    times, response = series.samples(max(afters))
    for side, after in zip(sides, afters, strict=True):
        when, which = _maxima(times[times >= after], side.sign * response[times >= after])
        found.append((when, which, np.full(len(when), side.sign / side.unit)))
    when, which, factors = map(np.concatenate, zip(*found, strict=True))
    weights = series.weights(dt * np.round(when / dt) if dt else when) * factors[:, None]
    values = np.einsum("ik,ki->i", weights, series.values[:, which]).real
    kept = values >= min(0, values.max())
    rows, columns = series.entries[:, which[kept]]

    def gradient(shares: Array) -> Array:
        used = np.flatnonzero(shares)
        left = series.left[:, rows[used]] * (weights[kept][used].T * shares[used])[..., None]
        right = series.right.swapaxes(1, 2)[:, columns[used]]
        return loop.chain(np.tensordot(left, right, ((0, 1), (0, 1))).real)

    return Pieces(np.maximum(values[kept], 1e-150), gradient)


def _maxima(times: Array, values: Array) -> tuple[Array, Array]:
    """Return the time and the column of each high maximum, by a parabola through three samples."""
    slopes, edge = np.diff(values, axis=0) / np.diff(times)[:, None], np.ones_like(values[:1], bool)
    rises, top = np.vstack([edge, slopes > 0, ~edge]), values.max()
    at, which = np.nonzero(rises[:-1] & ~rises[1:] & (values >= min(top / 10, top)))
    when, inner = times[at], (at > 0) & (at < len(times) - 2)
    k, column = at[inner], which[inner]
    share = slopes[k - 1, column] / (slopes[k - 1, column] - slopes[k, column])
    when[inner] = (times[k - 1] + times[k] + (times[k + 1] - times[k - 1]) * share) / 2
    return when, which


class _Series:
    """A channel at the points of its windows, after two points for the times 0 and ∞."""

    def __init__(self, loop: DifferentiableLoop, diagonal: bool, after: float, rate: bool) -> None:
        self._dt, self._rate = dt, _ = float(loop.plant.dt), rate
        base = 2 * _TERMS * dt or 3 * after or 1 / loop.scales.rate
        lengths = base * float(_RATIO) ** np.arange(0 if dt else -7, 9)
        # At a real s the transfer matrix is a mean of the step response up to about the time 1/s.
        probes = np.append(40 / dt if dt else 400 / lengths[0], 4.1 / lengths)
        probed = loop.at(self._points(probes))
        shape = probed[0].shape[1:]
        rows, columns = self.entries = np.argwhere(np.eye(*shape) if diagonal else np.ones(shape)).T
        self._lengths = lengths[_needed(probed[0][:, rows, columns].real, lengths, after)]
        s = _POINTS / self._lengths[:, None]
        pairs = zip(probed, loop.at(self._points(s.ravel())), strict=True)
        matrices, self.left, self.right = (np.concatenate([a[[0, -1]], b]) for a, b in pairs)
        self.values = matrices[:, rows, columns]
        if not np.isfinite(self.values).all():
            raise np.linalg.LinAlgError("the step response overflowed")
        step = 1 if rate else dt / (1 - np.exp(-s * dt)) if dt else 1 / s
        # A window that reaches the Nyquist frequency is exact, and needs no filter.
        filtered = np.where(self._lengths[:, None] > 2.1 * _TERMS * dt, _FILTER, 1)
        self._kernel = 2 / self._lengths[:, None] * filtered * step
        self._first = (1 / dt if dt else probes[0]) if rate else 1.0

    def _points(self, s: Array) -> Array:
        return (np.exp(s * self._dt) if self._dt else s + 0j)[:, None, None]

    def samples(self, after: float) -> tuple[Array, Array]:
        """Return rising times, with 0, `after` and a last one for ∞, and the response at each."""
        direct, values = self.values[0].real, self.values[2:].reshape(*self._kernel.shape, -1)
        series = (_WAVES @ (self._kernel[..., None] * (values - direct))).real
        own = np.tile(_TIMES > 1 / (2 * _RATIO), (len(series), 1))
        own[0] |= bool(self._dt)
        ends = np.array([0, after, 1e3 * self._lengths[-1]])
        times = np.append(ends, np.outer(self._lengths, _TIMES)[own])
        response = [
            (self.weights(ends) @ self.values).real,
            series[own] + direct * (not self._rate),
        ]
        times, order = np.unique(times, return_index=True)
        return times, np.vstack(response)[order]

    def weights(self, times: Array) -> Array:
        """Return the matrix whose product with `values` has the response as its real part."""
        weights = np.zeros((len(times), *self._kernel.shape), complex)
        window = np.searchsorted(self._lengths * (1 + 1e-9), 2 * times)
        finite = window < len(self._lengths)
        at = np.flatnonzero(finite & (times > 0))
        waves = np.exp(np.outer(times[at] / self._lengths[window[at]], _POINTS))
        weights[at, window[at]] = self._kernel[window[at]] * waves
        weights = weights.reshape(len(times), -1)
        # The direct term is taken out of the series, whose filter would make its jump ring.
        direct = np.where(times > 0, finite * (not self._rate) - weights.sum(axis=1), self._first)
        return np.column_stack([direct, ~finite * (not self._rate), weights])


def _needed(means: Array, lengths: Array, after: float) -> slice:
    """Return the windows in which the response has begun and not ended, and that of `after`."""
    far = _ACTIVE * (np.ptp(means, axis=0) + 1e-3 * np.abs(means).max())
    begun, unended = ((np.abs(means[1:] - end) > far).any(axis=1) for end in means[[0, -1]])
    one = np.searchsorted(lengths[:-1], 2 * after) if after else begun.argmax()
    used = np.append(np.flatnonzero(begun & unended), one)
    return slice(used.min(), used.max() + 1)
