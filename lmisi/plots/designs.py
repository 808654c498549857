"""The plots of a design, one at a time or all in one figure, and of a front of designs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lmisi.arguments import as_choice, as_count
from lmisi.errors import InputError
from lmisi.plots.canvas import BLUE, GREY, LIGHT, add_legend, as_axes, new_figure
from lmisi.plots.loops import MOST_STATES, draw_poles, draw_response, draw_singular_values
from lmisi.plots.patterns import draw_gain, draw_patterns
from lmisi.verify.record import Record

SINGLE = {"gain": draw_gain, "poles": draw_poles, "singular_values": draw_singular_values}
KINDS = ("patterns", *SINGLE, "response")
OVERVIEW_SIZE, PATTERNS_SIZE = (13, 7), (13, 3.4)
# Costs that span more than this ratio get a logarithmic axis, or the first would flatten the rest.
WIDE = 10


def draw(record: Record, kind: str | None, ax: Any, w: Any) -> Any:
    """Return the figure of the overview, the four axes of "patterns", or the axes of the rest."""
    if kind is None and isinstance(ax, Axes):
        kind = "gain"
    if kind is not None:
        as_choice("kind", kind, KINDS)
    if w is not None and kind not in (None, "response"):
        raise InputError(f'w chooses the disturbance of the "response" plot, not of "{kind}"')
    if kind not in (None, "patterns", "gain") and _is_large(record):
        raise InputError(f'"{kind}" is limited to {MOST_STATES} states; plot "patterns" instead')
    channel = _channel(record, w)
    if kind is None:
        return draw_overview(record, ax, channel)
    if kind == "patterns":
        axes = as_axes(ax, 4, PATTERNS_SIZE)
        draw_patterns(record, axes)
        return np.array(axes)
    (ax,) = as_axes(ax)
    if kind == "response":
        draw_response(record, ax, channel)
    else:
        SINGLE[kind](record, ax)
    return ax


def draw_overview(record: Record, ax: Any = None, w: int = 0, make: Any = new_figure) -> Any:
    """Draw the four patterns and, unless the design is large, three plots of its loop."""
    large = _is_large(record)
    if ax is None:
        figure = make(PATTERNS_SIZE if large else OVERVIEW_SIZE)
        rows = figure.subfigures(1 if large else 2, squeeze=False)[:, 0]
        ax = [
            each
            for row, count in zip(rows, (4, 3), strict=False)
            for each in row.subplots(1, count)
        ]
    axes = as_axes(ax, 4 if large else 7)
    draw_patterns(record, axes[:4])
    if not large:
        draw_poles(record, axes[4])
        draw_singular_values(record, axes[5])
        draw_response(record, axes[6], w)
    return axes[0].figure.figure


def _is_large(record: Record) -> bool:
    return max(plant.n for plant in record.problem.plants) > MOST_STATES


def _channel(record: Record, w: Any) -> int:
    names = record.problem.plant.names.w
    if isinstance(w, str):
        return names.index(as_choice("w", w, names))
    return 0 if w is None else as_count("w", w, most=len(names) - 1)


def draw_front(front: list[Record], links: Any, prices: Any, ax: Any) -> Any:
    """Draw the cost of each design against its links, or against their price."""
    (ax,) = as_axes(ax)
    priced = prices is not None and list(prices) != list(links)
    costs, richest = [design.cost for design in front], front[-1]
    ax.plot(prices if priced else links, costs, "o-", color=BLUE, markersize=4)
    if richest.lower_bound:
        name = "lower bound, with the most links"
        ax.axhline(richest.lower_bound, color=GREY, linestyle=":", label=name)
    if 0 < WIDE * min(costs) < max(costs):
        ax.set_yscale("log")
    if not priced:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(
        xlabel="price of the links" if priced else "links",
        ylabel=f"cost ({richest.objective_text})",
    )
    ax.grid(color=LIGHT)
    add_legend(ax)
    return ax
