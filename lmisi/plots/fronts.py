"""The trade-off between cost and links."""

from typing import Any

from matplotlib.ticker import MaxNLocator

from lmisi.design.tradeoff import Front
from lmisi.plots.canvas import BLUE, GREY, LIGHT, add_legend, as_axes

# Costs that span more than this ratio get a logarithmic axis, or the first would flatten the rest.
WIDE = 10


def draw_front(front: Front, ax: Any) -> Any:
    (ax,) = as_axes(ax)
    priced = front.prices is not None and list(front.prices) != list(front.links)
    costs, richest = [design.cost for design in front], front[-1]
    ax.plot(front.prices if priced else front.links, costs, "o-", color=BLUE, markersize=4)
    if richest.lower_bound:
        name = "lower bound, with the most links"
        ax.axhline(richest.lower_bound, color=GREY, linestyle=":", label=name)
    if 0 < WIDE * min(costs) < max(costs):
        ax.set_yscale("log")
    if not priced:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="price of the links" if priced else "links", ylabel=f"cost ({richest.objective})")
    ax.grid(color=LIGHT)
    add_legend(ax)
    return ax
