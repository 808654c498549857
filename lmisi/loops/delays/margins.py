"""Every frequency at which one loop of a system with delays has a critical gain or phase.

The channel is M = −T at one input, and L = M/(1 + M) is that loop's own gain. A factor f is
critical where L = 1/f, so that M is real, and a phase where |L| = 1, so that Re M = −1/2.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.delays.bounds import ACCURACY, Gain
from lmisi.loops.delays.judged import DelayedLoop
from lmisi.loops.delays.model import DelaySystem, Undecided, octaves

# A critical gain beyond this factor, up or down, is the rounding of an infinite margin.
LARGEST_FACTOR = 1e8
# Where a gain margin takes too long to prove, one of these is proven.
_CAPS = (np.inf, 100, 10)
# An interval on which M is a line within this relative error is not divided further.
_STRAIGHT = 1e-7


def proven_gain_range(
    loop: DelayedLoop, channel: Channel, low: float, high: float
) -> tuple[float, float]:
    """Narrow a range of factors that a search has found, until none in it is critical."""

    def is_clear(value: Array, slope: Array, error: Array) -> Array:
        least = max(low * (1 + ACCURACY), 1 / LARGEST_FACTOR)
        most = min(high / (1 + ACCURACY), LARGEST_FACTOR)
        reach = np.abs(slope.real) + error
        between = (value.real - reach > 1 / (least - 1)) & (value.real + reach < 1 / (most - 1))
        return np.asarray(between | (np.abs(value.imag) > np.abs(slope.imag) + error))

    def settle(first: Array, last: Array) -> Array:
        nonlocal low, high
        value, slope, error = (part[:, 0, 0] for part in model.enclosure(first, last))
        clear = is_clear(value, slope, error)
        straight = ~clear & _is_straight(value, error)
        factors = 1 + 1 / (value + slope * _zero(value.imag, slope.imag))[straight].real
        factors = factors[(factors > 1 / LARGEST_FACTOR) & (factors < LARGEST_FACTOR)]
        low, high = factors[factors < 1].max(initial=low), factors[factors > 1].min(initial=high)
        return _or_small(clear | straight, own, (1 + ACCURACY) / high, first, last)

    grid = loop.grid(channel)
    for model, part in loop.parts(channel, grid):
        own = Gain(_own_gain(model))
        if part[-1] == grid[-1]:
            # Ripple that lasts takes every phase, so it is critical at its full height.
            far = [each[:, 0, 0] for each in model.enclosure(*model.around(part[-1]))]
            level = own.far_bound(part[-1], 1 / min(high, LARGEST_FACTOR))
            if not is_clear(*far)[0] and level * high > 1 + ACCURACY:
                top = max(far[0].real[0] + far[2][0], 1 / LARGEST_FACTOR)
                high = min(high, max(1 / level, 1 + 1 / top))
        if high <= 1 + ACCURACY:
            return low, 1.0
        for cap in _CAPS:
            high = min(high, cap)
            with suppress(Undecided):
                model.cover(_knots(part, grid), settle, "a gain margin", effort=0.1)
                break
        else:
            model.cover(_knots(part, grid), settle, "a gain margin")
    return float(low), float(high)


def crossovers(loop: DelayedLoop, channel: Channel) -> Array:
    """Return the frequencies at which |L| crosses or touches 1."""
    found: list[Array] = []

    def settle(first: Array, last: Array) -> Array:
        value, slope, error = (part[:, 0, 0] for part in model.enclosure(first, last))
        clear = np.abs(value.real + 0.5) > np.abs(slope.real) + error
        straight = ~clear & _is_straight(value, error)
        offsets = (last - first) * _zero(value.real + 0.5, slope.real)
        found.append((first + last + offsets)[straight] / 2)
        return _or_small(clear | straight, own, 1, first, last)

    grid = loop.grid(channel)
    for model, part in loop.parts(channel, grid):
        own = Gain(_own_gain(model))
        if part[-1] == grid[-1]:
            own.far_bound(part[-1], 1)
        model.cover(_knots(part, grid), settle, "a phase margin")
    return np.concatenate(found)


def _knots(part: Array, grid: Array) -> Array:
    return np.append([0] * int(part[0] == grid[0]), octaves(part[0], part[-1]))


def _own_gain(model: DelaySystem) -> DelaySystem:
    M = model.system
    B, C = M.B / (1 + M.D), M.C / (1 + M.D)
    A = M.A - B @ M.C
    # The paths through this input cancel, and must leave no rounding errors in their place.
    A[np.abs(A) <= 1e-13 * np.abs(M.A)] = 0
    return replace(model, system=System(A, B, C, M.D / (1 + M.D))).conditioned()


def _or_small(done: Array, own: Gain, level: float, first: Array, last: Array) -> Array:
    """Settle also the intervals over several turns of a delay on which |L| stays below a level."""
    if level and (again := ~done & ((last - first) * own.model.longest > 2)).any():
        done[again] = own.is_below(level, first[again], last[again])
    return done


def _is_straight(value: Array, error: Array) -> Array:
    return np.asarray(error < _STRAIGHT * np.minimum(np.abs(value), np.abs(1 + value)) + 1e-15)


def _zero(value: Array, slope: Array) -> Array:
    """Return the t in [−1, 1] at which value + t·slope is nearest to 0."""
    return np.asarray(np.nan_to_num(-value / slope).clip(-1, 1))
