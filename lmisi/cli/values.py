"""From the text of an option to its value."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import Any

from lmisi.goals import NormBound


def positive(text: str) -> float:
    if not 0 < (number := _number(text)) < math.inf:
        raise ArgumentTypeError(f"must be positive and finite, not {text}")
    return number


def timebase(text: str) -> float:
    """Read a sample time. "true", or MATLAB's -1, is discrete time without a period."""
    return True if text.lower() in ("true", "-1") else _number(text)


def names(text: str) -> list[tuple[str, str | None]]:
    """Read A=Af,B=Bf,S=None."""
    pairs = [[part.strip() for part in item.split("=")] for item in text.split(",")]
    if any(len(pair) != 2 for pair in pairs):
        raise ArgumentTypeError(f"must look like A=Af,B=Bf, not {text!r}")
    return [(role, None if name in ("", "None") else name) for role, name in pairs]


def made_by(kind: Callable[[float], Any]) -> Callable[[str], Any]:
    """Return the reader of a requirement that is one number."""

    def read(text: str) -> Any:
        try:
            return kind(_number(text))
        except ValueError as error:
            raise ArgumentTypeError(str(error)) from error

    return read


def norm_bound(text: str) -> NormBound:
    """Read hinf:2.5, or h2:4:z=0,1:w=wind."""
    norm, _, rest = text.partition(":")
    limit, *choices = rest.split(":")
    channels = {
        side: [int(item) if item.isdecimal() else item for item in items.split(",")]
        for side, _, items in (choice.partition("=") for choice in choices)
    }
    if not limit or len(channels) < len(choices) or not set(channels) <= {"z", "w"}:
        raise ArgumentTypeError(f"must look like hinf:2.5 or h2:4:z=0,1:w=2, not {text!r}")
    return made_by(lambda number: NormBound(norm, number, **channels))(limit)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError as error:
        raise ArgumentTypeError(f"must be a number such as 0.5, not {text!r}") from error
