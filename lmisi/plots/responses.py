"""The closed loop's response to a step or an impulse, and the limits that goals set on it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.goals.steps import StepBound, StepResponse
from lmisi.linalg.scaling import balanced
from lmisi.linalg.step_response import step_trace
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.closing import closed_loop
from lmisi.plots.canvas import BLUE, LIGHT, RED, finish, label
from lmisi.plots.frequency import rates
from lmisi.systems.plant import at_order
from lmisi.verify.signoff import Signoff

# The points of a curve, and the signals that get a colour and a place in the legend.
TIMES, MOST_SIGNALS = 1500, 6
# A response has settled within this share of its largest excursion.
SETTLED = 0.01
# Padé approximations of this order leave hardly a ripple before a dead time has passed.
_PADE_ORDER = 16


def draw_response(found: Signoff, ax: Any, w: int, step: bool = False) -> None:
    """Draw z after an impulse in one disturbance on the first plant, or a step on every plant."""
    names, plants = found.problem.plant.names, found.problem.plants[: None if step else 1]
    closed = (closed_loop(at_order(plant, _PADE_ORDER), found.K) for plant in plants)
    loops = [
        balanced(loop.select(slice(None), np.array([w])))
        for loop, plant in zip(closed, plants, strict=True)
        if (plant.nz, plant.nw) == (len(names.z), len(names.w))
    ]
    horizon = max(_horizon(loop, step) for loop in loops)
    times, z = zip(*(_simulated(loop, horizon, step) for loop in loops), strict=True)
    style = {"drawstyle": "steps-post" if loops[0].discrete else "default"}
    ranked = np.argsort(-np.abs(z[0]).max(axis=1), kind="stable")
    for row in ranked[MOST_SIGNALS:]:
        ax.plot(times[0], z[0][row], color=LIGHT, linewidth=0.7, **style)
    for row in sorted(ranked[:MOST_SIGNALS]):
        (line,) = ax.plot(times[0], z[0][row], label=label(names.z[row]), **style)
        for other in z[1:]:
            ax.plot(times[0], other[row], color=line.get_color(), linewidth=0.7, alpha=0.6, **style)
    kind = "a step" if step else "an impulse"
    ax.set(title=f"Response to {kind} in {label(names.w[w])}", ylabel="z")
    ax.set_xlabel("sample" if loops[0].dt is True else "time")
    finish(ax, ncols=2)


def _horizon(loop: System, step: bool) -> float:
    """Return the time in which the response settles, or in which an unstable one shows."""
    s = rates(loop)
    decay = -s.real.max(initial=-np.inf)
    if decay <= 0:
        return float(4 / max(-decay, 1e-2 * np.abs(s[np.argmax(s.real)]) or 1))
    horizon, final = 6 / decay + 4 * float(loop.dt) * loop.order, loop.at(float(loop.discrete))
    for _ in range(3):  # The slowest mode may hardly show in z.
        times, z = _simulated(loop, horizon, step)
        distances = np.abs(z - final * step).max(axis=0)
        alive = np.flatnonzero(distances >= SETTLED * distances.max())[-1]
        if alive > len(times) / 2:
            break
        horizon = 1.3 * times[alive + 1]
    return float(horizon)


def _simulated(loop: System, horizon: float, step: bool) -> tuple[Array, Array]:
    """Return times, and the outputs along them. The pulse is 1 at one sample in discrete time."""
    n, outputs = loop.order, np.hstack([loop.C, loop.D])
    # The input joins the state, as a signal that stays constant or lasts for one sample.
    A, state = np.pad(np.hstack([loop.A, loop.B]), ((0, 1), (0, 0))), np.eye(n + 1)[n]
    if loop.discrete:
        A[n, n], samples = step, max(round(horizon / loop.dt), 8)
        stride = 1 + samples // (20 * TIMES)
        times, A = np.arange(0, samples, stride) * float(loop.dt), np.linalg.matrix_power(A, stride)
    else:
        times = np.linspace(0, horizon, TIMES)
        A, state = la.expm(A * times[1]), state if step else A @ state
    states = [state]
    for _ in times[1:]:
        states.append(A @ states[-1])
    return times, outputs @ np.transpose(states)


def draw_steps(found: Signoff, axes: Sequence[Any], z: Sequence[int], w: int) -> None:
    """Draw each z after a step in one w, on every plant and with exact delays."""
    plant = found.problem.plant
    models = [loop.exact(Channel(tuple(z), (w,))) for loop in found.closed]
    traces = [step_trace(model.system, model.times) for model in models]
    limits = [list(_limits(found, row, w)) for row in z]
    ends = [after for lines in limits for after, _ in lines]
    for times, values, *_ in traces:
        away = np.abs(values - values[-1])
        unsettled = (away >= SETTLED * away.max(axis=0)) & (away > 0)
        ends.append(times[unsettled.any(axis=(1, 2))].max(initial=0))
    horizon = 1.3 * max(ends) or float(plant.dt) or 1.0
    style = {"color": BLUE, "drawstyle": "steps-post" if plant.discrete else "default"}
    for k, (ax, lines) in enumerate(zip(axes, limits, strict=True)):
        for number, (times, values, *_) in enumerate(traces):
            curve = np.r_[times, max(horizon, times[-1])], np.append(values[:, k], values[-1, k])
            ax.plot(*curve, linewidth=0.7 if number else 1.5, **style)
        for after, level in lines:
            ax.plot([after, horizon], [level, level], "--", color=RED)
        ax.set(xlim=(0, horizon), xlabel="sample" if plant.dt is True else "time")
        ax.set(title=f"Step in {label(plant.names.w[w])}", ylabel=label(plant.names.z[z[k]]))
        ax.grid(color=LIGHT)


def _limits(found: Signoff, z: int, w: int) -> Iterator[tuple[float, float]]:
    """Yield the start and the level of each line that a goal draws for one response."""
    loop, problem = found.closed[0], found.problem
    frequencies = loop.grid(Channel())[::10]
    own = loop.response(Channel((z,), (w,)), frequencies)[:, 0, 0]
    for goal in (*problem.objective, *problem.requirements):
        if isinstance(goal, StepBound) and not goal.rate:
            if z in (goal.z or [z]) and w in (goal.w or [w]):
                yield from ((after, sign * goal.limit) for sign, after, _ in goal.sides)
        elif isinstance(goal, StepResponse):
            # The goal knows no z or w. It applies where this response is a loop's error or output.
            errors = np.diagonal(loop.response(goal.channel, frequencies), axis1=1, axis2=2).T
            for target, way in ((0, 1), (1, -1)):
                if np.isclose(target + way * errors, own, atol=1e-6).all(axis=1).any():
                    yield from ((t, target + way * sign * unit) for sign, t, unit in goal.sides)
