"""Limits that vary with frequency, and bands of frequencies."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lmisi.arguments import Array, as_matrix, as_number, as_timebase
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.systems.convert import as_system, is_system

Band = tuple[float, float]


class _Fraction(NamedTuple):
    num: Any
    den: Any
    dt: float


@dataclass(frozen=True)
class Limit:
    """The magnitude of a scalar transfer function, which need not be proper or stable.

    The coefficients have their highest powers first. A limit keeps its own time domain, so one in
    s also serves a sampled plant, up to the Nyquist frequency.
    """

    numerator: tuple[float, ...]
    denominator: tuple[float, ...] = (1.0,)
    dt: float = 0

    def __call__(self, frequencies: Array) -> Array:
        """Return the magnitude at frequencies in rad per unit of time."""
        if not self.roots.size:
            return np.full(np.shape(frequencies), abs(self.numerator[-1] / self.denominator[-1]))
        points = np.exp(1j * frequencies * self.dt) if self.dt else 1j * frequencies
        return np.abs(np.polyval(self.numerator, points) / np.polyval(self.denominator, points))

    @cached_property
    def roots(self) -> Array:
        """The zeros and the poles."""
        return np.append(np.roots(self.numerator), np.roots(self.denominator)).astype(complex)

    def weight(self, dt: float) -> System | None:
        """Return a stable, proper system of magnitude 1/limit, or None if there is none."""
        zeros, gain = np.roots(self.numerator).astype(complex), self.numerator[0]
        if len(self.roots) and float(dt) != float(self.dt):
            return None
        if dt:  # Mirroring a zero in the boundary, or adding one at z = 0, keeps the magnitude.
            sizes = np.abs(zeros).clip(1)
            zeros, gain = zeros / sizes**2, gain * sizes.prod()
            zeros = np.append(zeros, np.zeros(max(len(self.denominator) - len(zeros) - 1, 0)))
        else:
            zeros = -np.abs(zeros.real) + 1j * zeros.imag
        margins = 1 - np.abs(zeros) if dt else -zeros.real / np.abs(zeros).clip(1e-300)
        if len(self.denominator) > len(zeros) + 1 or margins.min(initial=1) < 1e-10:
            return None
        bottom = gain * np.atleast_1d(np.poly(zeros).real)
        return as_system("limit", _Fraction([[self.denominator]], [[bottom]], dt), dt)

    def __repr__(self) -> str:
        top, bottom = (self._text(each) for each in (self.numerator, self.denominator))
        if self.denominator == (1.0,):
            return top
        return "/".join(f"({part})" if " " in part else part for part in (top, bottom))

    def _text(self, coefficients: tuple[float, ...]) -> str:
        letter, terms = "z" if self.dt else "s", []
        for power, value in reversed(list(enumerate(reversed(coefficients)))):
            variable = "" if power == 0 else letter if power == 1 else f"{letter}^{power}"
            number = "" if value == 1 and variable else f"{value:.4g}"
            terms += [number + variable] if value else []
        return " + ".join(terms).replace("+ -", "- ")


def as_limit(name: str, value: Any) -> float | Limit:
    """Return a positive number as a float, and a SISO system as a Limit."""
    if isinstance(value, Limit):
        return value
    if not is_system(value):
        return as_number(name, value, above=0)
    tops: Any
    if hasattr(value, "to_tf") and not hasattr(value, "isctime"):  # This is a SciPy system.
        fraction = value.to_tf()
        tops, bottom = np.atleast_2d(fraction.num), fraction.den
    elif hasattr(value, "num"):
        tops, bottom = [top for row in value.num for top in row], value.den[0][0]
    else:
        system = as_system(name, value, value.dt or 0)
        tops, bottom = system.D.reshape(-1, 1), [1]
        if system.order and system.D.size == 1:
            from scipy.signal import ss2tf

            tops, bottom = ss2tf(system.A, system.B, system.C, system.D)
    if len(tops) != 1:
        raise InputError(f"{name} must be a number, or a system with one input and one output")
    top, bottom = (np.trim_zeros(as_matrix(name, each)[0], "f") for each in (tops[0], bottom))
    if not (top.size and bottom.size):
        raise InputError(f"{name} must not be zero or infinite at every frequency")
    if top.size == bottom.size == 1:
        return float(abs(top[0] / bottom[0]))
    dt = as_timebase(f"{name}.dt", value.dt or 0)
    return Limit(tuple(top.tolist()), tuple(bottom.tolist()), dt)


def as_band(name: str, value: Any) -> Band | None:
    """Return None, or a pair of frequencies from low to high, of which the second may be inf."""
    if value is None:
        return None
    if not isinstance(value, list | tuple | np.ndarray) or np.shape(value) != (2,):
        raise InputError(f"{name} must be a pair (low, high) of frequencies, not {value!r}")
    low = as_number(f"the low end of {name}", value[0], least=0)
    if isinstance(value[1], float) and value[1] == math.inf:
        return low, math.inf
    return low, as_number(f"the high end of {name}", value[1], above=low)
