"""The plots of a closed loop, one at a time or as the figure of a sign-off."""

import math
from typing import Any

import numpy as np

from lmisi.arguments import as_choice, as_count
from lmisi.errors import InputError
from lmisi.goals.norms import as_signals, signal_indices
from lmisi.numerics import guarded
from lmisi.plots.canvas import as_axes, new_figure
from lmisi.plots.goals import draw_goal, frequency_goals
from lmisi.plots.loops import draw_bode, draw_nyquist
from lmisi.plots.poles import draw_poles
from lmisi.plots.responses import draw_response
from lmisi.plots.spectra import draw_singular_values
from lmisi.plots.steps import draw_steps
from lmisi.problems.problem import Problem
from lmisi.systems.names import group_members
from lmisi.systems.plant import measurement, require_model
from lmisi.verify.signoff import Signoff

KINDS = ("poles", "singular_values", "response", "step", "goals", "bode", "nyquist")
MOST_STATES = 600
_MOST_COLUMNS, _PANEL = 3, (4.4, 3.6)


def draw(found: Signoff, kind: str | None, ax: Any, w: Any, z: Any = None, loop: Any = None) -> Any:
    """Return the figure of the sign-off, or the one or several axes of a kind."""
    if kind is not None:
        as_choice("kind", kind, KINDS)
    if is_large(found.problem):
        raise InputError(
            f'plots of the loop are limited to {MOST_STATES} states; "patterns" is not'
        )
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
                (draw_poles if name == "poles" else draw_singular_values)(found, each)
        for (goal, required), each in zip(goals, axes[len(kinds) :], strict=True):
            draw_goal(found, goal, required, each)
    return axes[0].figure.figure if kind is None else np.array(axes) if goals else axes[0]


def _chosen_signals(found: Signoff, kind: str | None, ax: Any, w: int, z: Any, loop: Any) -> Any:
    plants = found.problem.plants
    if kind == "step":
        rows = signal_indices("z", as_signals("z", z), plants, "z")
        draw_steps(
            found, axes := _panels(len(rows)) if ax is None else as_axes(ax, len(rows)), rows, w
        )
        return np.array(axes)
    index, *others = signal_indices(
        "loop", as_signals("loop", 0 if loop is None else loop), plants, "u"
    )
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
