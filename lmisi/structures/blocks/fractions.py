"""SISO transfer functions as polynomials, with their highest powers first.

The variable is s in continuous time. In discrete time it is δ = z − 1, which stays accurate under
fast sampling, and puts an integrator at 0 in both. The polynomials are short, so they are tuples.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from lmisi.arguments import Array
from lmisi.linalg.zero_pole_gain import ZeroPoleGain
from lmisi.systems.convert import is_system, scalar_form, timebase_of

Polynomial = tuple[Any, ...]
INTEGRATOR: Polynomial = (1.0, 0.0)
# A coefficient this small against the terms that cancel in it is zero but for rounding.
_ROUNDING = 1e-13


class Fraction(NamedTuple):
    """A numerator over the product of `denominators`. `dt` is 0 for a function of s."""

    numerator: Polynomial
    denominators: tuple[Polynomial, ...] = ()
    dt: float = 0

    def at(self, point: Any) -> Any:
        bottom = math.prod(np.polyval(each, point) for each in self.denominators)
        return np.polyval(self.numerator, point) / bottom

    def tustin(self, dt: float) -> "Fraction":
        """Substitute s = (2/dt)·δ/(δ + 2). The result is proper only if this fraction is."""
        top, bottom = (2 / dt, 0.0), (1.0, 2.0)
        excess = sum(len(each) - 1 for each in self.denominators) - (len(self.numerator) - 1)
        numerator = product([_composed(self.numerator, top, bottom), *[bottom] * excess])
        return Fraction(numerator, tuple(_composed(d, top, bottom) for d in self.denominators), dt)

    def in_sections(self) -> "Fraction":
        """Split the denominators into factors of first and second order."""
        roots = [root for each in self.denominators for root in np.roots(each).tolist()]
        sections = [
            (1.0, -2 * root.real, abs(root) ** 2) if root.imag else (1.0, -root.real)
            for root in roots
            if root.imag >= 0
        ]
        lead = math.prod(each[0] for each in self.denominators)
        return Fraction(tuple(c / lead for c in self.numerator), tuple(sections), self.dt)

    def with_step(self, ahead: "Fraction") -> "Fraction":
        """Add the change from here to a nearby fraction as an imaginary part."""
        if [*map(len, self.denominators)] != [*map(len, ahead.denominators)]:
            raise np.linalg.LinAlgError("the order of a block changed with its parameters")
        pairs = zip(*((each.numerator, *each.denominators) for each in (self, ahead)), strict=True)
        top, *bottoms = (
            tuple(np.polyadd(np.multiply(a, 1 - 1j), np.multiply(b, 1j))) for a, b in pairs
        )
        return Fraction(top, tuple(bottoms), self.dt)


def product(polynomials: Iterable[Polynomial]) -> Polynomial:
    return reduce(_times, polynomials, (1.0,))


def _times(first: Polynomial, second: Polynomial) -> Polynomial:
    result = [0.0] * (len(first) + len(second) - 1)
    for i, a in enumerate(first):
        for k, b in enumerate(second, i):
            result[k] += a * b
    return tuple(result)


def divided(top: Polynomial, monic: Polynomial) -> tuple[Polynomial, Polynomial]:
    """Return the quotient and the remainder. `top` is at least as long as `monic`."""
    rest, split = list(top), len(top) - len(monic) + 1
    for i in range(split):
        for k, coefficient in enumerate(monic[1:], i + 1):
            rest[k] -= rest[i] * coefficient
    return tuple(rest[:split]), tuple(rest[split:])


def _composed(polynomial: Sequence[Any], top: Polynomial, bottom: Polynomial) -> Polynomial:
    """Return polynomial(top/bottom)·bottom^degree, for a top and a bottom of length two."""
    result, power = (polynomial[0],), product([])
    for coefficient in polynomial[1:]:
        power = _times(power, bottom)
        result = tuple(a + coefficient * b for a, b in zip(_times(result, top), power, strict=True))
    return result


def as_fraction(name: str, value: Any, dt: float | None = None) -> Fraction:
    """Return a SISO system or a number as a Fraction, with each integrator as a factor.

    A system whose timebase is left open takes `dt`.
    """
    own = timebase_of(name, value) if is_system(value) else 0
    dt = (dt or 0) if own is None else own
    if isinstance(form := scalar_form(name, value, dt), ZeroPoleGain):
        top, bottom = (np.atleast_1d(np.poly(roots - bool(dt)).real) for roots in form[:2])
        top = form.gain * top
    else:
        top, bottom = (_in_delta(each) if dt else each for each in form)
    kept = np.trim_zeros(bottom, "b")
    factors = [INTEGRATOR] * (len(bottom) - len(kept))
    factors += [tuple((kept / kept[0]).tolist())] * (len(kept) > 1)
    dt = dt if max(len(top), len(bottom)) > 1 else 0
    return Fraction(tuple((top / kept[0]).tolist()), tuple(factors), dt)


def _in_delta(polynomial: Array) -> Array:
    shifted, sizes = (_composed(list(p), (1, 1), (0, 1)) for p in (polynomial, abs(polynomial)))
    return np.where(np.abs(shifted) <= _ROUNDING * np.array(sizes), 0, shifted)


def to_transfer_function(fraction: Fraction) -> Any:
    """Return a control.TransferFunction, in s or in z."""
    import control

    parts = fraction.numerator, product(fraction.denominators)
    top, bottom = (_composed(p, (1, -1), (0, 1)) if fraction.dt else p for p in parts)
    return control.tf(list(top), list(bottom), fraction.dt)
