"""The closed loop's response to a step or an impulse."""

from typing import Any

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System
from lmisi.loops.closing import closed_loop
from lmisi.plots.canvas import LIGHT, add_legend, label
from lmisi.plots.spectra import rates
from lmisi.systems.plant import at_order
from lmisi.verify.signoff import Signoff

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
    ax.grid(color=LIGHT)
    add_legend(ax, ncols=2)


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
