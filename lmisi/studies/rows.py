"""A study's rows, and their text forms."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from lmisi.arguments import as_choice
from lmisi.errors import InputError
from lmisi.studies.cells import cell, same
from lmisi.studies.outcome import Outcome
from lmisi.studies.points import Point

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def make_rows(points: Sequence[Point], outcomes: Sequence[Outcome]) -> list[dict[str, Any]]:
    """Return one dict for each point, all with the same keys.

    A result that has the name of a parameter or of a column of the study's own never hides it: it
    gets the prefix "result_", unless it only repeats the parameter.
    """
    names = dict.fromkeys(["cost", *(name for outcome in outcomes for name in outcome.values)])
    taken = {*points[0], "status", "message"}
    columns = {}
    for name in names:
        if name not in points[0] or not _repeats(name, points, outcomes):
            columns[name] = _free(name, taken)
    seconds = _free("seconds", taken)
    return [
        {
            **point,
            "status": outcome.status,
            **{column: outcome.values.get(name) for name, column in columns.items()},
            seconds: outcome.seconds,
            "message": outcome.message,
        }
        for point, outcome in zip(points, outcomes, strict=True)
    ]


def _repeats(name: str, points: Sequence[Point], outcomes: Sequence[Outcome]) -> bool:
    return all(
        name not in outcome.values or outcome.values[name] == cell(point[name])
        for point, outcome in zip(points, outcomes, strict=True)
    )


def _free(name: str, taken: set[str]) -> str:
    while name in taken:
        name = "result_" + name
    taken.add(name)
    return name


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
    csv.writer(stream).writerows([_inert(cell(value)) for value in line] for line in lines)
    return stream.getvalue()


def _inert(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and value.lstrip(" \n").startswith(FORMULA_STARTS):
        return "'" + value
    return value
