"""What all plots share: axes, colours, and labels that stay plain text."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lmisi.errors import InputError

BLUE, GREY, LIGHT, RED = "#1f5fa8", "#777777", "#dddddd", "#c0262d"
LONGEST_LABEL = 40  # More characters would push the axes out of the figure.


def new_figure(size: tuple[float, float]) -> Figure:
    """Return a figure that pyplot knows, so that plt.show() and notebooks display it."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def as_axes(ax: Any, count: int = 1, size: tuple[float, float] = (6, 4)) -> list[Any]:
    """Return the user's axes, or a row of new ones."""
    if ax is None:
        return list(new_figure(size).subplots(1, count, squeeze=False)[0])
    axes = list(ax.flat) if isinstance(ax, np.ndarray) else ax
    axes = list(axes) if isinstance(axes, list | tuple) else [ax]
    if len(axes) != count or not all(isinstance(each, Axes) for each in axes):
        wanted = "a matplotlib Axes" if count == 1 else f"a list of {count} matplotlib Axes"
        raise InputError(f"ax must be {wanted} for this plot")
    return axes


def label(text: str) -> str:
    """Keep matplotlib from reading $ as mathematics, and from hiding what starts with _."""
    text = " ".join(text.split())
    text = text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 1] + "…"
    return " " * text.startswith("_") + text.replace("$", r"\$")


def finish(ax: Any, grid: bool = True, **legend: Any) -> None:
    """Add a grid, and a legend if anything is labelled."""
    if grid:
        ax.grid(color=LIGHT)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", **legend)
