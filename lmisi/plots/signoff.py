"""The plots of a closed loop, one at a time or as the figure of a sign-off."""

import math
from typing import Any

import numpy as np

from lmisi.arguments import as_choice, as_count
from lmisi.errors import InputError
from lmisi.numerics import guarded
from lmisi.plots.canvas import as_axes, new_figure
from lmisi.plots.goals import draw_goal, frequency_goals
from lmisi.plots.poles import draw_poles
from lmisi.plots.responses import draw_response
from lmisi.plots.spectra import draw_singular_values
from lmisi.problems.problem import Problem
from lmisi.systems.names import group_members
from lmisi.verify.signoff import Signoff

KINDS = ("poles", "singular_values", "response", "step", "goals")
MOST_STATES = 600
_MOST_COLUMNS, _PANEL = 3, (4.4, 3.6)


def draw(found: Signoff, kind: str | None, ax: Any, w: Any) -> Any:
    """Return the figure of the sign-off, the axes of "goals", or the one axes of another kind."""
    if kind is not None:
        as_choice("kind", kind, KINDS)
    if is_large(found.problem):
        raise InputError(
            f'plots of the loop are limited to {MOST_STATES} states; "patterns" is not'
        )
    if kind in ("goals", "singular_values") and not found.closed:
        raise InputError(f'"{kind}" needs a stable loop; plot "poles" or "step" instead')
    channel = disturbance(found.problem, kind, w)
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
                (draw_poles if name == "poles" else draw_singular_values)(found, each)
        for (goal, required), each in zip(goals, axes[len(kinds) :], strict=True):
            draw_goal(found, goal, required, each)
    return axes[0].figure.figure if kind is None else np.array(axes) if goals else axes[0]


def is_large(problem: Problem) -> bool:
    return max(plant.n for plant in problem.plants) > MOST_STATES


def disturbance(problem: Problem, kind: str | None, w: Any) -> int:
    """Return the argument `w` as an index. A group, such as "d", stands for its first signal."""
    if w is not None and kind not in (None, "response", "step"):
        raise InputError(f'w chooses the disturbance of "step" or "response", not of "{kind}"')
    names = problem.plant.names.w
    if isinstance(w, str):
        return names.index(as_choice("w", group_members(w, names)[0], names))
    return 0 if w is None else as_count("w", w, most=len(names) - 1)


def _panels(count: int) -> list[Any]:
    rows = math.ceil(count / _MOST_COLUMNS)
    columns = math.ceil(count / rows)
    figure = new_figure((columns * _PANEL[0], rows * _PANEL[1]))
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
