"""The ways in which a result shows itself. They load matplotlib only when called."""

from html import escape
from typing import Any

from lmisi.design.outlets import supplies
from lmisi.design.result import Design
from lmisi.design.tradeoff import Front


@supplies("html")
def design_html(design: Design) -> str:
    """Return the report for a notebook, above a picture of the pattern."""
    return f"<div><pre>{escape(str(design))}</pre>{design.S._repr_html_()}</div>"


@supplies("plot")
def plot_design(design: Design, kind: str | None = None, *, ax: Any = None, w: Any = None) -> Any:
    from lmisi.plots.designs import draw

    return draw(design, kind, ax, w)


@supplies("plot_front")
def plot_front(front: Front, ax: Any = None) -> Any:
    from lmisi.plots.fronts import draw_front

    return draw_front(front, ax)
