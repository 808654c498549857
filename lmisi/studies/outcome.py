"""Running one point, and turning whatever happens into plain data."""

import numbers
import time
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lmisi.design.progress import hushed
from lmisi.design.result import Design
from lmisi.errors import Infeasible, InputError, TimeLimit
from lmisi.files.designs import encode_design
from lmisi.files.summary import figures
from lmisi.studies.points import Point

STATUSES = ("ok", "infeasible", "timeout", "error")
# Never a row: the study stops, and the point is left to do.
INTERRUPTED = "interrupted"
# An error of the executor, not of the point: it is not stored, so that the point is run again.
LOST = "lost"
LONGEST_MESSAGE = 2000


@dataclass(frozen=True)
class Outcome:
    """What became of a point. `design` is a saved Design, and `limit` the timeout it overran."""

    status: str
    message: str = ""
    seconds: float = 0.0
    values: dict[str, Any] = field(default_factory=dict)
    design: bytes | None = None
    limit: float | None = None


def run_point(run: Callable[..., Any], point: Point) -> Outcome:
    start = time.perf_counter()
    try:
        with hushed():
            result = run(**point)
        design = encode_design(result) if isinstance(result, Design) else None
        values = figures(result) if design else _numbers(result)
        return Outcome("ok", "", time.perf_counter() - start, values, design)
    except Infeasible as error:
        status, message = "infeasible", str(error)
    except TimeLimit as error:
        status, message = "timeout", str(error)
    except KeyboardInterrupt:
        status, message = INTERRUPTED, ""
    except BaseException as error:  # sys.exit() too
        status, message = "error", describe(error)
    return Outcome(status, message[:LONGEST_MESSAGE], time.perf_counter() - start)


def describe(error: BaseException) -> str:
    """Name an exception, and the line of the user's function that led to it."""
    text = "".join(traceback.format_exception_only(error)).strip()
    frames = traceback.extract_tb(error.__traceback__)
    if len(frames) > 1 and frames[0].name == run_point.__name__ and frames[1].filename != __file__:
        text += f" (in {frames[1].name}, line {frames[1].lineno})"
    return text


def _numbers(result: Any) -> dict[str, Any]:
    if not isinstance(result, Mapping):
        raise InputError(f"run must return a Design or a dict of numbers, not {result!r:.60}")
    return {str(name): _number(name, value) for name, value in result.items()}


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
    )
