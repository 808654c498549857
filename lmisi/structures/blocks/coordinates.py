"""The numbers of order one in which the parameters of blocks are tuned."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from lmisi.arguments import Array
from lmisi.budget import checkpoint
from lmisi.linalg.response import compressed, response
from lmisi.linalg.scaling import balancing
from lmisi.linalg.system import System
from lmisi.loops.closing import unstacked
from lmisi.loops.scales import Scales
from lmisi.structures.blocks.link import Link
from lmisi.structures.blocks.parameters import Range
from lmisi.structures.blocks.realisation import Realisation
from lmisi.structures.structure import Parametrisation
from lmisi.systems.plant import Plant, channel

# The step in x for derivatives. A user's Block takes it as a finite difference.
_STEP = 1e-7
# A time constant without a bound stays within this factor of the plant's own.
_TIME_SPAN = 1e4
# The ends of a narrow range for a time constant are within this factor.
_NARROW = 100
# This fraction of the starts give like loops the same time constants. They mostly need a like
# phase, which independent draws would seldom give them all.
_ALIKE = 0.6
# An x this near its bound is at the bound.
_AT_BOUND = 1e-9
# The loop's crossover is unknown, so starts are drawn for this many of the plant's frequencies.
_FREQUENCIES = 5


def _is_narrow(each: Range) -> bool:
    """Whether a range says more about a parameter's size than the plant does."""
    low, high = each.ends
    return high - low < math.inf and (not each.time or high <= _NARROW * low)


def typical_values(ranges: Sequence[Range], sizes: Any = 1.0) -> list[float]:
    """Return values inside the ranges, no two alike, of about these sizes where they are wide."""
    shares = np.random.default_rng(0).uniform(0.3, 0.7, len(ranges))
    values = []
    for each, share, size in zip(ranges, shares, np.broadcast_to(sizes, len(ranges)), strict=True):
        low, high = each.ends
        if _is_narrow(each):
            values.append(low + share * (high - low))
        else:
            step = share * min(2 * size, high - low)
            downwards = low == -math.inf and high < math.inf
            values.append(min(high, 0) - step if downwards else max(low, 0) + step)
    return [float(value) for value in values]


class Coordinates(Parametrisation):
    """Each time constant is a unit times exp(x), and each other value a unit times x.

    The unit of a gain makes the loop's gain about 1 at the plant's own frequencies.
    """

    def __init__(
        self,
        links: Sequence[Link],
        ranges: Sequence[Range],
        realisation: Realisation,
        plant: Plant,
        scales: Scales,
    ) -> None:
        self.size, self._realisation, self._dt = len(ranges), realisation, plant.dt
        self._low, self._high = np.reshape([each.ends for each in ranges], (-1, 2)).T
        self._time = np.array([each.time for each in ranges], bool)
        self._narrow = np.array([_is_narrow(each) for each in ranges], bool)
        self._peers = _peers(links, ranges)
        self._speeds = _speeds(plant, scales) / (plant.dt or 1)
        turned = self._speeds * (0.6 + 0.8j)  # Off the boundary, where poles may lie.
        self._points = np.exp(turned * plant.dt) if plant.dt else turned
        self._frequency = np.array([each.frequency for each in ranges], bool)
        self._resonances = _resonances(plant, self._speeds)
        centre = np.where(self._frequency, self._resonances[0], 1 / np.median(self._speeds))
        typical = typical_values(ranges, np.where(self._time, centre, 1))
        self._sizes = self._gain_sizes(links, typical, plant, scales)
        self._is_gain = np.isfinite(self._sizes).all(axis=0) & ~self._time
        reach = np.maximum(-self._low, self._high)
        units = np.where(self._is_gain, np.median(self._sizes, axis=0), np.abs(typical))
        self._units = np.where(self._time, centre, np.minimum(units, reach))
        shortest, longest = 1 / (_TIME_SPAN * self._speeds[-1]), _TIME_SPAN / self._speeds[0]
        shortest, longest = np.where(
            self._frequency, [[1 / longest], [1 / shortest]], [[shortest], [longest]]
        )
        low = np.where(self._low > 0, self._low, np.minimum(shortest, self._high / 100))
        high = np.where(self._high < math.inf, self._high, np.maximum(longest, self._low * 100))
        self._ends = np.where(self._time, [low, high], [self._low, self._high])
        self.bounds = self._unclipped(self._ends[0]), self._unclipped(self._ends[1])
        self.scales = scales.with_states(realisation.order)
        self.typical = self.point(typical_values(ranges, self._units))
        self._balance = self._balancing(scales)
        self._jacobian = lru_cache(maxsize=1)(self._derivatives)
        # Whether the controller is a fixed filter and a static gain, and so has one Jacobian.
        self.linear = bool(self._is_gain.all())
        if self.linear:
            points = self.typical, self.point([None] * self.size)
            here, there = (self._derivatives(x.tobytes()) for x in points)
            self.linear = np.allclose(here, there, rtol=1e-9, atol=0)

    def _gain_sizes(
        self, links: Sequence[Link], typical: list[float], plant: Plant, scales: Scales
    ) -> Array:
        """Return, by frequency, the value of each parameter that gives a loop gain of about 1.

        It is infinite for a parameter in which its block is not linear.
        """
        G = np.abs(response(channel(plant), self._points)) * scales.gain.T
        nearby = np.sqrt(G.max(axis=1, keepdims=True) * G.max(axis=2, keepdims=True))
        G = np.maximum(G, 0.1 * nearby) / scales.gain.T
        effects, curved = np.zeros((len(G), self.size)), np.zeros(self.size, bool)
        for link in {link.block: link for link in links}.values():
            checkpoint()
            for k in link.unknowns:
                slope, bends = self._slope(link, typical, k)
                curved[k] |= bends
                effects[:, k] = np.maximum(effects[:, k], slope * G[:, link.j, link.i])
        return np.where(curved | (effects == 0), math.inf, 1 / effects.clip(1e-300))

    def _slope(self, link: Link, values: list[float], k: int) -> tuple[Array, bool]:
        """Return how fast a block's response changes with one value, and whether that varies.

        The value's size is not yet known, so the step grows until it shows beside the others.
        """

        def at(step: float) -> Array:
            moved = [*values[:k], values[k] + step, *values[k + 1 :]]
            return link.response(moved, self._points, self._dt)

        span = max(self._high[k] - values[k], self._low[k] - values[k], key=abs) / 4
        here, step = at(0), math.copysign(min(1e-2 * abs(values[k]) or 1, abs(span)), span)
        while np.any(abs(at(step) - here) < 1e-6 * abs(here)) and abs(step) < min(abs(span), 1e30):
            step = math.copysign(min(1e4 * abs(step), abs(span)), span)
        once, twice = at(step) - here, at(2 * step) - here
        bends = np.abs(twice - 2 * once) > 1e-6 * np.abs(once) + 1e-14 * np.abs(here)
        return np.abs(once / step), bool(bends.any())

    def _balancing(self, scales: Scales) -> Array:
        """Return the factors that put the stacked controller's states in balanced units."""
        order = self._realisation.order
        K = unstacked(self._realisation.gain(self.values(self.typical)), order, self._dt)
        d = balancing(K.A, K.B / scales.outputs, K.C / scales.inputs[:, None])
        return np.outer(np.append(np.ones(len(K.C)), 1 / d), np.append(np.ones(K.B.shape[1]), d))

    def _unclipped(self, values: Array) -> Array:
        scaled = values / self._units
        return np.where(self._time, np.log(np.where(self._time, scaled, 1).clip(1e-300)), scaled)

    def point(self, values: Sequence[float | None]) -> Array:
        """Return the x nearest to these values. For None a gain is small, and any other typical."""
        x = self._unclipped(np.array(values, float))
        if (missing := np.isnan(x)).any():
            x[missing] = (self.typical * np.where(self._is_gain, 1e-3, 1))[missing]
        return np.asarray(np.clip(x, *self.bounds))

    def values(self, x: Array) -> tuple[float, ...]:
        values = self._units * np.where(self._time, np.exp(x * self._time), x)
        values = np.where(x <= self.bounds[0] + _AT_BOUND, self._ends[0], values)
        return tuple(np.where(x >= self.bounds[1] - _AT_BOUND, self._ends[1], values).tolist())

    def gain(self, x: Array) -> Array:
        return np.asarray(self._realisation.gain(self.values(x)) * self._balance)

    def _derivatives(self, point: bytes) -> Array:
        x = np.frombuffer(point)
        values, steps = self.values(x), np.where(x + _STEP > self.bounds[1], -_STEP, _STEP)
        changes = self._realisation.changes(
            values, steps * np.where(self._time, values, self._units)
        )
        return np.asarray(changes / steps)

    def pull_back(self, x: Array, gradient: Array) -> Array:
        by_coefficient = self._realisation.pull_back(gradient * self._balance)
        return np.asarray(
            by_coefficient @ self._jacobian((self.typical if self.linear else x).tobytes())
        )

    def random(self, spread: float, random: np.random.Generator) -> Array:
        k, (low, high) = random.integers(_FREQUENCIES), self.bounds
        gains = spread * self._sizes[k] / self._units * random.normal(size=self.size)
        times = np.log(10 ** random.uniform(-1.2, 0.5, self.size) / self._speeds[k] / self._units)
        if (self._time & ~self._narrow).any() and random.random() < _ALIKE:
            times = times[self._peers]
        signs = random.choice([1, 1, 1, -1], self.size)
        others = signs * 10 ** random.uniform(-1.5, 1.5, self.size)
        x = np.where(self._is_gain, gains, np.where(self._time, times, others))
        x = np.where(x < low, low + np.abs(x), np.where(x > high, high - np.abs(x), x))
        drawn = random.uniform(*np.where(self._narrow, self._ends, 1))
        within = self._unclipped(drawn * np.where(self._is_gain, min(1, math.sqrt(spread)), 1))
        x = np.where(self._narrow, within, x)
        if self._frequency.any():  # A notch does nothing far from a resonance.
            on = self._unclipped(random.choice(self._resonances, self.size))
            x = np.where(self._frequency & ~(self._narrow & ((on < low) | (on > high))), on, x)
        return np.asarray(np.clip(x, low, high))

    def nearest(self, K: System, random: np.random.Generator) -> Array:
        """Fit the frequency response of K, by least squares from a few starts."""
        from scipy.optimize import least_squares, lsq_linear

        def scaled(system: System) -> Array:
            m, p = system.D.shape
            gains = response(system, points) if system.order else np.array([system.D] * len(points))
            return np.asarray(gains / self.scales.gain[:m, :p])

        def misfit(x: Array) -> Array:
            mine = scaled(unstacked(self.gain(x), self.scales.order, self._dt))
            return np.asarray(((mine - wanted) / sizes).ravel().astype(complex).view(float))

        turned = np.geomspace(self._speeds[0] / 30, self._speeds[-1] * 30, 12) * (0.1 + 1j)
        points = (2 + turned * self._dt) / (2 - turned * self._dt) if self._dt else turned
        wanted = scaled(replace(K, dt=self._dt))
        sizes = np.abs(wanted).max(axis=(1, 2), keepdims=True) + 1e-9
        if self.linear and self.size:
            x, miss = self.typical, misfit(self.typical)
            steps = np.minimum(self.bounds[1] - x, 1) / 2
            slopes = np.array([misfit(x + step) - miss for step in np.diag(steps)]).T / steps
            R = compressed(np.column_stack([slopes, slopes @ x - miss]))
            return np.asarray(lsq_linear(R[:, :-1], R[:, -1], self.bounds, method="bvls").x)
        best = math.inf, self.typical
        for x in (self.typical, *(self.random(1, random) for _ in range(4))):
            if self.size and best[0] > 1e-16:
                fit = least_squares(misfit, x, bounds=self.bounds, gtol=1e-14, max_nfev=40)
                best = min(best, (fit.cost, fit.x), key=lambda each: each[0])
        return best[1]


def _peers(links: Sequence[Link], ranges: Sequence[Range]) -> Array:
    """Return for each parameter the first one that has the same range and place in its link."""
    peers, first = np.arange(len(ranges)), dict[tuple[int, Range], int]()
    for link in links:
        for place, k in enumerate(link.unknowns):
            peers[k] = first.setdefault((place, ranges[k]), k)
    return peers


def _resonances(plant: Plant, otherwise: Array) -> Array:
    """Return the frequencies of the modes that have a resonant peak, the least damped first."""
    poles = np.linalg.eigvals(plant.A).astype(complex)
    s = np.log(poles[poles != 0]) / plant.dt if plant.dt else poles
    s = s[s.imag > np.abs(s.real)]
    return np.abs(s[np.argsort(np.abs(s.real) / s.imag)]) if s.size else otherwise


def _speeds(plant: Plant, scales: Scales) -> Array:
    """Return frequencies from the plant's slowest pole to beyond its typical one, per step."""
    speeds = np.abs(np.linalg.eigvals(plant.A) - plant.discrete)
    slowest = speeds[speeds > 1e-4 * scales.rate].min(initial=scales.rate / 3)
    return np.geomspace(slowest, min(3 * scales.rate, 2 if plant.dt else math.inf), _FREQUENCIES)
