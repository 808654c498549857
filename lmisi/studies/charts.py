"""Line plots and heat maps of a study's rows, with the points that failed marked."""

import math
import numbers
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from lmisi.arguments import as_choice
from lmisi.errors import InputError
from lmisi.plots.canvas import GREY, LIGHT, RED, add_legend, as_axes, label
from lmisi.studies.tables import cell, is_finite, same, shown

Rows: TypeAlias = list[dict[str, Any]]

MARKERS = {"infeasible": "x", "timeout": "^", "error": "s"}
MOST_LINES_INSIDE, MOST_LINES_NAMED = 4, 12
MOST_TICKS, MOST_CELLS_WRITTEN = 12, 64
# Positive values that span more than this ratio get a logarithmic scale.
WIDE = 50
# The marks of failed points stand in rows along the top, this share of the height apart.
MARK_ROWS, MARK_SPACING = 5, 0.04


def draw_lines(rows: Rows, parameters: Sequence[str], x: str | None, y: str, ax: Any) -> Any:
    rows = _labelled(rows, parameters)
    x = _varying(rows, parameters)[0] if x is None else as_choice("x", x, parameters)
    _check_column("y", y, rows)
    (ax,) = as_axes(ax)
    levels = _levels(rows, x)
    numeric = all(map(is_finite, levels))
    places = {level: level if numeric else place for level, place in levels.items()}
    others = [name for name in parameters if name != x and len(_levels(rows, name)) > 1]
    lines = defaultdict(list)
    for row in sorted(rows, key=lambda row: places[row[x]]):
        lines[tuple(row[name] for name in others)].append(row)
    failed = 0
    for setting, line in lines.items():
        name = ", ".join(f"{other} = {shown(v)}" for other, v in zip(others, setting, strict=True))
        at = np.array([places[row[x]] for row in line])
        (drawn,) = ax.plot(at, [_height(row, y) for row in line], "o-", markersize=4)
        if name and len(lines) <= MOST_LINES_NAMED:
            drawn.set_label(label(name))
        # A failure has no height, so it is marked along the top, in its line's colour.
        top = np.full(len(line), 1 - MARK_SPACING * (failed % MARK_ROWS + 0.75))
        failed += _mark(ax, line, at, top, drawn.get_color(), ax.get_xaxis_transform())
    ax.set(xscale=_scale(list(levels)), yscale=_scale([_height(row, y) for row in rows]))
    if failed:
        _make_headroom(ax, MARK_SPACING * (min(failed, MARK_ROWS) + 0.75))
    if not numeric:
        _name_ticks(ax.xaxis, levels)
    elif all(isinstance(level, int) for level in levels) and ax.get_xscale() == "linear":
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel=label(x), ylabel=label(y))
    ax.grid(color=LIGHT)
    _explain_marks(ax, rows, GREY)
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    add_legend(ax, **(beside if failed or len(lines) > MOST_LINES_INSIDE else {}))
    return ax


def draw_heatmap(
    rows: Rows, parameters: Sequence[str], x: str | None, y: str | None, value: str, ax: Any
) -> Any:
    rows = _labelled(rows, parameters)
    x = None if x is None else as_choice("x", x, parameters)
    y = None if y is None else as_choice("y", y, parameters)
    spare = [name for name in _varying(rows, parameters) if name not in (x, y)]
    if len(parameters) < 2 or (x is not None and x == y):
        raise InputError("a heat map needs two different parameters as x and y")
    x, y = (spare.pop(0) if name is None else name for name in (x, y))
    _check_column("value", value, rows)
    across, up = _levels(rows, x), _levels(rows, y)
    at = np.array([(up[row[y]], across[row[x]]) for row in rows])
    if len(np.unique(at, axis=0)) < len(rows):
        raise InputError(f"several points share an x and a y; fix {spare} with where={{...}}")
    image = np.full((len(up), len(across)), np.nan)
    image[tuple(at.T)] = [_height(row, value) for row in rows]
    (ax,) = as_axes(ax)
    options = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    picture = ax.imshow(image, norm=_scale(list(image.flat)), **options)
    if np.isfinite(image).any():
        ax.figure.colorbar(picture, ax=ax, label=label(value))
    if image.size <= MOST_CELLS_WRITTEN:
        for i, j in np.argwhere(np.isfinite(image)):
            colour = "black" if picture.norm(image[i, j]) > 0.6 else "white"
            text = f"{image[i, j]:.4g}"
            ax.text(j, i, text, color=colour, ha="center", va="center", size="small")
    _mark(ax, rows, at[:, 1], at[:, 0], RED, ax.transData)
    _name_ticks(ax.xaxis, across)
    _name_ticks(ax.yaxis, up)
    ax.set(xlabel=label(x), ylabel=label(y))
    _explain_marks(ax, rows, RED)
    add_legend(ax, loc="lower right", bbox_to_anchor=(1, 1), ncols=len(MARKERS), frameon=False)
    return ax


def _labelled(rows: Rows, parameters: Sequence[str]) -> Rows:
    """Put a label for each parameter that is no number. Objects that print alike are numbered."""
    seen: dict[str, list[Any]] = defaultdict(list)

    def named(value: Any) -> Any:
        plain = cell(value)
        if is_finite(plain) or isinstance(value, str):
            return plain
        alike = seen[text := str(plain)]
        place = next((k for k, other in enumerate(alike) if same(value, other)), len(alike))
        alike[place : place + 1] = [value]
        return f"#{place + 1} {text}" if place else text

    return [row | {name: named(row[name]) for name in parameters} for row in rows]


def _levels(rows: Rows, name: str) -> dict[Any, int]:
    """Number a parameter's values: in order of size, or else as they first appear."""
    values = list(dict.fromkeys(row[name] for row in rows))
    ordered = sorted(values) if all(map(is_finite, values)) else values
    return {value: place for place, value in enumerate(ordered)}


def _varying(rows: Rows, parameters: Sequence[str]) -> list[str]:
    """Return the parameters, with those last that have only one value."""
    return sorted(parameters, key=lambda name: len(_levels(rows, name)) == 1)


def _check_column(argument: str, name: Any, rows: Rows) -> None:
    numeric = [
        key for key in rows[0] if all(isinstance(row[key], numbers.Real | None) for row in rows)
    ]
    as_choice(argument, name, numeric)
    if any(row["status"] == "ok" for row in rows) and all(row[name] is None for row in rows):
        raise InputError(f"no point has a {name}; choose another column as {argument}")


def _height(row: dict[str, Any], name: str) -> float:
    value = math.nan if row[name] is None else float(row[name])
    return value if math.isfinite(value) else math.nan


def _scale(values: list[Any]) -> str:
    known = [value for value in values if is_finite(value)]
    wide = known and min(known) > 0 and max(known) > WIDE * min(known)
    return "log" if wide and not any(isinstance(value, str) for value in values) else "linear"


def _mark(ax: Any, rows: Rows, x: Any, y: Any, colour: Any, transform: Any) -> bool:
    """Mark the rows that failed, and say whether there were any."""
    statuses = np.array([row["status"] for row in rows])
    for status, marker in MARKERS.items():
        if (chosen := statuses == status).any():
            ax.plot(
                x[chosen], y[chosen], marker, color=colour, fillstyle="none", transform=transform
            )
    return bool((statuses != "ok").any())


def _explain_marks(ax: Any, rows: Rows, colour: str) -> None:
    for status, marker in MARKERS.items():
        if any(row["status"] == status for row in rows):
            ax.plot([], [], marker, color=colour, fillstyle="none", label=status)


def _make_headroom(ax: Any, fraction: float) -> None:
    """Free the top of the axes for the marks, and shade it, lest they be taken for values."""
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(ax.get_ylim())
    ax.set_ylim(
        top=scale.inverted().transform([top + (top - bottom) * fraction / (1 - fraction)])[0]
    )
    ax.fill_between([0, 1], 1 - fraction, 1, color=LIGHT, alpha=0.6, transform=ax.transAxes)


def _name_ticks(axis: Any, levels: dict[Any, int]) -> None:
    kept = list(levels)[:: math.ceil(len(levels) / MOST_TICKS)]
    names = [f"{level:.4g}" if isinstance(level, float) else label(str(level)) for level in kept]
    axis.set_ticks([levels[level] for level in kept], names)
