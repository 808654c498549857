"""Any value of a parameter or a result, as one cell of a table or one label."""

import math
import numbers
from typing import Any

import numpy as np

from lmisi.arguments import shape_text
from lmisi.studies.identity import canonical

LONGEST_CELL = 200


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
    text = " ".join(str(getattr(value, "__name__", value)).split())
    return text if len(text) <= LONGEST_CELL else text[: LONGEST_CELL - 3] + "..."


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
