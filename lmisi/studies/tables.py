"""A study's rows, and their forms as CSV, text and HTML. In each, users' text stays text."""

import csv
import io
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from lmisi.arguments import as_choice, shape_text
from lmisi.errors import InputError
from lmisi.printing import Table, as_cell
from lmisi.studies.identity import canonical
from lmisi.studies.points import Outcome, Parameters, free_name

# The characters of a value and the rows of a table that are shown, so that they fit on a screen.
LONGEST_CELL, MOST_ROWS = 200, 40


def cell(value: Any) -> Any:
    """Return a number, a truth value, text or None as it is, and anything else as text."""
    if isinstance(value, np.generic | np.ndarray) and not value.ndim:
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, np.ndarray):
        value = value.tolist() if value.size < LONGEST_CELL else f"{shape_text(value.shape)} array"
    return _clipped(str(getattr(value, "__name__", value)), LONGEST_CELL)


def is_finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def same(first: Any, second: Any) -> bool:
    """Compare two values of a parameter, so that 0.3 finds the 0.30000000000000004 of a range."""
    if isinstance(first, numbers.Real) and isinstance(second, numbers.Real):
        return math.isclose(first, second, rel_tol=1e-14)
    try:
        return first is second or canonical(first) == canonical(second)
    except TypeError:
        return False


def shown(value: Any) -> str:
    """Return a value for people to read."""
    value = cell(value)
    return f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)


def make_rows(points: Sequence[Parameters], outcomes: Sequence[Outcome]) -> list[dict[str, Any]]:
    """Return one dict for each point, all with the same keys.

    A result that has the name of a parameter or of a column of the study's own never hides it: it
    gets the prefix "result_", unless it only repeats the parameter.
    """
    names = dict.fromkeys(["cost", *(name for outcome in outcomes for name in outcome.values)])
    taken = {*points[0], "status", "message"}
    columns = {}
    for name in names:
        if name not in points[0] or not _repeats(name, points, outcomes):
            columns[name] = free_name(name, taken)
    seconds, cpu, late = (free_name(x, taken) for x in ("seconds", "cpu_seconds", "timed_out"))
    return [
        {
            **point,
            "status": outcome.status,
            **{column: outcome.values.get(name) for name, column in columns.items()},
            seconds: outcome.seconds,
            cpu: outcome.cpu_seconds,
            late: outcome.status == "timeout" or outcome.timed_out,
            "message": outcome.message,
        }
        for point, outcome in zip(points, outcomes, strict=True)
    ]


def _repeats(name: str, points: Sequence[Parameters], outcomes: Sequence[Outcome]) -> bool:
    return all(
        name not in outcome.values or outcome.values[name] == cell(point[name])
        for point, outcome in zip(points, outcomes, strict=True)
    )


def matching(
    rows: list[dict[str, Any]], wanted: dict[str, Any], parameters: Sequence[str]
) -> list[dict[str, Any]]:
    """Return the rows whose parameters have the wanted values. There must be one."""
    for name, value in wanted.items():
        as_choice("each parameter", name, parameters)
        rows = [row for row in rows if same(row[name], value)]
    if not rows:
        raise InputError(f"the study has no point with {wanted}")
    return rows


def csv_text(rows: Sequence[dict[str, Any]]) -> str:
    stream = io.StringIO()
    lines = [list(rows[0]), *(row.values() for row in rows)]
    csv.writer(stream).writerows([as_cell(cell(value)) for value in line] for line in lines)
    return stream.getvalue()


def table(caption: str, rows: list[dict[str, Any]], width: int) -> Table:
    """Return the rows for people to read, without empty columns or a long table's middle."""
    half = MOST_ROWS // 2
    kept = rows if len(rows) <= MOST_ROWS else [*rows[:half], None, *rows[-half:]]
    names = [name for name in (rows or [{}])[0] if any(row and shown(row[name]) for row in kept)]
    cells = [[shown(row[name]) if row else "..." for name in names] for row in kept]
    return Table(caption, names, [[_clipped(text, width) for text in line] for line in cells])


def _clipped(text: str, width: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= width else text[: width - 3] + "..."
