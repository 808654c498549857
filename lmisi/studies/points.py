"""The points of a study: listing them, running one, and turning what happens into plain data."""

import inspect
import itertools
import math
import numbers
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from lmisi.design.progress import in_study
from lmisi.design.result import Design, record_of
from lmisi.errors import Infeasible, InputError, TimeLimit
from lmisi.files.design_format import encode
from lmisi.search.outcome import CUT_SHORT, OUT_OF_TIME

Parameters: TypeAlias = dict[str, Any]

MAX_POINTS = 1_000_000  # Every point and its row are held in memory.
RESERVED = ("status", "message")
FORMS = "a dict of lists, such as {'rho': [0.1, 1]}, or a list of dicts, such as [{'rho': 0.1}]"
STATUSES = ("ok", "infeasible", "timeout", "error")
# This status never becomes a row: the study stops, and the point is left to do.
INTERRUPTED = "interrupted"
# This one is a fault of the executor. It is not stored, so that the point is run again.
LOST = "lost"
LONGEST_MESSAGE = 2000  # An exception may quote a whole matrix, which would swell the store.


def as_points(grid: Any) -> list[Parameters]:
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


def check_call(run: Callable[..., Any], point: Parameters) -> None:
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


@dataclass(frozen=True)
class Outcome:
    """What became of a point. `design` is a saved Design, and `limit` the timeout it overran."""

    status: str
    message: str = ""
    seconds: float = 0.0
    values: dict[str, Any] = field(default_factory=dict)
    design: bytes | Path | None = None
    limit: float | None = None
    cpu_seconds: float | None = None
    timed_out: bool | None = None


def run_point(run: Callable[..., Any], point: Parameters) -> Outcome:
    # Where other threads may run points too, only this one's time is its own.
    alone = threading.current_thread() is threading.main_thread()
    clocks = time.perf_counter, time.process_time if alone else time.thread_time
    starts = [clock() for clock in clocks]
    cuts: list[bool] = []
    try:
        try:
            with in_study(cuts):
                result = run(**point)
        finally:
            seconds, cpu = (clock() - start for clock, start in zip(clocks, starts, strict=True))
        design, own = _unpacked(result)
        saved, values, late = None, {}, any(cuts)
        if design is not None:
            record = replace(record_of(design), allowance=math.inf)  # for the full lower bound
            saved, values = encode(record), record.figures()
            late = not {OUT_OF_TIME, CUT_SHORT}.isdisjoint(record.candidate.notes)
        taken = set(values)
        values |= {free_name(str(name), taken): _number(name, own[name]) for name in own}
        return Outcome("ok", "", seconds, values, saved, cpu_seconds=cpu, timed_out=late)
    except Infeasible as error:
        status, message = "infeasible", str(error)
    except TimeLimit as error:
        status, message = "timeout", str(error)
    except KeyboardInterrupt:
        status, message = INTERRUPTED, ""
    except BaseException as error:  # sys.exit() too
        status, message = "error", describe(error)
    return Outcome(status, message[:LONGEST_MESSAGE], seconds, cpu_seconds=cpu, timed_out=any(cuts))


def describe(error: BaseException) -> str:
    """Name an exception, and the line of the user's function that led to it."""
    text = "".join(traceback.format_exception_only(error)).strip()
    frames = traceback.extract_tb(error.__traceback__)
    if len(frames) > 1 and frames[0].name == run_point.__name__ and frames[1].filename != __file__:
        text += f" (in {frames[1].name}, line {frames[1].lineno})"
    return text


def free_name(name: str, taken: set[str]) -> str:
    """Take a column's name, with the prefix "result_" where another column has it."""
    while name in taken:
        name = "result_" + name
    taken.add(name)
    return name


def _unpacked(result: Any) -> tuple[Design | None, Mapping[Any, Any]]:
    match result:
        case Design():
            return result, {}
        case Mapping():
            return None, result
        case (Design() | None as design, Mapping() as own):
            return design, own
    kinds = [type(each).__name__ for each in result] if isinstance(result, tuple) else None
    given = f"({', '.join(kinds):.60})" if kinds else f"{result!r:.60}"
    raise InputError(
        f"run must return a Design or a dict of numbers, or (design, dict), not {given}"
    )


def _number(name: Any, value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray) and value.size == 1:
        value = value.item()
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        return str(value)
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    raise InputError(
        f"run returned a {type(value).__name__} as {name!r}, not a real number or text"
        + "; return its .value" * type(value).__module__.startswith("picos")
    )
