"""Peaks and μ of a loop with delays, proven by branch and bound over frequency.

On an interval the response is a line within an error, so its norm is at most that at one of the
ends plus that of the error. Where ripple persists at high frequency, a second test cuts the delays
open and bounds the gain under all their phases at once, with the scalings of μ.
"""

import math
from contextlib import suppress
from functools import cache, cached_property

import numpy as np

from lmisi.arguments import Array
from lmisi.frequency.axis import CONSTANT
from lmisi.frequency.peaks import highest_peak, largest_gains
from lmisi.linalg.mu import EXACT, BlockStructure
from lmisi.loops.delays.counting import POWERS
from lmisi.loops.delays.model import DelaySystem, Enclosure, Undecided, octaves
from lmisi.loops.mu import ALLOWANCE, AMPLE, Scalings
from lmisi.systems.limit import Limit

# No frequency has a gain that is higher than a reported peak by this fraction. Halving it takes
# 40% more intervals.
ACCURACY = 2e-5
# Where that takes too many intervals, a bound this much above the highest gain found is reported.
_LOOSER = (1e-3, 1e-2)
# The second test is costly. It also serves once the first has failed on this many intervals for
# each pair of delays, as it does where the ripple is level over a wide band.
_PATIENCE = 50
# Near the edge of stability one run leaves the scalings short, and a peak up to 2% too high.
_SCALING_RUNS = 6


class Gain:
    """A system's largest singular value over a limit, or with several blocks its bound on μ."""

    def __init__(
        self, model: DelaySystem, limit: Limit = CONSTANT, blocks: BlockStructure | None = None
    ) -> None:
        outputs, inputs = model.system.D.shape
        self.model, self._limit = model, limit
        self._blocks = blocks or BlockStructure.of([(inputs, outputs)])
        ports = self._blocks.number + np.arange(np.count_nonzero(model.lags))
        self._scalings = Scalings(self._blocks)
        self._port_scalings = Scalings(BlockStructure(*(np.append(x, ports) for x in self._blocks)))
        self._ripples, self._failures = False, 0

    def __call__(self, frequencies: Array, enough: float = 0.0) -> Array:
        """Return the gain at frequencies. Below `enough` a bound on μ may be too high."""
        if self._blocks.number == 1:
            return largest_gains(self.model.at(1j * frequencies)) / self._limit(frequencies)
        share = 0 if enough else 0.99
        return self._scalings.solve(
            lambda each: self.model.at(1j * each), frequencies, (32, EXACT), share, enough
        )[:, 0]

    def is_below(self, level: float, low: Array, high: Array) -> Array:
        """Return the intervals on which the gain is proven to stay below a level."""
        enclosure = self._weighted(self.model.enclosure(low, high), low, high, level)
        below = _largest(enclosure, self._scalings, low, high) <= 1
        again = ~below & ((high - low) * self.model.longest > 2)
        self._failures += again.sum()
        persists = self._failures > _PATIENCE * np.count_nonzero(self.model.lags) ** 2
        if (self._ripples or persists) and again.any():
            below[again] = self._under_any_phases(level, low[again], high[again]) <= 1
        return below

    def far_bound(self, frequency: float, level: float) -> float:
        """Bound the gain from a frequency on where only the delays change, by `level` or more."""
        from scipy.optimize import brentq

        ends = np.full(1, frequency), np.full(1, frequency)
        enclosure = self._weighted(
            self.model.enclosure(*self.model.around(frequency)), *ends, level
        )
        self._ripples = bool(self.model.longest) and not enclosure.error.max() < 1e-3
        bound = _largest(enclosure, self._scalings, *ends)[0]
        if bound <= 1 + ACCURACY / 2 or not self._ripples:
            return level if bound <= 1 + ACCURACY / 2 else level * bound

        @cache  # Each call improves the scalings, so a second one could change the sign.
        def excess(log_level: float) -> float:
            last, trial = math.inf, math.exp(log_level)
            for _ in range(_SCALING_RUNS):
                figure = self._under_any_phases(trial, *ends, ample=0)[0]
                if not 1 < figure < last:
                    break
                last = figure * (1 - 1e-9)
            return math.log(figure + 1e-9)

        if excess(start := math.log(level)) <= 0:
            return level
        for step in (0.1, 1, 10, 30):
            if excess(start + step) < 0:
                return math.exp(brentq(excess, start, start + step, xtol=1e-7))
        raise Undecided("the gain at high frequency could not be bounded with the exact delays")

    @cached_property
    def _opened(self) -> DelaySystem:
        return DelaySystem(opened := self.model.opened, np.zeros(opened.order))

    def _under_any_phases(
        self, level: float, low: Array, high: Array, ample: float = AMPLE
    ) -> Array:
        """Return a figure that is at most 1 only if no phases of the delays exceed the level."""
        enclosure = self._weighted(self._opened.enclosure(low, high), low, high, level)
        if (usable := np.isfinite(enclosure.error).all(axis=(1, 2))).any():
            centres, values = (low + high)[usable] / 2, enclosure.value[usable]
            powers = (4096, POWERS[1]) if len(self._port_scalings.frequencies) else POWERS
            self._port_scalings.solve(lambda _: values, centres, powers, enough=ample)
        return _largest(enclosure, self._port_scalings, low, high)

    def _weighted(self, enclosure: Enclosure, low: Array, high: Array, level: float) -> Enclosure:
        """Divide the rows of z by the level, and by the limit as the analytic function it is.

        On an interval 1/limit is a constant times 1/(1 − t·rate) + rest. So a gain that follows
        its limit, as an integrator's error follows s, is left with hardly any error.
        """
        limit, centres, radii = self._limit, (low + high) / 2, (high - low)[:, None] / 2
        own = np.arange(enclosure.value.shape[1])[:, None] < len(self.model.system.D)
        size = np.where(own, 1 / (level * limit(centres))[:, None, None], 1)
        if not limit.roots.size:
            return Enclosure(*(size * part for part in enclosure))
        p, z = (1j * radii / (1j * centres[:, None] - x) for x in (limit.poles, limit.zeros))
        rate, total = p.sum(axis=1) - z.sum(axis=1), np.abs(np.hstack([p, z])).sum(axis=1)
        second = np.abs((z**2).sum(axis=1) - (p**2).sum(axis=1) - rate**2) / 2
        # Both series have 1/(1 − t·total) as a majorant.
        growth = 1 / (1 - total).clip(0)
        rest = (second + 2 * total**3 * growth) * (len(limit.roots) > 1 or len(limit.poles))
        rate, change, rest = (np.where(own, x[:, None, None], 0) for x in (rate, growth - 1, rest))
        value, slope, error = enclosure
        error = error * (1 + change) + (np.abs(value) + np.abs(slope)) * rest
        slope = slope + rate * value
        return Enclosure(size * value, size * slope, size * (error + np.abs(slope) * change))


def proven_peak(gain: Gain, grid: Array, from_zero: bool, to_infinity: bool) -> float:
    """Return the least upper bound of a gain between the ends of a grid, or beyond them.

    Beyond the grid's last frequency only the delays may change.
    """
    is_mu = gain._blocks.number > 1
    peak = max(highest_peak(gain, grid)[0], gain(np.zeros(1))[0] if from_zero else 0, 1e-150)
    peak = gain.far_bound(grid[-1], peak) if to_infinity else peak

    def settle(low: Array, high: Array) -> Array:
        nonlocal peak
        # A bound on μ needs scalings at the centres first. Otherwise only failures are looked at.
        done = np.zeros(len(low), bool) if is_mu else gain.is_below(peak * (1 + error), low, high)
        if done.all():
            return done
        low, high = low[~done], high[~done]
        values = np.nan_to_num(gain((low + high) / 2, AMPLE * peak))
        if values[k := np.argmax(values)] > peak * (1 + 1e-9):
            near = (low[k] + high[k]) / 2 + (high[k] - low[k]) * np.linspace(-1, 1, 5)
            near = np.unique(near.clip(grid[0], grid[-1]))
            peak = max(values[k], highest_peak(gain, near, most=1)[0])
        # Only a notch of the limit, where the gain vanishes too, leads to intervals this narrow.
        done[~done] = (high - low < 1e-13 * high) | (
            is_mu and gain.is_below(peak * (1 + error), low, high)
        )
        return done

    knots = np.append([0] * from_zero, octaves(grid[0], grid[-1]))
    for error in (ALLOWANCE if is_mu else ACCURACY, *_LOOSER):
        with suppress(Undecided):
            gain.model.cover(knots, settle, "a peak")
            return 0.0 if peak <= 1e-150 else float(peak * (1 if error == ACCURACY else 1 + error))
    raise Undecided("a peak could not be bounded with the exact delays; make the loop roll off")


def _largest(enclosure: Enclosure, scalings: Scalings, low: Array, high: Array) -> Array:
    """Bound the scaled norm on intervals, under a log D that is linear along each."""
    usable = np.isfinite(enclosure.error + np.abs(enclosure.value)).all(axis=(1, 2))
    value, slope, error = (part[usable] for part in enclosure)
    ends = [value - slope, value + slope]
    if (blocks := scalings.blocks).number > 1:
        low, high = low[usable], high[usable]
        middle, rise = scalings((low + high) / 2), (scalings(high) - scalings(low)).clip(-1, 1) / 2
        ends = [blocks.scaled(ends[0], middle - rise), blocks.scaled(ends[1], middle + rise)]
        rates = np.abs(rise[:, blocks.rows, None] - rise[:, None, blocks.columns])
        # A function stays within half its second derivative of the chord between t = −1 and 1.
        bend = rates * np.abs(slope) + rates**2 / 2 * (np.abs(value) + np.abs(slope))
        error = blocks.scaled((error + bend) * np.exp(rates), middle)
    bounds = np.full(len(usable), np.inf)
    bounds[usable] = np.maximum(*map(largest_gains, ends)) + largest_gains(error.clip(max=1e100))
    return bounds
