"""The plots of a design: one at a time, or all in one figure."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lmisi.arguments import as_choice, as_count
from lmisi.design.result import Design, record_of
from lmisi.errors import InputError
from lmisi.plots.canvas import as_axes, new_figure
from lmisi.plots.loops import MOST_STATES, draw_poles, draw_response, draw_singular_values
from lmisi.plots.patterns import draw_gain, draw_patterns

SINGLE = {"gain": draw_gain, "poles": draw_poles, "singular_values": draw_singular_values}
KINDS = ("patterns", *SINGLE, "response")
OVERVIEW_SIZE, PATTERNS_SIZE = (13, 7), (13, 3.4)


def draw(design: Design, kind: str | None, ax: Any, w: Any) -> Any:
    """Return the figure of the overview, the four axes of "patterns", or the axes of the rest."""
    if kind is None and isinstance(ax, Axes):
        kind = "gain"
    if kind is not None:
        as_choice("kind", kind, KINDS)
    if w is not None and kind not in (None, "response"):
        raise InputError(f'w chooses the disturbance of the "response" plot, not of "{kind}"')
    if kind not in (None, "patterns", "gain") and _is_large(design):
        raise InputError(f'"{kind}" is limited to {MOST_STATES} states; plot "patterns" instead')
    channel = _channel(design, w)
    if kind is None:
        return draw_overview(design, ax, channel)
    if kind == "patterns":
        axes = as_axes(ax, 4, PATTERNS_SIZE)
        draw_patterns(design, axes)
        return np.array(axes)
    (ax,) = as_axes(ax)
    if kind == "response":
        draw_response(design, ax, channel)
    else:
        SINGLE[kind](design, ax)
    return ax


def draw_overview(design: Design, ax: Any = None, w: int = 0, make: Any = new_figure) -> Any:
    """Draw the four patterns and, unless the design is large, three plots of its loop."""
    large = _is_large(design)
    if ax is None:
        figure = make(PATTERNS_SIZE if large else OVERVIEW_SIZE)
        rows = figure.subfigures(1 if large else 2, squeeze=False)[:, 0]
        ax = [
            each
            for row, count in zip(rows, (4, 3), strict=False)
            for each in row.subplots(1, count)
        ]
    axes = as_axes(ax, 4 if large else 7)
    draw_patterns(design, axes[:4])
    if not large:
        draw_poles(design, axes[4])
        draw_singular_values(design, axes[5])
        draw_response(design, axes[6], w)
    return axes[0].figure.figure


def _is_large(design: Design) -> bool:
    return max(plant.n for plant in record_of(design).problem.plants) > MOST_STATES


def _channel(design: Design, w: Any) -> int:
    names = record_of(design).problem.plant.names.w
    if isinstance(w, str):
        return names.index(as_choice("w", w, names))
    return 0 if w is None else as_count("w", w, most=len(names) - 1)
