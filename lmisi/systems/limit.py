"""Limits that vary with frequency, and bands of frequencies."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np

from lmisi.arguments import Array, as_number
from lmisi.errors import InputError
from lmisi.linalg.system import System
from lmisi.linalg.transfer import from_roots
from lmisi.linalg.zero_pole_gain import ZeroPoleGain, factored_in_z
from lmisi.systems.convert import is_system, scalar_form, shared_timebase, timebase_of

Band = tuple[float, float]
Pairs = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Limit:
    """The magnitude of a scalar transfer function, which need not be proper or stable.

    The coefficients have their highest powers first. Compute with `zeros`, `poles` and `gain`,
    which keep slow roots under fast sampling. `given_roots` holds the zeros and the poles, by their
    real and imaginary parts, of a limit that did not come as coefficients. A limit in s also serves
    a sampled plant, up to the Nyquist frequency. `dt` may be None or True until `on` is called.
    """

    numerator: tuple[float, ...]
    denominator: tuple[float, ...] = (1.0,)
    dt: Any = 0
    given_roots: tuple[Pairs, Pairs] | None = None

    def __call__(self, frequencies: Array) -> Array:
        """Return the magnitude at frequencies in rad per unit of time."""
        points, magnitude = 1j * np.asarray(frequencies), np.full(np.shape(frequencies), 1.0)
        points = np.expm1(points * self.dt) if self.dt else points  # This is z − 1.
        for zero, pole in zip_longest(self.zeros - bool(self.dt), self.poles - bool(self.dt)):
            magnitude *= 1 if zero is None else np.abs(points - zero)
            magnitude /= 1 if pole is None else np.abs(points - pole)
        return abs(self.gain) * magnitude

    @property
    def gain(self) -> float:
        return self._factors[0][1] / self._factors[1][1]

    @property
    def zeros(self) -> Array:
        return self._factors[0][0]

    @property
    def poles(self) -> Array:
        return self._factors[1][0]

    @cached_property
    def roots(self) -> Array:
        """The zeros and the poles."""
        return np.append(self.zeros, self.poles)

    @cached_property
    def _factors(self) -> list[tuple[Array, float]]:
        """The roots and the leading coefficient, of the numerator and of the denominator."""
        sides = np.array(self.numerator, float), np.array(self.denominator, float)
        if self.given_roots is not None:
            given = (np.reshape(pairs, (-1, 2)) @ [1, 1j] for pairs in self.given_roots)
            return [(roots, side[0]) for roots, side in zip(given, sides, strict=True)]
        return [factored_in_z(p) if self.dt else (np.roots(p) + 0j, p[0]) for p in sides]

    def on(self, name: str, dt: float) -> "Limit":
        """Return the limit for a plant with this timebase."""
        return self if self.dt == 0 else replace(self, dt=shared_timebase(name, self.dt, dt))

    def weight(self, dt: float) -> System | None:
        """Return a stable, proper system of magnitude 1/limit, or None if there is none."""
        zeros, gain = self.zeros, self.gain
        if len(self.roots) and float(dt) != float(self.dt):
            return None
        if dt:  # Mirroring a zero in the boundary, or adding one at z = 0, keeps the magnitude.
            sizes = np.abs(zeros).clip(1)
            zeros, gain = zeros / sizes**2, gain * sizes.prod()
            zeros = np.append(zeros, np.zeros(max(len(self.poles) - len(zeros), 0)))
        else:
            zeros = -np.abs(zeros.real) + 1j * zeros.imag
        margins = 1 - np.abs(zeros) if dt else -zeros.real / np.abs(zeros).clip(1e-300)
        if len(self.poles) > len(zeros) or margins.min(initial=1) < 1e-10:
            return None
        return from_roots("limit", self.poles, zeros, 1 / gain, dt)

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
    dt, roots = timebase_of(name, value), None
    if isinstance(form := scalar_form(name, value, dt or 0), ZeroPoleGain):
        zeros, poles = (tuple((x.real, x.imag) for x in each.tolist()) for each in form[:2])
        top, bottom = (np.atleast_1d(np.poly(each).real) for each in form[:2])
        form, roots = (form.gain * top, bottom), (zeros, poles)
    top, bottom = form
    if not top.any():
        raise InputError(f"{name} must not be zero or infinite at every frequency")
    if top.size == bottom.size == 1:
        return float(abs(top[0] / bottom[0]))
    return Limit(tuple(top.tolist()), tuple(bottom.tolist()), dt, roots)


def as_band(name: str, value: Any) -> Band | None:
    """Return None, or a pair of frequencies (low, high), where an end of None is 0 or inf."""
    if value is None:
        return None
    if not isinstance(value, list | tuple | np.ndarray) or np.shape(value) != (2,):
        raise InputError(f"{name} must be a pair (low, high) of frequencies, not {value!r}")
    low = as_number(f"the low end of {name}", 0 if value[0] is None else value[0], least=0)
    if value[1] is None or (isinstance(value[1], float) and value[1] == math.inf):
        return low, math.inf
    return low, as_number(f"the high end of {name}", value[1], above=low)
