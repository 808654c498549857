"""The loop in time, with limits on its inputs and with the controller's anti-windup.

The loop is linear but for two sets of signals: the excess u − v that the limits take off, and the
outputs of the dead times. In continuous time it is integrated exactly for signals that are straight
lines over each step. So only those two cost accuracy, and that to second order in the step.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array, as_matrix, as_number
from lmisi.deployment.anti_windup import Unit, tracking_gain
from lmisi.errors import InputError, SolverFailure
from lmisi.linalg.realisation import wired
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System, block_diagonal
from lmisi.systems.names import control_labels, group_members
from lmisi.systems.plant import Plant, dense_plant, exact_model, require_model
from lmisi.systems.sampling import sampled

# A final time alone gives this many points, which is enough for a plot.
_POINTS = 1001
# A continuous loop takes 20 steps for each of its shortest time constant, but within this range:
# at least what brings a typical loop's error to 1e-5, and at most a few seconds' work.
_FEWEST_STEPS, _MOST_STEPS = 4000, 100_000
# The signals of a discrete loop with more steps than this would not fit in memory.
_MOST_SAMPLES = 10_000_000


def simulate(
    plant: Plant, units: Sequence[Unit], time: Any, w: Any, limits: Any, rate_limits: Any
) -> Any:
    """Return the control.TimeResponseData of the loop, which starts at rest."""
    import control

    require_model("simulate", plant)
    names, time = plant.names, _as_time(time, plant.dt)
    signals = _as_signals(w, names.w, time)
    ranges, rates = (
        _as_limits("limits", limits, names.u),
        _as_limits("rate_limits", rate_limits, names.u),
    )
    delays = np.array(plant.dead_time.times if plant.dead_time else ())
    span, step = time[-1] - time[0], float(plant.dt)
    if not step:
        linear = limits is None and rate_limits is None and not delays.size
        step = _step(_loop(plant, units, 0), time, linear)
    grid = time[0] + step * np.arange(round(span / step) + 1)
    inputs = np.column_stack([np.interp(grid, time, each) for each in signals])
    outputs = _run(_loop(plant, units, step), step, inputs, delays / step, ranges, rates * step)
    found = dict(zip((*names.z, *names.y, *names.u), outputs.T, strict=False))
    return control.TimeResponseData(
        time,
        np.array([np.interp(time, grid, each) for each in found.values()]),
        inputs=signals,
        output_labels=control_labels(list(found)),
        input_labels=control_labels(names.w),
        issiso=False,
    )


def _as_time(value: Any, dt: float) -> Array:
    step = float(dt)
    if np.ndim(value) == 0:
        end = as_number("time", value, above=0, least=step, most=step * _MOST_SAMPLES or math.inf)
        return step * np.arange(int(end / step + 1e-9) + 1) if dt else np.linspace(0, end, _POINTS)
    time = as_matrix("time", value)
    if len(time) > 1 or time.size < 2 or np.diff(time).min() <= 0:
        raise InputError("time must be a final time, or a vector of increasing times")
    steps = (time[0] - time[0, 0]) / (step or math.inf)
    if np.abs(steps - np.round(steps)).max() > 1e-6 or steps[-1] > _MOST_SAMPLES:
        raise InputError(
            f"time must advance by whole steps of dt={step:g}, {_MOST_SAMPLES:,} at most"
        )
    return np.array(time[0])


def _by_name(name: str, value: Any, labels: Sequence[str]) -> list[tuple[str, int, Any]]:
    """Return for each signal that a dict names: how an error calls it, its index, and its value."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a dict by name, such as {{{labels[0]!r}: 1}}")
    pairs = [(each, item) for key, item in value.items() for each in group_members(key, labels)]
    if unknown := [key for key, _ in pairs if key not in labels]:
        raise InputError(
            f"{name} names {unknown[0]!r}, but there are only {', '.join(labels):.300}"
        )
    return [(f"{name}[{key!r}]", labels.index(key), item) for key, item in pairs]


def _as_signals(value: Any, labels: Sequence[str], time: Array) -> Array:
    signals = np.zeros((len(labels), len(time)))
    for name, index, item in _by_name("w", value, labels):
        given = as_matrix(name, [item(t) for t in time] if callable(item) else item)
        if given.shape not in ((1, 1), (1, len(time))):
            raise InputError(
                f"{name} must be a step's size, or a value at each of {len(time)} times"
            )
        signals[index] = given[0]
    return signals


def _as_limits(name: str, value: Any, labels: Sequence[str]) -> Array:
    """Return a row of lows and a row of highs. A number x means (−x, x), and None an open side."""
    limits = np.outer([-math.inf, math.inf], np.ones(len(labels)))
    for_all: Any = [] if value is None else [(name, slice(None), value)]
    for where, index, item in (
        _by_name(name, value, labels) if isinstance(value, Mapping) else for_all
    ):
        if not np.iterable(item):
            item = (-(size := as_number(where, item, above=0)), size)
        if len(item) != 2:
            raise InputError(f"{where} must be a pair (low, high), not {item!r}")
        low, high = (
            far if end is None or np.array_equal(end, far) else as_number(where, end)
            for end, far in zip(item, (-math.inf, math.inf), strict=True)
        )
        if low > high or (name == "rate_limits" and not low < 0 < high):
            raise InputError(f"{where} leaves the input no room to move: {item!r}")
        limits[0, index], limits[1, index] = low, high
    return limits


def _loop(plant: Plant, units: Sequence[Unit], step: float) -> System:
    """Return the loop from [w; u − v; the delays' outputs] to [z; y; u; the delays' inputs].

    A continuous controller takes the anti-windup of its equivalent at this step, or none for 0.
    """
    G, parts = exact_model(dense_plant(plant)).system, []
    for K in (unit.system for unit in units):
        L = np.zeros(K.C.T.shape)
        if step and K.order:
            L = tracking_gain(K) if plant.dt else tracking_gain(sampled(K, step)) / step
        parts.append(System(K.A, np.hstack([K.B, L]), K.C, np.hstack([K.D, np.eye(len(K.D))])))
    system, ports = block_diagonal([G, *parts]), len(G.D) - plant.nz - plant.p
    signals = np.eye(len(system.D) + plant.nw + plant.m + ports)
    sizes = np.cumsum([plant.nz, plant.p, ports, plant.m, plant.nw, plant.m])
    z, y, q, u, w, excess, late = np.split(signals, sizes)
    u = u[np.argsort([i for unit in units for i in unit.inputs])]
    reads = [each for unit in units for each in (y[unit.measurements], excess[unit.inputs])]
    loop = wired(system, *np.hsplit(np.vstack([w, u, late, *reads]), [len(system.D)]))
    return balanced(loop.select(np.vstack([z, y, u, q]).argmax(axis=1), slice(None)))


def _step(loop: System, time: Array, linear: bool) -> float:
    """Return the step of integration. It divides the steps of an evenly spaced `time`."""
    span, intervals = time[-1] - time[0], len(time) - 1
    if linear and np.ptp(np.diff(time)) < 1e-9 * span / intervals:
        return float(span / intervals)
    steps = np.clip(
        20 * span * np.abs(la.eigvals(loop.A)).max(initial=0), _FEWEST_STEPS, _MOST_STEPS
    )
    return float(span / (intervals * math.ceil(steps / intervals)))


def _transition(loop: System, step: float) -> tuple[Array, Array, Array]:
    """Return how the next state follows from this one, from this input, and from the next input."""
    n, k = loop.B.shape
    if loop.discrete:
        return loop.A, loop.B, np.zeros((n, k))
    M = np.eye(n + 2 * k, k=k)
    M[:n] = np.hstack([loop.A, loop.B, np.zeros((n, k))]) * step
    A, held, ramp = np.hsplit(la.expm(M)[:n], [n, n + k])
    return A, held - ramp, ramp


def _run(loop: System, step: float, w: Array, delays: Array, ranges: Array, rates: Array) -> Array:
    """Return the outputs of `_loop` at each step. `delays` and `rates` are in steps."""
    m, k, (count, nw) = ranges.shape[1], len(delays), w.shape
    A, before, after = _transition(loop, step)
    u, q = slice(len(loop.D) - k - m, len(loop.D) - k), slice(len(loop.D) - k, None)
    whole, part = np.minimum(delays, count).astype(int), delays % 1
    # The delays' inputs since the start, less their first values, behind a margin of zeros.
    past, ports, margin = np.zeros((2 * count + 1, k)), np.arange(k), count + 1 - whole
    outputs, x = np.zeros((count, len(loop.D))), np.zeros(loop.order)
    first, last = np.zeros(k), np.zeros(m)
    for t in range(count):
        if t < 2:  # The first input has had no time to move the state.
            D, now = loop.D + t * loop.C @ after, t * (whole == 0) * (1 - part)
            # A delay shorter than a step passes on the share `now` of its present input.
            at_once = np.pad(np.diag(now), ((nw + m, 0), (q.start, 0)))
            closing = la.inv(np.eye(len(D)) - D @ at_once)
            C, D = closing @ loop.C, closing @ D
        e = np.concatenate([w[t], np.zeros(m + k)])
        if k and t:
            e[-k:] = (1 - part) * past[margin + t, ports] + part * past[margin + t - 1, ports]
            # The jump at the start arrives as a ramp of one step, centred on its true time.
            e[-k:] += first * (np.clip(t - delays + 0.5, 0, 1) - now)
        reach = last + (rates if t or loop.discrete else np.where(np.isinf(rates), rates, 0))
        free = C @ x + D @ e
        e[nw : nw + m], last = _limited(free[u], D[u, nw : nw + m], *np.clip(reach, *ranges))
        outputs[t] = C @ x + D @ e
        outputs[t, u], first = last, first if t else outputs[0, q]
        past[count + 1 + t] = outputs[t, q] - first
        e += at_once @ outputs[t]
        if not t:  # The part of that ramp which would lie before the start.
            e[nw + m :] = first * np.clip(1 - 2 * delays, 0, 1)
        x = A @ (x + after @ e if t else x) + before @ e
    return outputs


def _limited(free: Array, gain: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the excess d and the u for which u = free + gain·d, and u − d limited is u."""
    excess, wanted, sides = np.zeros(len(free)), free, np.zeros(len(free))
    for _ in range(3 * len(free)):  # In a cascade each round settles one more loop.
        u, found = np.minimum(np.maximum(wanted, low), high), 1 * (wanted > high) - (wanted < low)
        if (found == sides).all():
            return excess, u
        sides, at, excess = found, np.flatnonzero(found), np.zeros(len(free))
        excess[at] = np.linalg.solve(gain[at][:, at], (u - free)[at])
        wanted = free + gain @ excess - excess
    raise SolverFailure("with these limits, the algebraic loop through D22 has no clear solution")
