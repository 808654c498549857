"""Each goal on a frequency response, against its limit."""

import textwrap
from typing import Any

import numpy as np

from lmisi.arguments import Array
from lmisi.goals import MuBound
from lmisi.goals.frequency import FrequencyGoal
from lmisi.loops.closing import closed_loop
from lmisi.plots.canvas import BLUE, LIGHT, RED, add_legend, label
from lmisi.plots.spectra import frequencies, frequency_label
from lmisi.systems.plant import measurement
from lmisi.verify.signoff import Signoff

# The view reaches this factor beyond the limit, on the side where the goal is met.
_DEPTH = 300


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
    ax.set(xscale="log", yscale="log", xlabel=frequency_label(found.problem.plant.dt))
    ax.set_ylabel("disk margin" if goal.at_least else "μ" if isinstance(goal, MuBound) else "gain")
    bottom, top = ax.get_ylim()
    if goal.at_least:
        ax.set_ylim(bottom, min(top, _DEPTH * np.nanmax(limit)))
    elif (least := min(np.nanmin(limit[limit > 0]), np.max(curves))) > 0:
        ax.set_ylim(max(bottom, least / _DEPTH), min(top, _DEPTH * np.max(curves)))
    lines = [*map(label, textwrap.wrap(str(goal), 40)[:2]), f"{verdict}, at a ratio of {ratio:.4g}"]
    ax.set_title("\n".join(lines), fontsize="medium")
    ax.grid(color=LIGHT)
    add_legend(ax)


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
