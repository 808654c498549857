"""The plots of a design, one at a time or all in one figure, and of a front of designs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lmisi.arguments import Array, as_choice
from lmisi.plots import signoff
from lmisi.plots.canvas import BLUE, GREY, LIGHT, add_legend, as_axes, label, new_figure
from lmisi.plots.networks import draw_network
from lmisi.plots.patterns import draw_gain, draw_patterns
from lmisi.systems.plant import measurement
from lmisi.verify.record import Record
from lmisi.verify.signoff import Signoff

KINDS = ("patterns", "gain", "network", *signoff.KINDS)
OVERVIEW_SIZE, PATTERNS_SIZE = (13, 7), (13, 3.4)
# Costs that span more than this ratio get a logarithmic axis, or the first would flatten the rest.
WIDE = 10
# More texts than this along a front would overlap.
MOST_TEXTS = 12


def draw(record: Record, kind: str | None, ax: Any, w: Any, z: Any, loop: Any) -> Any:
    """Return the figure of the overview, the axes of "patterns" or "goals", or else one axes."""
    if kind is None and isinstance(ax, Axes):
        kind = "gain"
    if kind is not None and as_choice("kind", kind, KINDS) in signoff.KINDS:
        return signoff.draw(Signoff(record.problem, record.candidate.K), kind, ax, w, z, loop)
    channel = signoff.disturbance(record.problem, kind, w, z, loop)
    if kind is None:
        return draw_overview(record, ax, channel)
    if kind == "patterns":
        axes = as_axes(ax, 4, PATTERNS_SIZE)
        draw_patterns(record, axes)
        return np.array(axes)
    (ax,) = as_axes(ax)
    (draw_network if kind == "network" else draw_gain)(record, ax)
    return ax


def draw_overview(record: Record, ax: Any = None, w: int = 0, make: Any = new_figure) -> Any:
    """Draw the four patterns, and three plots of a loop that is neither large nor measured."""
    large = signoff.is_large(record.problem) or any(map(measurement, record.problem.plants))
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
        found = Signoff(record.problem, record.candidate.K)
        signoff.draw(found, "poles", axes[4], None)
        signoff.draw(found, "singular_values", axes[5], None)
        signoff.draw(found, "response", axes[6], w)
    return axes[0].figure.figure


def draw_front(richest: Record, costs: Any, links: Any, prices: Any, texts: Any, ax: Any) -> Any:
    """Draw each cost against its links or their price, with the text of the links that it adds."""
    (ax,) = as_axes(ax)
    priced = prices is not None and list(prices) != list(links)
    bound = None if richest.verdict.cost is None else richest.lower_bound
    ax.plot(prices if priced else links, costs, "o-", color=BLUE, markersize=4)
    if bound:
        name = "lower bound, with the most links"
        ax.axhline(bound, color=GREY, linestyle=":", label=name)
    _spread_costs(ax, np.array(costs), bound)
    along, every = prices if priced else links, -(-len(costs) // MOST_TEXTS)
    for text, *point in list(zip(texts, along, costs, strict=True))[1::every]:
        ax.annotate(label(f"+ {text}"), point, (5, 4), textcoords="offset points", size="x-small")
    if 0 < WIDE * min(along) < max(along):
        ax.set_xscale("log")
    elif not priced:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(
        xlabel="price of the links" if priced else "links",
        ylabel=f"cost ({richest.objective_text})",
    )
    ax.grid(color=LIGHT)
    add_legend(ax)
    return ax


def _spread_costs(ax: Any, costs: Array, lower_bound: float | None) -> None:
    """Scale the costs by the logarithm of their excess, where most of them are nearly the least."""
    least = min(costs.min(), lower_bound or np.inf)
    excess = costs[costs > least] / least - 1 if least > 0 else np.zeros(0)
    if excess.size < 2 or excess.max() < WIDE * excess.min():
        return
    # Below this excess, which is at least the accuracy of a cost, the scale is linear.
    unit = 10 ** np.floor(np.log10(max(excess.min(), 1e-5)))
    scale = (
        lambda y: np.arcsinh((y / least - 1) / unit),
        lambda x: least * (1 + unit * np.sinh(x)),
    )
    ax.set_yscale("function", functions=scale)
    marks = unit * 10.0 ** np.arange(np.log10(excess.max() / unit) + 1)
    names = [f"{least:.6g}", *(f"+{100 * mark:g}%" for mark in marks)]
    ax.set_yticks([least, *least * (1 + marks)], names)
    ax.set_ylim(least * (1 - unit / 2), least * (1 + 1.5 * excess.max()))
