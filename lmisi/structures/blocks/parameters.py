"""The parameters of blocks: fixed numbers, ranges, and values that several blocks share."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lmisi.arguments import as_number
from lmisi.errors import InputError


class _Scalable:
    """Something that can be negated, multiplied and divided by a number."""

    def __mul__(self, number: Any) -> "Multiple":
        factor = as_number("the factor of a Parameter", number)
        if factor == 0:
            raise InputError("the factor of a Parameter must not be 0; write the number 0 instead")
        if isinstance(self, Multiple):
            return Multiple(self.parameter, self.factor * factor)
        return Multiple(self, factor)

    __rmul__ = __mul__

    def __neg__(self) -> "Multiple":
        return self * -1

    def __truediv__(self, number: Any) -> "Multiple":
        divisor = as_number("the divisor of a Parameter", number)
        return self * (1 / divisor if divisor else math.inf)


@dataclass(frozen=True, eq=False)
class Parameter(_Scalable):
    """One tuned value, wherever this object appears, also as `-p` or `2 * p`.

    It stays from `low` to `high`. A side that is left out is open.
    """

    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        low, high = _as_range("Parameter", self.low, self.high)
        vars(self).update(low=low, high=high)


@dataclass(frozen=True)
class Multiple(_Scalable):
    """A fixed multiple of a Parameter."""

    parameter: Any
    factor: float

    def __repr__(self) -> str:
        return f"{self.factor:g} * {self.parameter}"


@dataclass(frozen=True)
class Unknown:
    """A multiple of the tuned value with this index. Unlike a Parameter it can be saved."""

    index: int
    factor: float = 1.0


class Range(NamedTuple):
    """The limits of a tuned value, and whether a block uses it as a time or a frequency."""

    low: float | None
    high: float | None
    time: bool = False
    frequency: bool = False

    @property
    def ends(self) -> tuple[float, float]:
        return (
            -math.inf if self.low is None else self.low,
            math.inf if self.high is None else self.high,
        )

    def holds(self, value: float) -> bool:
        return self.ends[0] <= value <= self.ends[1]


def as_parameter(name: str, value: Any) -> Any:
    """Return a block's argument as None, a float, a pair, or a shared parameter."""
    if value is None or isinstance(value, Parameter | Multiple | Unknown):
        return value
    if isinstance(value, list | tuple) or np.ndim(value):
        if len(value) != 2:
            raise InputError(f"{name} must be a number, a pair (low, high) or a Parameter")
        return _as_range(name, *value)
    return as_number(name, value)


def _as_range(name: str, low: Any, high: Any) -> tuple[float | None, float | None]:
    ends = [
        None if end is None or np.array_equal(end, open_end) else as_number(f"{name}'s {side}", end)
        for side, end, open_end in (("low", low, -math.inf), ("high", high, math.inf))
    ]
    if ends[0] is not None and ends[1] is not None and ends[0] > ends[1]:
        raise InputError(
            f"{name} has an empty range: its low, {low:g}, is above its high, {high:g}"
        )
    return ends[0], ends[1]


def within(name: str, value: Any, low: float, high: float) -> Any:
    """Return a free argument that stays from `low` to `high`, which close a pair's open sides."""
    if isinstance(value, Unknown):
        return value
    if isinstance(value, tuple):
        closed = (
            limit if end is None else end for end, limit in zip(value, (low, high), strict=True)
        )
        value = _as_range(name, *closed)
    shared = (Parameter(*value) if isinstance(value, tuple) else value) * 1
    ends = shared.factor * np.array(Range(shared.parameter.low, shared.parameter.high).ends)
    if ends.min() < low or ends.max() > high:
        raise InputError(f"{name} must have a range within {low:g} to {high:g}, not {value!r}")
    return value


class Numbering:
    """Gives each free parameter an index, the same for every use of one Parameter object."""

    def __init__(self) -> None:
        self.ranges: list[Range] = []
        self._indices: dict[Parameter, int] = {}

    def resolved(self, name: str, value: Any, time: bool, frequency: bool) -> float | Unknown:
        """Return an argument as a number or an Unknown. A `time` constant is kept positive."""
        if isinstance(value, float):
            return value
        if value is None or isinstance(value, tuple):
            value = Parameter(*value or ())
        multiple = value * 1
        parameter, factor = multiple.parameter, multiple.factor
        if parameter.low is not None and parameter.low == parameter.high:
            return float(factor * parameter.low)
        index = self._indices.setdefault(parameter, len(self.ranges))
        if index == len(self.ranges):
            self.ranges.append(Range(parameter.low, parameter.high))
        if time:
            low, high = self.ranges[index].ends
            if factor < 0 or high <= 0:
                kind = "frequency" if frequency else "time constant"
                raise InputError(f"{name} is a {kind}, so its range must be positive")
            self.ranges[index] = Range(max(low, 0.0), parameter.high, True, frequency)
        return Unknown(index, factor)
