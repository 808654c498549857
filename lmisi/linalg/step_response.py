"""The extremes of a stable system's step response over all time, with exact dead times.

This is the judge's route, and works in the time domain alone. A continuous system is integrated by
Radau collocation until every state has settled. Each step is a polynomial, from which later steps
read their delayed signals. A step that fails its error test is cut where a jump or a kink arrives,
as in Guglielmi and Hairer, "Computing breaking points in implicit delay differential equations".
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from numpy.polynomial.chebyshev import chebder, chebint, chebval, chebvander
from numpy.polynomial.legendre import legroots

from lmisi.arguments import Array
from lmisi.errors import SolverFailure
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System

# The last coefficient of each step, and what is left of the response at the end, are below this
# share of each signal's size. It is a tenth of the tolerance on a goal.
_TOLERANCE = 1e-7
# A gap between two steps above this share is a jump, and no error of the integration.
_JUMP = 1e3 * _TOLERANCE
# This many steps follow a mode with a damping ratio of 0.05% to its end, in half a minute.
_MOST_STEPS = 30_000
# A discrete system advances by this many samples in each step.
_SAMPLES = 128
# The nodes of Radau IIA on [−1, 1], and the map from values there to Chebyshev coefficients.
_ORDER = 9
_NODES = np.sort(legroots([0] * (_ORDER - 1) + [-1, 1]).real)
_FIT = la.inv(chebvander(_NODES, _ORDER - 1))
_INTEGRAL = chebval(_NODES, chebint(_FIT, lbnd=-1)).T / 2
# From coefficients to the value and its first two derivatives, at the start and at the end.
_ENDS = np.array([chebval([-1, 1], chebder(np.eye(_ORDER), k)).T for k in range(3)])
_START = chebval(2e-6 - 1, _FIT)
_GRID = np.linspace(-1, 1, 8 * _ORDER)


class StepTrace(NamedTuple):
    """The `values` at `times`, with the axes time, output and input. Then they stay as they are.

    `low` and `high` are the extremes within each interval that begins at one of `starts`.
    """

    times: Array
    values: Array
    starts: Array
    low: Array
    high: Array
    discrete: bool

    def greatest(self, sign: int, after: float) -> Array:
        """Return the supremum of sign·response, from the start of an interval on."""
        late = self.starts >= after * (1 - 1e-12)
        return np.asarray((self.high if sign > 0 else -self.low)[late].max(axis=0))

    def settling_times(self, band: float) -> Array:
        """Return the time from which each response stays within ±band, between its samples."""
        outside = np.abs(self.values) > band
        last = (len(outside) - 1 - outside[::-1].argmax(axis=0)).clip(max=len(outside) - 2)
        before, after = np.abs(np.take_along_axis(self.values, np.array([last, last + 1]), 0))
        share = 1 if self.discrete else (before - band) / (before - after)
        crossings = self.times[last] + share * np.diff(self.times)[last]
        return np.where(outside.any(axis=0), crossings, 0)


def step_trace(
    system: System,
    delays: Sequence[float],
    cut: float = 0,
    rate: bool = False,
    most: int = _MOST_STEPS,
) -> StepTrace:
    """Return the response to a unit step in each input, or with `rate` its slope.

    The last outputs return to the last inputs after the `delays`. One interval starts at `cut`.
    SolverFailure is raised if the response has not settled after the `most` steps.
    """
    G, lags = balanced(system) if system.order else system, np.array(delays)
    n, z = G.order, slice(G.order, G.order + len(G.D) - len(delays))
    # The signals are the states, the outputs z, and the delays' inputs q.
    signals = System(G.A, G.B, np.vstack([np.eye(n), G.C]), np.pad(G.D, ((n, 0), (0, 0))), G.dt)
    final = _mean(signals, lags, 0)
    if G.discrete:
        values = np.concatenate([each[:, z] for each in _samples(signals, final, most)])
        low = high = values = np.diff(values, axis=0, prepend=0) / G.dt if rate else values
        starts = times = np.arange(len(values)) * float(G.dt)
    else:
        run = _Collocation(signals, lags, final.shape[1])
        series = np.stack([step[:, z] for step in run.steps(final, cut, most)], axis=1)
        starts, lengths = run.edges[: run.count], np.diff(run.edges[: run.count + 1])
        jumps = np.zeros(series.shape[1:])
        if rate:
            first, last = _mix(_ENDS[0], series)
            jumps = first - np.concatenate([0 * last[:1], last[:-1]])
            jumps = np.where(abs(jumps) > _JUMP * run.sizes[z], np.copysign(math.inf, jumps), 0)
            series = chebder(series) * 2 / lengths[:, None, None]
        low, high = jumps.clip(max=0) - _greatest(-series), jumps.clip(min=0) + _greatest(series)
        times = (starts[:, None] + np.outer(lengths, _GRID + 1) / 2).ravel()
        values = np.moveaxis(chebval(_GRID, series), -1, 1).reshape(-1, *series.shape[2:])
    low, high = (np.vstack([each, final[None, z] * (not rate)]) for each in (low, high))
    return StepTrace(times, values, np.append(starts, math.inf), low, high, G.discrete)


def _mix(weights: Array, stack: Array) -> Array:
    """Return np.tensordot(weights, stack, 1), in a tenth of its time."""
    return (weights @ stack.reshape(len(stack), -1)).reshape(*weights.shape[:-1], *stack.shape[1:])


def _mean(G: System, delays: Array, s: float) -> Array:
    """Return the signals' transfer matrix at a real s. It is a weighted mean of the response."""
    n, k = G.order, len(delays)
    nw, whole = G.D.shape[1] - k, np.block([[G.B, G.A], [G.D, G.C]])
    whole[:, nw : nw + k] *= np.exp(-s * delays)
    own = whole[np.r_[len(whole) - k : len(whole), :n]]
    unknowns = np.linalg.solve(np.diag([1] * k + [s + G.discrete] * n) - own[:, nw:], own[:, :nw])
    return np.asarray(whole[n:, :nw] + whole[n:, nw:] @ unknowns)


def _sizes(sizes: Array, values: Array) -> Array:
    """Raise each signal's size to these values. One that is only rounding takes the others'."""
    sizes = np.maximum(sizes, np.abs(values).max(axis=0))
    return np.asarray(np.maximum(sizes, 1e-5 * sizes.max(axis=0) + 1e-300))


def _unsettled() -> SolverFailure:
    return SolverFailure("a step response rings for too long to be followed; add a Damping goal")


def _samples(signals: System, final: Array, most: int) -> Iterator[Array]:
    n, sizes = signals.order, np.zeros_like(final)
    left = [-final[:n]]
    for _ in range(_SAMPLES - 1):
        left.append(signals.A @ left[-1])
    away, jump = np.array(left), np.linalg.matrix_power(signals.A, _SAMPLES)
    for _ in range(most):
        yield (values := final + signals.C @ away)
        if (np.abs(values - final) <= _TOLERANCE * (sizes := _sizes(sizes, values))).all():
            return
        away = jump @ away
    raise _unsettled()


def _greatest(series: Array) -> Array:
    """Return the maximum of each Chebyshev series on [−1, 1]: from a grid, by Newton's method."""
    values = chebval(_GRID, series)
    x, slope, bend = _GRID[values.argmax(axis=-1)], chebder(series), chebder(series, 2)
    for _ in range(3):
        first, second = (chebval(x, each, tensor=False) for each in (slope, bend))
        x = np.clip(x - first / np.where(second < 0, second, -math.inf), -1, 1)
    return np.asarray(np.maximum(values.max(axis=-1), chebval(x, series, tensor=False)))


class _Collocation:
    """The integration of [x; z; q], and the past of the delays' inputs q."""

    def __init__(self, signals: System, delays: Array, nw: int) -> None:
        self.signals, self.delays, self.nw, k = signals, delays, nw, len(delays)
        self.q = slice(len(signals.D) - k, None)
        self.count, self.edges = 0, np.zeros(_MOST_STEPS + 1)
        # For each step: the series of q, and how far q and two derivatives jump at its start.
        self.past = np.zeros((_MOST_STEPS, k, _ORDER, nw))
        self.breaks = np.zeros((_MOST_STEPS, 3, k))
        self.fastest = max([la.norm(signals.A, 1) if signals.order else 0, *(1 / delays)]) or 1.0
        means = np.array([_mean(signals, delays, self.fastest * 10.0**-e) for e in range(10)])
        self.sizes = _sizes(np.zeros(means.shape[1:]), means)
        self.factors = lru_cache(4)(self._factors)

    def steps(self, final: Array, cut: float, most: int) -> Iterator[Array]:
        """Yield the Chebyshev series of the signals, step by step, until they have settled."""
        t, h, moved = 0.0, 2.0 ** math.floor(-math.log2(self.fastest)), 0.0
        x, before, length = np.zeros((self.signals.order, self.nw)), 0.0, math.inf
        for _ in range(most):
            length = min(length, h, cut - t if cut - t > 1e-12 * cut else math.inf)
            values, error = self._step(t, length, x)
            if error > _TOLERANCE and length > 1e-10 * t:
                if (shorter := self._next_break(t, length)) is None:
                    h = shorter = 2.0 ** math.ceil(math.log2(length) - 1)
                length = shorter
                continue
            yield (series := _mix(_FIT, values))
            q, self.sizes = series[:, self.q], _sizes(self.sizes, values)
            ends = _mix(_ENDS, q) * (2 / length) ** np.arange(3)[:, None, None, None]
            self.past[self.count] = q.swapaxes(0, 1)
            self.breaks[self.count] = (abs(ends[:, 0] - before) / self.sizes[self.q]).max(axis=-1)
            t, x, before, self.count = t + length, values[-1, : len(x)], ends[:, 1], self.count + 1
            self.edges[self.count] = t
            if (np.abs(values - final) > 10 * _TOLERANCE * self.sizes).any():
                moved = t
            elif t - moved >= self.delays.max(initial=0):
                return
            h, length = h * (2 if length == h and error < _TOLERANCE / 100 else 1), math.inf
        raise _unsettled()

    def _factors(self, h: float) -> tuple[Array, Array]:
        """Factor the equations for [x; the delays' outputs] at the nodes of a step of length h."""
        G, k = self.signals, len(self.delays)
        dynamics = np.pad(np.hstack([G.A, G.B[:, self.nw :]]), ((0, k), (0, 0)))
        rates = np.kron(h * _INTEGRAL, dynamics)
        # A delay shorter than the step reads the step's own polynomial.
        places = _NODES[:, None] - 2 * self.delays / h
        reads = chebvander(places, _ORDER - 1) @ _FIT * (places > 1e-9 - 1)[..., None]
        ports = reads[..., None] * np.hstack([G.C, G.D[:, self.nw :]])[self.q][:, None]
        ports = np.pad(ports, ((0, 0), (G.order, 0), (0, 0), (0, 0))).reshape(rates.shape)
        driven = h * _INTEGRAL.sum(axis=1)[:, None, None] * G.B[:, : self.nw]
        own = np.hstack([driven, reads.sum(axis=2)[..., None] * G.D[self.q, : self.nw]])
        return la.lu_factor(np.eye(len(rates)) - rates - ports, check_finite=False), own

    def _step(self, t: float, h: float, x: Array) -> tuple[Array, float]:
        """Return the signals at the nodes, and the relative error."""
        G, n, (factors, known) = self.signals, len(x), self.factors(h)
        late = self._delayed(t + h * np.append(1e-6, (_NODES + 1) / 2), h)
        known = known.copy()
        known[:, :n] += x
        known[:, n:] += late[1:]
        solved = la.lu_solve(factors, known.reshape(-1, self.nw), check_finite=False)
        solved = solved.reshape(known.shape)
        values = G.C @ solved[:, :n] + G.D[:, self.nw :] @ solved[:, n:] + G.D[:, : self.nw]
        sizes = _sizes(self.sizes, values)
        error = (np.abs(_mix(_FIT[-1], values)) / sizes).max()
        # A jump before the first node shows only at the start of the step.
        start = _mix(_START, solved[:, n:])
        return values, max(error, (np.abs(start - late[0]) / sizes[self.q]).max(initial=0) / 10)

    def _delayed(self, times: Array, h: float) -> Array:
        """Return the delays' outputs that earlier steps give. At a jump it is the old value."""
        if not self.delays.size:
            return np.zeros((len(times), 0, self.nw))
        then, edges = times[:, None] - self.delays, self.edges[: self.count + 1]
        step = np.searchsorted(edges, then - 5e-10 * h) - 1
        known = (step >= 0) & (step < self.count)
        step = step * known
        lengths = np.where(known, self.edges[step + 1] - edges[step], 1)
        angles = np.arccos((2 * (then - edges[step]) / lengths - 1).clip(-1, 1))
        weights = np.cos(angles[..., None] * np.arange(_ORDER)) * known[..., None]
        return (weights[:, :, None] @ self.past[step, np.arange(len(self.delays))])[:, :, 0]

    def _next_break(self, t: float, h: float) -> float | None:
        """Return the time to the largest jump or kink that arrives in a step, if any matters."""
        oldest = t - self.delays.max(initial=0)
        first = max(np.searchsorted(self.edges[: self.count], oldest) - 1, 0)
        ahead = self.edges[first : self.count, None] + self.delays - t
        sizes = h ** np.arange(3) / [1, 10, 100] @ self.breaks[first : self.count]
        sizes = sizes * (ahead > 1e-6 * h) * (ahead < (1 - 1e-6) * h)
        return float(ahead.flat[sizes.argmax()]) if sizes.max(initial=0) > 10 * _TOLERANCE else None
