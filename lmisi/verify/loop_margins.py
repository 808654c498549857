"""The gain, phase, delay and disk margins of each loop, with the other loops closed.

Let S be the sensitivity at one input, and T = 1 − S. A factor f on that input puts a pole on the
stability boundary wherever f = −S/T. So the gain margins lie where S is real, and the phase margins
where Re S = 1/2. Only the stable closed loop enters, so unstable plants and integrators need no
care. See Seiler, Packard and Gahinet, "An introduction to disk margins" (2020).

The channel that is measured is M = −T, and L = M/(1 + M) is that loop's own gain. The critical
frequencies are searched for on a grid. Delays make it ripple, so there they are proven by bounds.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.mu import BlockStructure
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.delays.bounds import ACCURACY, Gain
from lmisi.loops.delays.judged import DelayedLoop
from lmisi.loops.delays.model import DelaySystem, Undecided, octaves
from lmisi.loops.loop import VerifiedLoop

# A bracket is halved this often before a straight line through its ends locates the zero.
_HALVINGS = 16
# This many of the nearest approaches to zero are narrowed this often, each time to a quarter.
_MOST_DIPS, _NARROWINGS = 8, 6
# For more loops than this, the margin for all at once is bounded without the scalings of μ.
MOST_SCALED = 12
# A critical gain beyond this factor, up or down, is the rounding of an infinite margin.
_LARGEST_FACTOR = 1e8
# Where a gain margin takes too long to prove, one of these is proven.
_CAPS = (np.inf, 100, 10)
# An interval on which M is a line within this relative error is not divided further.
_STRAIGHT = 1e-7


class LoopMargin(NamedTuple):
    """The smallest changes at one input that lose stability. Each is inf if none does.

    gain_db:     the change of gain, up or down.
    phase_deg:   the change of phase, lag or lead.
    delay:       the added dead time, in the plant's unit of time.
    disk:        the balanced disk margin α.
    gain_range:  the two factors on the gain between which the loop stays stable.
    crossover:   the frequency at which the phase margin is reached, or nan.
    """

    name: str
    gain_db: float = 0.0
    phase_deg: float = 0.0
    delay: float = 0.0
    disk: float = 0.0
    gain_range: tuple[float, float] = (1.0, 1.0)
    crossover: float = math.nan


def loop_margin(loops: Sequence[VerifiedLoop], index: int) -> LoopMargin:
    """Return the margins at one input, each on the plant where it is least."""
    channel = Channel((index,), (index,), "u", "u", offset=-1.0)
    factors = np.concatenate([_critical_gains(loop, channel) for loop in loops])
    low, high = factors[factors < 1].max(initial=0), factors[factors > 1].min(initial=math.inf)
    for loop in loops:
        if isinstance(loop, DelayedLoop):
            low, high = _proven_gain_range(loop, channel, low, high)
    frequencies, lags = np.hstack([_critical_lags(loop, channel) for loop in loops])
    phases = np.degrees(np.minimum(lags, 2 * math.pi - lags))
    delay = (lags / frequencies).min(initial=math.inf)
    # Where the loop's gain is not below 1 at infinite frequency, any delay is too long.
    if any(not loop.plant.dt and loop.direct(channel).item() <= -0.5 for loop in loops):
        delay = 0
    peak = max(loop.peak(channel._replace(offset=-0.5)) for loop in loops)
    return LoopMargin(
        loops[0].plant.names.u[index],
        gain_db=20 * math.log10(min(high, 1 / low if low else math.inf)),
        phase_deg=float(phases.min(initial=math.inf)),
        delay=float(delay),
        disk=1 / peak if peak else math.inf,
        gain_range=(float(low), float(high)),
        crossover=float(frequencies[np.argmin(phases)]) if phases.size else math.nan,
    )


def disk_margin_at_once(loops: Sequence[VerifiedLoop]) -> float:
    """Return a disk margin α that holds for independent changes at all the inputs at once."""
    channel, inputs = Channel(None, None, "u", "u", offset=-0.5), loops[0].plant.m
    if 1 < inputs <= MOST_SCALED:
        peak = max(loop.mu(channel, BlockStructure.of([(1, 1)] * inputs)) for loop in loops)
    else:
        peak = max(loop.peak(channel) for loop in loops)
    return 1 / peak if peak else math.inf


def covered_by_disk(alpha: float) -> tuple[float, float]:
    """Return the change of gain in dB, and that of phase in degrees, that a disk margin covers."""
    gain = 20 * math.log10((2 + alpha) / (2 - alpha)) if alpha < 2 - 1e-8 else math.inf
    return gain, math.degrees(2 * math.atan(alpha / 2))


def _critical_gains(loop: VerifiedLoop, channel: Channel) -> Array:
    """Return the positive factors that put a pole on the boundary. The channel is −T."""
    dt = float(loop.plant.dt)
    ends = [0, math.pi / dt] if dt else [0]
    frequencies = np.append(ends, _zeros(loop, channel, np.imag))
    values = loop.response(channel, frequencies)[:, 0, 0]
    values = values if dt else np.append(values, loop.direct(channel))
    # Far out in the ripple of a dead time, a bracket spans many turns and yields no true crossing.
    factors = 1 + 1 / values.real[np.abs(values.imag) < 1e-4 * np.abs(values.real)]
    return _finite(factors)


def _finite(factors: Array) -> Array:
    return np.asarray(factors[(factors > 1 / _LARGEST_FACTOR) & (factors < _LARGEST_FACTOR)])


def _critical_lags(loop: VerifiedLoop, channel: Channel) -> Array:
    """Return the crossover frequencies, and below each the lag in radians that is critical."""
    if isinstance(loop, DelayedLoop):
        frequencies = _proven_crossovers(loop, channel)
    else:
        frequencies = _zeros(loop, channel, lambda values: values.real + 0.5)
    if not frequencies.size:
        return np.zeros((2, 0))
    factors = 1 + 1 / loop.response(channel, frequencies)[:, 0, 0]
    return np.array([frequencies, -np.angle(factors) % (2 * math.pi)])


def _zeros(loop: VerifiedLoop, channel: Channel, part: Callable[[Array], Array]) -> Array:
    """Return the frequencies at which a real function of a scalar channel changes its sign."""

    def curve(frequencies: Array) -> Array:
        return part(loop.response(channel, frequencies.ravel())).reshape(frequencies.shape)

    grid, values = _with_dips(curve, loop.grid(channel))
    at = np.flatnonzero((values[:-1] > 0) != (values[1:] > 0))
    if not at.size:
        return np.zeros(0)
    low, high, first, last = grid[at], grid[at + 1], values[at], values[at + 1]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        found = curve(middle)
        above = (found > 0) == (first > 0)
        low, first = np.where(above, [middle, found], [low, first])
        high, last = np.where(above, [high, last], [middle, found])
    return np.asarray(low + (high - low) * first / (first - last))


def _with_dips(curve: Callable[[Array], Array], grid: Array) -> tuple[Array, Array]:
    """Return a grid and the curve on it, with more points where the curve nearly touches zero.

    A resonance that only just reaches the critical value has two crossings between two points.
    """
    values = curve(grid)
    for _ in range(_NARROWINGS):
        own, sides = np.abs(values[1:-1]), np.sign(values[1:-1]) * [values[:-2], values[2:]]
        depths = sides.max(axis=0) / own
        dips = np.flatnonzero((sides.min(axis=0) >= own) & (depths > 1.1))
        if not dips.size:
            break
        dips = dips[np.argsort(-depths[dips])[:_MOST_DIPS]]
        added = np.linspace(grid[dips], grid[dips + 2], 9)[1:-1].ravel()
        grid, kept = np.unique(np.append(grid, added), return_index=True)
        values = np.append(values, curve(added))[kept]
    return grid, values


def _proven_gain_range(
    loop: DelayedLoop, channel: Channel, low: float, high: float
) -> tuple[float, float]:
    """Narrow a range of factors that a search has found, until none in it is critical."""

    def is_clear(value: Array, slope: Array, error: Array) -> Array:
        least = max(low * (1 + ACCURACY), 1 / _LARGEST_FACTOR)
        most = min(high / (1 + ACCURACY), _LARGEST_FACTOR)
        reach = np.abs(slope.real) + error
        between = (value.real - reach > 1 / (least - 1)) & (value.real + reach < 1 / (most - 1))
        return np.asarray(between | (np.abs(value.imag) > np.abs(slope.imag) + error))

    def settle(first: Array, last: Array) -> Array:
        nonlocal low, high
        value, slope, error = (part[:, 0, 0] for part in model.enclosure(first, last))
        clear = is_clear(value, slope, error)
        straight = ~clear & _is_straight(value, error)
        crossings = (value + slope * _zero(value.imag, slope.imag))[straight].real
        factors = _finite(1 + 1 / crossings)
        low, high = factors[factors < 1].max(initial=low), factors[factors > 1].min(initial=high)
        return _or_small(clear | straight, own, (1 + ACCURACY) / high, first, last)

    grid = loop.grid(channel)
    for model, part in loop.parts(channel, grid):
        own = Gain(_own_gain(model))
        if part[-1] == grid[-1]:
            # Ripple that lasts takes every phase, so it is critical at its full height.
            far = [each[:, 0, 0] for each in model.enclosure(*model.around(part[-1]))]
            level = own.far_bound(part[-1], 1 / min(high, _LARGEST_FACTOR))
            if not is_clear(*far)[0] and level * high > 1 + ACCURACY:
                top = max(far[0].real[0] + far[2][0], 1 / _LARGEST_FACTOR)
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


def _proven_crossovers(loop: DelayedLoop, channel: Channel) -> Array:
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
