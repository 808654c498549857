"""Line plots and heat maps of a study's rows, with the points that failed marked."""

import math
import numbers
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib import colormaps

from lmisi.arguments import Array, as_choice
from lmisi.errors import InputError
from lmisi.plots.canvas import GREY, RED, as_axes, finish, label
from lmisi.studies.tables import cell, is_finite, same, shown

Rows: TypeAlias = list[dict[str, Any]]

MARKERS = {"infeasible": "x", "timeout": "^", "error": "s"}
MOST_LINES_INSIDE, MOST_LINES_NAMED = 4, 18  # A longer legend is taller than the figure.
COLOURS, DASHES = 10, ("-", "--", ":", "-.")  # matplotlib's own
MOST_TICKS, MOST_CELLS_WRITTEN = 12, 64  # More texts would overlap.
# Positive values that span more than this ratio get a logarithmic scale.
WIDE = 50
# Values that differ by less than this share are drawn level, since solvers are no more exact.
ROUNDING = 1e-6
# The marks of failed points stand in rows above the frame, this share of the height apart.
MARK_ROWS, MARK_SPACING = 5, 0.04


def draw_lines(rows: Rows, parameters: Sequence[str], x: Any, y: str, over: Any, ax: Any) -> Any:
    rows = _labelled(rows, parameters)
    over = None if over is None else as_choice("over", over, parameters)
    if not (parameters := [name for name in parameters if name != over]):
        raise InputError(f"over={over!r} leaves no parameter for x")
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
    failed, named = 0, math.ceil(len(lines) / MOST_LINES_NAMED)
    styles = _styles([*lines])
    for k, (setting, line) in enumerate(lines.items()):
        name = ", ".join(f"{other} = {shown(v)}" for other, v in zip(others, setting, strict=True))
        at = np.array([places[row[x]] for row in line])
        heights = np.array([_height(row, y) for row in line])
        drawn = _draw_line(ax, at, heights, over is not None, styles[k])
        drawn.set_label(label(name) if name and k % named == 0 else "_")
        # A failure has no height, so it is marked above the frame, in its line's colour.
        top = np.full(len(line), 1 + MARK_SPACING * (failed % MARK_ROWS + 1))
        failed += _mark(ax, line, at, top, drawn.get_color(), ax.get_xaxis_transform())
    known = [height for row in rows if is_finite(height := _height(row, y))]
    ax.set(xscale=_scale(list(levels)), yscale=_scale(known))
    if known and np.ptp(known) < ROUNDING * abs(known[0]):
        ax.set_ylim(known[0] + np.array([-0.05, 0.05]) * abs(known[0]))
    if failed:
        where = {"transform": ax.transAxes, "ha": "right", "va": "center"}
        ax.text(-0.01, 1 + MARK_SPACING, "failed", color=GREY, size="small", **where)
    if not numeric:
        _name_ticks(ax.xaxis, levels)
    elif all(isinstance(level, int) for level in levels) and ax.get_xscale() == "linear":
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel=label(x), ylabel=label(y) + f" (mean over {label(over or '')})" * bool(over))
    _explain_marks(ax, rows, GREY)
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "handlelength": 3}
    finish(ax, **(beside if failed or len(lines) > MOST_LINES_INSIDE else {}))
    return ax


def _draw_line(ax: Any, at: Array, heights: Array, averaged: bool, style: dict[str, Any]) -> Any:
    """Draw the points; or at each place the mean of those that have a height, and their range."""
    if not averaged:
        return ax.plot(at, heights, markersize=4, **style)[0]
    places = np.unique(at)
    known = (heights[(at == place) & ~np.isnan(heights)] for place in places)
    figures = [(v.min(), v.mean(), v.max()) if v.size else (math.nan,) * 3 for v in known]
    low, mean, high = np.transpose(figures)
    (line,) = ax.plot(places, mean, markersize=4, **style)
    ax.fill_between(places, low, high, color=line.get_color(), alpha=0.2)
    return line


def _styles(settings: list[tuple[Any, ...]]) -> list[dict[str, Any]]:
    """Tell lines apart: by colour while colours last, and then also by the later parameters."""
    if len(settings) <= COLOURS:
        return [{"marker": "o"}] * len(settings)
    firsts, rests = ([*dict.fromkeys(each[part] for each in settings)] for part in np.s_[:1, 1:])
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(firsts)))
    styles = []
    for setting in settings:
        first, rest = firsts.index(setting[:1]), rests.index(setting[1:])
        colour = f"C{first}" if len(firsts) <= COLOURS else shades[first]
        k = rest if len(rests) > 1 else first
        styles.append({"color": colour, "linestyle": DASHES[k % 4], "marker": "oDv*P"[k % 5]})
    return styles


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
    finish(
        ax, grid=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=len(MARKERS), frameon=False
    )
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
            style = {"color": colour, "fillstyle": "none", "clip_on": False}
            ax.plot(x[chosen], y[chosen], marker, transform=transform, **style)
    return bool((statuses != "ok").any())


def _explain_marks(ax: Any, rows: Rows, colour: str) -> None:
    for status, marker in MARKERS.items():
        if any(row["status"] == status for row in rows):
            ax.plot([], [], marker, color=colour, fillstyle="none", label=status)


def _name_ticks(axis: Any, levels: dict[Any, int]) -> None:
    kept = list(levels)[:: math.ceil(len(levels) / MOST_TICKS)]
    names = [f"{level:.4g}" if isinstance(level, float) else label(str(level)) for level in kept]
    axis.set_ticks([levels[level] for level in kept], names)
