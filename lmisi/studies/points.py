"""The points of a study, from a grid or a list."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any, TypeAlias

from lmisi.errors import InputError

Point: TypeAlias = dict[str, Any]

MAX_POINTS = 1_000_000
RESERVED = ("status", "message")
FORMS = "a dict of lists, such as {'rho': [0.1, 1]}, or a list of dicts, such as [{'rho': 0.1}]"


def as_points(grid: Any) -> list[Point]:
    """Return the points in order. In a grid the last parameter changes fastest."""
    if isinstance(grid, Mapping):
        axes = [_listed(f"grid[{name!r}]", values, "a list") for name, values in grid.items()]
        _check_count(math.prod(map(len, axes)))
        points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    else:
        points = _listed("grid", grid, FORMS)
    for number, point in enumerate(points):
        if not isinstance(point, Mapping) or not point:
            raise InputError(f"grid must be {FORMS}")
        if point.keys() != points[0].keys():
            raise InputError(
                f"every point of grid needs the same parameters, but point 0 has "
                f"{list(points[0])} and point {number} has {list(point)}"
            )
    for name in points[0]:
        if not isinstance(name, str):
            raise InputError(f"grid's parameters must be named by strings, not by {name!r}")
        if name in RESERVED:
            raise InputError(f"grid's parameter {name!r} would hide that column; rename it")
    return [{name: point[name] for name in points[0]} for point in points]


def check_call(run: Callable[..., Any], point: Point) -> None:
    """Refuse a function that would fail at every point for the same reason."""
    if not callable(run):
        raise InputError(f"run must be a function, not {run!r:.60}")
    try:
        signature = inspect.signature(run, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions may have none
        return
    try:
        signature.bind(**point)
    except TypeError as error:
        raise InputError(f"run cannot take grid's parameters {list(point)}: {error}") from error


def _listed(name: str, values: Any, form: str) -> list[Any]:
    unordered = isinstance(values, str | bytes | Mapping | Set)
    if unordered or not isinstance(values, Iterable) or getattr(values, "shape", None) == ():
        raise InputError(f"{name} must be {form}, not {values!r:.60}")
    items = list(itertools.islice(values, MAX_POINTS + 1))
    _check_count(len(items))
    if not items:
        raise InputError(f"{name} is empty")
    return items


def _check_count(count: int) -> None:
    if count > MAX_POINTS:
        raise InputError(f"grid has more than the limit of {MAX_POINTS:,} points")
