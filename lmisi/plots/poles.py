"""The poles with and without the controller, among lines of constant damping."""

from typing import Any

import numpy as np

from lmisi.arguments import Array
from lmisi.frequency.axis import s_plane
from lmisi.goals import Damping, DecayRate
from lmisi.linalg.system import System
from lmisi.plots.canvas import BLUE, GREY, LIGHT, RED, add_legend
from lmisi.verify.signoff import Signoff, known_poles

DAMPINGS = (0.1, 0.3, 0.5, 0.7, 0.9)
# A mode matters if it has less damping than this, or is one of so many that decay most slowly.
_RINGING, _SLOWEST = 0.6, 4
# The view takes in every pole up to so many times the frequency and the decay rate of those.
_REACH = 4


def draw_poles(found: Signoff, ax: Any) -> None:
    """Draw the poles of every plant, and zoom in on the slow and the poorly damped ones."""
    problem, dt = found.problem, float(found.problem.plant.dt)
    before, after = (
        np.concatenate([known_poles(plant, K) for plant in problem.plants])
        for K in (System.gain(np.zeros(found.K.D.shape), dt), found.K)
    )
    ax.plot(before.real, before.imag, "o", color=GREY, fillstyle="none", label="open loop")
    ax.plot(after.real, after.imag, "x", color=BLUE, label="closed loop")
    mattering = np.append(_that_matter(after, dt, _SLOWEST), _that_matter(before, dt, 0))
    frequency, decay = (_REACH * np.abs(x).max(initial=0) for x in (mattering, mattering.real))
    s = s_plane(both := np.append(before, after), dt)[0]
    _zoom(ax, both[(np.abs(s) <= frequency) & (-s.real <= decay)], dt)
    size = np.pi / dt if dt else 2 * np.abs([*ax.get_xlim(), *ax.get_ylim()]).max()
    heights = np.linspace(-1, 1, 2001) ** 3 * size
    _draw_line(ax, 1j * heights, dt, color="black")
    for damping in DAMPINGS:
        points = _draw_line(ax, _of_damping(damping, heights), dt, color=LIGHT)
        _name_line(ax, points[heights > 0], f"{damping:g}")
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
    add_legend(ax, loc="lower left")


def _that_matter(poles: Array, dt: float, slowest: int) -> Array:
    """Return the poorly damped modes and so many of the slowest, in the s-plane."""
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


def _name_line(ax: Any, points: Array, text: str) -> None:
    """Write a line's damping ratio at its highest point in the view."""
    if (inside := points[_in_view(ax, points)]).size:
        top = inside[np.argmax(inside.imag)]
        ax.text(top.real, top.imag, text, color=GREY, fontsize="x-small", va="top", clip_on=True)
