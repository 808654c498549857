"""Plots against frequency: singular values, each goal with its limit, and one opened loop."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from lmisi.arguments import Array
from lmisi.frequency.axis import s_plane
from lmisi.goals import MuBound
from lmisi.goals.frequency import FrequencyGoal
from lmisi.linalg.response import response
from lmisi.linalg.scaling import balanced
from lmisi.linalg.stability import is_stable, poles
from lmisi.linalg.system import System
from lmisi.loops.channel import Channel
from lmisi.loops.closing import closed_loop
from lmisi.plots.canvas import BLUE, GREY, LIGHT, RED, finish, label
from lmisi.systems.plant import measurement
from lmisi.verify.loop_margins import loop_margin
from lmisi.verify.signoff import Signoff

# The points of a grid, the resonances added to it, and the singular values that stay legible.
FREQUENCIES, RESONANCES, MOST_VALUES = 200, 60, 6
# The view reaches this factor beyond the limit, on the side where the goal is met.
_DEPTH = 300
# One loop is drawn where its gain is within this factor of that nearest to 1, on this many points.
_SPAN, _POINTS = 100, 1000


def rates(system: System) -> Array:
    """Return the poles in the s-plane."""
    values = poles(system.A)
    return s_plane(values[values != 0], float(system.dt))[0]


def frequencies(systems: Sequence[System]) -> Array:
    """Return a grid that spans the systems' dynamics, and meets their sharpest resonances."""
    s = np.concatenate([rates(system) for system in systems])
    sizes = np.abs(s[s != 0]) if s.any() else np.ones(1)
    top = np.pi / float(systems[0].dt) if systems[0].discrete else 10 * sizes.max()
    bottom = np.clip(sizes.min() / 10, top * 1e-9, top / 100)
    peaks = s[(s.imag > bottom) & (s.imag < top)]
    sharpest = peaks[np.argsort(np.abs(peaks.real) / peaks.imag)[:RESONANCES]]
    return np.union1d(np.geomspace(bottom, top, FREQUENCIES), sharpest.imag)


def responses(system: System, grid: Array) -> Array:
    """Return the transfer matrix at each frequency, a hair off the boundary where poles may lie."""
    points = (1j + 1e-9) * grid
    points = np.exp(points * float(system.dt)) if system.discrete else points
    return response(balanced(system) if system.order else system, points)


def draw_singular_values(found: Signoff, ax: Any) -> None:
    opened = [closed_loop(plant, np.zeros(found.K.D.shape)) for plant in found.problem.plants]
    grid = frequencies([closed_loop(plant, found.K) for plant in found.problem.plants])
    kind = "" if all(is_stable(loop.A, loop.discrete) for loop in opened) else "unstable "
    for number, (system, loop) in enumerate(zip(opened, found.closed, strict=True)):
        matrices = responses(system, grid), loop.response(Channel(), grid)
        before, after = (np.linalg.svd(each, compute_uv=False) for each in matrices)
        names = (f"{kind}open loop, largest", "closed loop") if number == 0 else (None, None)
        ax.plot(grid, before[:, 0], "--", color=GREY, label=names[0])
        ax.plot(grid, after[:, 0], color=BLUE, label=names[1])
        smaller = after[:, 1:MOST_VALUES]
        for values in smaller[:, smaller.max(axis=0) > 1e-8 * after.max()].T:
            ax.plot(grid, values, color=BLUE, linewidth=0.7, alpha=0.4)
    if found.problem.norm == "hinf":
        ax.axhline(found.verdict.cost, color="black", linestyle=":", label="H∞ cost")
    ax.set(xscale="log", yscale="log" if after.any() else "linear", title="Singular values, w to z")
    if after.any():  # an undamped open loop would stretch the axis without end
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, 1e-6 * after.max()), min(top, 1e3 * after.max()))
    ax.set(xlabel=_frequency_label(opened[0].dt), ylabel="gain")
    finish(ax)


def _frequency_label(dt: float) -> str:
    return f"frequency (rad per {'sample' if dt is True else 'unit of time'})"


def frequency_goals(found: Signoff) -> list[tuple[FrequencyGoal, bool]]:
    """Return the goals that have a curve, each with whether it is a requirement."""
    goals = [(goal, False) for goal in found.problem.objective]
    goals += [(goal, True) for goal in found.problem.requirements]
    return [(g, hard) for g, hard in goals if isinstance(g, FrequencyGoal) and g.norm == "hinf"]


def draw_goal(found: Signoff, goal: FrequencyGoal, required: bool, ax: Any) -> None:
    """Draw a goal's curve on every plant. An objective's limit is also drawn times its ratio."""
    grid = _grid(found, goal)
    curves, limits = zip(*(goal.curve(loop, grid) for loop in found.closed), strict=True)
    for k, curve in enumerate(curves):
        ax.plot(grid, curve, color=BLUE, label=None if k else "closed loop")
    low, high = goal.band or (0, np.inf)
    limit = np.where((grid >= low) & (grid <= high), limits[0], np.nan)
    ax.plot(grid, limit, "--", color=RED, label="limit")
    margins = found.verdict.margins if required else found.verdict.reached
    margin = next(each for each in margins if each.requirement == goal)
    ratio = goal.ratio(margin.value)
    verdict = ("met" if margin.met else "NOT met") if required else "objective"
    if not required and 0 < ratio < np.inf:
        reached = limit / ratio if goal.at_least else limit * ratio
        ax.plot(grid, reached, ":", color="black", label="reached")
    ax.set(xscale="log", yscale="log", xlabel=_frequency_label(found.problem.plant.dt))
    ax.set_ylabel("disk margin" if goal.at_least else "μ" if isinstance(goal, MuBound) else "gain")
    bottom, top = ax.get_ylim()
    if goal.at_least:
        ax.set_ylim(bottom, min(top, _DEPTH * np.nanmax(limit)))
    elif (least := min(np.nanmin(limit[limit > 0]), np.max(curves))) > 0:
        ax.set_ylim(max(bottom, least / _DEPTH), min(top, _DEPTH * np.max(curves)))
    lines = [*map(label, textwrap.wrap(str(goal), 40)[:2]), f"{verdict}, at a ratio of {ratio:.4g}"]
    ax.set_title("\n".join(lines), fontsize="medium")
    finish(ax)


def _grid(found: Signoff, goal: FrequencyGoal) -> Array:
    """Return frequencies that span the loop's dynamics, the limit's corners and the band."""
    if data := [each.frequencies for each in map(measurement, found.problem.plants) if each]:
        return min(data, key=max)
    loops = [closed_loop(plant, found.K) for plant in found.problem.plants]
    grid, dt = frequencies(loops), found.problem.plant.dt
    corners = np.zeros(0) if goal.shape.dt else np.abs(goal.shape.roots)
    marks = np.array([each for each in (*corners, *(goal.band or ())) if 0 < each < np.inf])
    low, high = min(grid[0], marks.min(initial=np.inf) / 5), max(grid[-1], 5 * marks.max(initial=0))
    grid = np.union1d(grid, np.append(marks, np.geomspace(low, high, 100)))
    return grid[grid <= np.pi / dt] if dt else grid


def _loop_gains(found: Signoff, index: int) -> tuple[Array, list[Array]]:
    """Return frequencies, and on each plant L = 1/S − 1 at one input, with the others closed."""
    channel, first = Channel((index,), (index,), "u", "u"), found.closed[0]
    grid = first.grid(channel)
    distances = np.abs(np.log(np.abs(1 / first.response(channel, grid)[:, 0, 0] - 1) + 1e-300))
    shown = grid[distances <= np.nanmin(distances) + np.log(_SPAN)]
    low, high = np.clip(shown[[0, -1]], *(grid[np.nanargmin(distances)] * np.array([1e-3, 1e3])))
    grid = np.union1d(grid[(grid > low) & (grid < high)], np.geomspace(low, high, _POINTS))
    return grid, [1 / loop.response(channel, grid)[:, 0, 0] - 1 for loop in found.closed]


def _title(found: Signoff, index: int) -> str:
    margin = loop_margin(found.closed, index)
    margins = f"gain margin {margin.gain_db:.3g} dB, phase margin {margin.phase_deg:.3g}°"
    return f"The loop at {label(margin.name)}\n{margins}"


def draw_bode(found: Signoff, axes: Sequence[Any], index: int) -> None:
    (grid, gains), (above, below) = _loop_gains(found, index), axes
    for k, L in enumerate(gains):
        phase = np.degrees(np.unwrap(np.angle(L)))
        # Whole turns are taken off, so that the point nearest to −1 lies around −180°.
        phase -= 360 * np.round((phase[np.argmin(np.abs(1 + L))] + 180) / 360)
        above.plot(grid, 20 * np.log10(np.abs(L)), color=BLUE, linewidth=0.7 if k else 1.5)
        below.plot(grid, phase, color=BLUE, linewidth=0.7 if k else 1.5)
    below.set_ylim(*np.clip(below.get_ylim(), -540, 360))
    for ax, level, name in ((above, 0, "gain (dB)"), (below, -180, "phase (degrees)")):
        ax.axhline(level, color=GREY, linestyle=":")
        ax.set(xscale="log", ylabel=name)
        ax.grid(color=LIGHT)
    above.set_title(_title(found, index))
    below.set_xlabel(_frequency_label(found.problem.plant.dt))


def draw_nyquist(found: Signoff, ax: Any, index: int) -> None:
    gains, circle = _loop_gains(found, index)[1], np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    for k, L in enumerate(gains):
        ax.plot(L.real, L.imag, color=BLUE, linewidth=0.7 if k else 1.5)
    nearest = min(np.abs(1 + L).min() for L in gains)
    name = f"sensitivity {1 / nearest:.3g}"
    ax.plot(nearest * circle.real - 1, nearest * circle.imag, "--", color=RED, label=name)
    ax.plot(circle.real, circle.imag, ":", color=GREY)
    ax.plot(-1, 0, "+", color=RED)
    ax.set(xlim=(-3, 2), ylim=(-2.5, 2), aspect="equal", xlabel="real", ylabel="imaginary")
    ax.set_title(_title(found, index))
    finish(ax)
