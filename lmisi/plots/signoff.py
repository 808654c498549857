"""The plots of a closed loop, one at a time or as the figure of a sign-off, and its pole map."""

import math
from typing import Any

import numpy as np

from lmisi.arguments import Array, as_choice, as_count
from lmisi.errors import InputError
from lmisi.frequency.axis import s_plane
from lmisi.goals import Damping, DecayRate
from lmisi.goals.norms import as_signals, signal_indices
from lmisi.linalg.system import System
from lmisi.numerics import guarded
from lmisi.plots.canvas import BLUE, GREY, LIGHT, RED, as_axes, finish, new_figure
from lmisi.plots.frequency import (
    draw_bode,
    draw_goal,
    draw_nyquist,
    draw_singular_values,
    frequency_goals,
)
from lmisi.plots.responses import draw_response, draw_steps
from lmisi.problems.problem import Problem
from lmisi.systems.names import group_members
from lmisi.systems.plant import measurement, require_model
from lmisi.verify.signoff import Signoff, known_poles

KINDS = ("poles", "singular_values", "response", "step", "goals", "bode", "nyquist")
MOST_STATES = 600  # The dense algebra of a larger loop would take minutes.
# The panels in a row of a figure, and the size of each in inches.
_MOST_COLUMNS, _PANEL = 3, (4.4, 3.6)
DAMPINGS = (0.1, 0.3, 0.5, 0.7, 0.9)  # The lines of the grid.
# A mode matters to the view if it is damped less than 0.6, or is among the 4 slowest.
_RINGING, _SLOWEST = 0.6, 4
# The view takes in every pole up to this multiple of the frequency and the decay rate of those.
_VIEW = 4


def draw(found: Signoff, kind: str | None, ax: Any, w: Any, z: Any = None, loop: Any = None) -> Any:
    """Return the figure of the sign-off, or the one or several axes of a kind."""
    if kind is not None:
        as_choice("kind", kind, KINDS)
    if is_large(found.problem):
        raise InputError(f'plots of a loop are limited to {MOST_STATES} states; "patterns" is not')
    channel = disturbance(found.problem, kind, w, z, loop)
    if kind is None and any(map(measurement, found.problem.plants)):
        return draw(found, "bode", ax, w)[0].figure
    if kind not in ("goals", "bode", "nyquist"):
        require_model(f'the plot "{kind}"', *found.problem.plants, advice='; try "bode" or "goals"')
    if not found.closed and (kind not in (None, "poles", "response", "step") or z is not None):
        raise InputError(f'"{kind}" needs a stable loop; plot "poles", or "step" without z')
    if kind in ("bode", "nyquist") or z is not None:
        with guarded(found.states):
            return _chosen_signals(found, kind, ax, channel, z, loop)
    goals = frequency_goals(found) if kind in (None, "goals") and found.closed else []
    if kind == "goals" and not goals:
        raise InputError('"goals" needs a goal on a frequency response, such as a LoopBound')
    kinds = {None: ["step", "poles"], "goals": []}.get(kind, [kind or ""])
    count = len(kinds) + len(goals)
    axes = _panels(count) if ax is None and count > 1 else as_axes(ax, count)
    with guarded(found.states):
        for name, each in zip(kinds, axes, strict=False):
            if name in ("step", "response"):
                draw_response(found, each, channel, step=name == "step")
            else:
                (_draw_poles if name == "poles" else draw_singular_values)(found, each)
        for (goal, required), each in zip(goals, axes[len(kinds) :], strict=True):
            draw_goal(found, goal, required, each)
    return axes[0].figure.figure if kind is None else np.array(axes) if goals else axes[0]


def _chosen_signals(found: Signoff, kind: str | None, ax: Any, w: int, z: Any, loop: Any) -> Any:
    plants = found.problem.plants
    if kind == "step":
        rows = signal_indices("z", as_signals("z", z), plants, "z")
        axes = _panels(len(rows)) if ax is None else as_axes(ax, len(rows))
        draw_steps(found, axes, rows, w)
        return np.array(axes)
    chosen = as_signals("loop", 0 if loop is None else loop)
    index, *others = signal_indices("loop", chosen, plants, "u")
    if others:
        raise InputError(f"loop must name one input, not {loop!r}")
    if kind == "nyquist":
        draw_nyquist(found, ax := as_axes(ax)[0], index)
        return ax
    axes = list(new_figure((6, 6)).subplots(2, sharex=True)) if ax is None else as_axes(ax, 2)
    draw_bode(found, axes, index)
    return np.array(axes)


def is_large(problem: Problem) -> bool:
    return max(plant.n for plant in problem.plants) > MOST_STATES


def disturbance(problem: Problem, kind: str | None, w: Any, z: Any, loop: Any) -> int:
    """Return the argument `w` as an index. A group, such as "d", stands for its first signal."""
    if w is not None and kind not in (None, "response", "step"):
        raise InputError(f'w chooses the disturbance of "step" or "response", not of "{kind}"')
    if (z is not None and kind != "step") or (loop is not None and kind not in ("bode", "nyquist")):
        raise InputError(
            'z chooses the signals of "step", and loop the input of "bode" or "nyquist"'
        )
    names = problem.plant.names.w
    if isinstance(w, str):
        return names.index(as_choice("w", group_members(w, names)[0], names))
    return 0 if w is None else as_count("w", w, most=len(names) - 1)


def _panels(count: int) -> list[Any]:
    rows = math.ceil(count / _MOST_COLUMNS)
    columns = math.ceil(count / rows)
    figure = new_figure((columns * _PANEL[0], rows * _PANEL[1]))
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _draw_poles(found: Signoff, ax: Any) -> None:
    """Draw the poles of every plant, and zoom in on the slow and the poorly damped ones."""
    problem, dt = found.problem, float(found.problem.plant.dt)
    before, after = (
        np.concatenate([known_poles(plant, K) for plant in problem.plants])
        for K in (System.gain(np.zeros(found.K.D.shape), dt), found.K)
    )
    ax.plot(before.real, before.imag, "o", color=GREY, fillstyle="none", label="open loop")
    ax.plot(after.real, after.imag, "x", color=BLUE, label="closed loop")
    mattering = np.append(_that_matter(after, dt, _SLOWEST), _that_matter(before, dt, 0))
    frequency, decay = (_VIEW * np.abs(x).max(initial=0) for x in (mattering, mattering.real))
    s = s_plane(both := np.append(before, after), dt)[0]
    _zoom(ax, both[(np.abs(s) <= frequency) & (-s.real <= decay)], dt)
    size = np.pi / dt if dt else 2 * np.abs([*ax.get_xlim(), *ax.get_ylim()]).max()
    heights = np.linspace(-1, 1, 2001) ** 3 * size
    _draw_line(ax, 1j * heights, dt, color="black")
    for damping in DAMPINGS:
        points = _draw_line(ax, _of_damping(damping, heights), dt, color=LIGHT)
        if (inside := points[(heights > 0) & _in_view(ax, points)]).size:
            top = inside[np.argmax(inside.imag)]
            style = {"color": GREY, "fontsize": "x-small", "va": "top", "clip_on": True}
            ax.text(top.real, top.imag, f"{damping:g}", **style)
    for goal in (*problem.objective, *problem.requirements):
        style = {"color": RED, "linestyle": "--"}
        if isinstance(goal, Damping) and goal.zeta < 1:
            limit = _of_damping(goal.zeta, heights)
            low, high = goal.band or (0, np.inf)
            limit[(np.abs(limit) < low) | (np.abs(limit) > high)] = np.nan
            _draw_line(ax, limit, dt, label=f"damping {goal.zeta:g}", **style)
        elif isinstance(goal, DecayRate):
            name = f"decay rate {goal.alpha:g}"
            _draw_line(ax, 1j * heights - goal.alpha, dt, label=name, **style | {"linestyle": ":"})
    outside = np.sum(~_in_view(ax, after))
    title = "Poles" + f" ({outside} faster not shown)" * bool(outside)
    title += f", up to the frequency {found.band:.3g}" * (found.band < np.inf)
    ax.set(title=title, xlabel="real part", ylabel="imaginary part")
    finish(ax, grid=False, loc="lower left")


def _that_matter(poles: Array, dt: float, slowest: int) -> Array:
    """Return the poorly damped modes and the `slowest` ones, in the s-plane."""
    s = s_plane(poles[poles.imag >= 0], dt)[0]
    matters = -s.real <= _RINGING * np.abs(s)
    matters[np.argsort(-s.real)[:slowest]] = True
    return np.asarray(s[matters])


def _zoom(ax: Any, poles: Array, dt: float) -> None:
    """Show these poles and the steady state, which is s = 0 or z = 1."""
    poles = np.append(poles, float(bool(dt)))
    height, width = np.abs(poles.imag).max(), np.ptp(poles.real)
    height, width = max(height, 0.3 * width) or 1, max(width, 0.2 * height) or 1
    ax.set_xlim(poles.real.max() - 1.1 * width, poles.real.max() + 0.08 * width)
    ax.set_ylim(-1.15 * height, 1.15 * height)


def _of_damping(damping: float, heights: Array) -> Array:
    return np.asarray(1j * heights - np.abs(heights) * damping / np.sqrt(1 - damping**2))


def _draw_line(ax: Any, s: Array, dt: float, **style: Any) -> Array:
    points = np.exp(s * dt) if dt else s
    ax.plot(points.real, points.imag, linewidth=0.9, zorder=1, **style)
    return points


def _in_view(ax: Any, points: Array) -> Array:
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    x, y = points.real, points.imag
    return np.asarray((left <= x) & (x <= right) & (bottom <= y) & (y <= top))
