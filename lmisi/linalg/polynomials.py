"""The roots that real polynomials share, within the rounding of their coefficients.

Coefficients run from the highest power down. Sums that would cancel are formed in fractions.
"""

from collections.abc import Sequence
from fractions import Fraction
from functools import reduce

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array

# A list of roots holds each complex pair once, by its upper member.
Roots = list[complex]

# The relative error of a coefficient that came from a few products of polynomials.
ROUNDING = 1e-15
# A root this close to the origin, against the largest, is what an eigenvalue solver makes of 0.
_ZERO_POLE = 1e-14
# Joining roots may change a coefficient by this many roundings. Otherwise they are left apart.
_MERGING = 1000


def shared_roots(polynomials: Sequence[Array], dt: float) -> list[Roots]:
    """Return the roots of monic polynomials, exactly equal wherever rounding allows.

    Each root is taken from the polynomial that fixes it best. Integrators come out exact.
    """
    distinct = {polynomial.tobytes(): polynomial for polynomial in polynomials}
    errors: dict[complex, float] = {}
    found = {}
    for key, polynomial in [*distinct.items()] * min(len(distinct), 2):
        found[key] = _roots(polynomial, sorted(errors, key=errors.__getitem__), float(bool(dt)))
        for root in found[key]:
            errors[root] = min(errors.get(root, np.inf), _sensitivity(root, found[key]))
    return [found[polynomial.tobytes()] for polynomial in polynomials]


def _sensitivity(root: complex, roots: Roots) -> float:
    """Return how far a root, or the mean of its copies, moves per relative error of the data."""
    every = np.array([*roots, *(each.conjugate() for each in roots if each.imag)])
    gaps = np.abs(every - root)
    gaps[gaps == 0] = nearest = gaps[gaps > 0].min(initial=abs(root) or 1.0)
    return float(nearest * np.prod((np.abs(every) + abs(root)) / gaps))


def exact(values: Sequence[float] | Array) -> Array:
    return np.array([Fraction(value) for value in values], dtype=object)


def factor(root: complex) -> Array:
    """Return the real polynomial of a root or a pair, in exact arithmetic."""
    real, imaginary = Fraction(root.real), Fraction(root.imag)
    return np.array([1, -2 * real, real**2 + imaginary**2] if imaginary else [1, -real], object)


def degree(roots: Roots) -> int:
    return sum(2 if root.imag else 1 for root in roots)


def divided(polynomial: Array, divisor: Array) -> tuple[Array, Array]:
    """Return the quotient and the remainder of a division by a monic polynomial."""
    rest, k = polynomial.copy(), len(divisor) - 1
    for i in range(len(rest) - k):
        rest[i + 1 : i + 1 + k] -= rest[i] * divisor[1:]
    return rest[:-k], rest[-k:]


def _roots(bottom: Array, known: Roots, origin: float) -> Roots:
    """Return the roots of a denominator, with those at the origin and the known ones exact."""
    at_zero = len(bottom) - len(np.trim_zeros(bottom, "b"))
    bottom = bottom[: len(bottom) - at_zero]
    rough = np.roots(bottom)
    if not origin:
        fastest = np.abs(rough).max(initial=0)
        for k in range(min(4, len(rough) - 1), 0, -1):
            limits = _ZERO_POLE * abs(bottom[-k - 1]) * fastest ** np.arange(1, k + 1)
            if np.all(np.abs(bottom[-k:]) < limits):
                return [0j] * (at_zero + k) + _roots(bottom[:-k], known, origin)
    error = ROUNDING * np.atleast_1d(np.poly(-np.abs(rough)))
    found: Roots = []
    rest = bottom
    trials = np.array(list(dict.fromkeys([complex(origin), *known])))
    near = np.abs(np.polyval(bottom, trials)) <= 100 * np.polyval(error, np.abs(trials))
    for root in trials[near].tolist():
        while root and (quotient := _quotient(bottom, [*found, root], error)) is not None:
            found, rest = [*found, root], quotient
    own = _simple_roots(rest, origin)
    merged = [*found, *_merged(own, _product(found), error)]
    complete = degree(merged) == len(rough)
    if complete and np.all(np.abs(_product(merged) - bottom) <= _MERGING * error):
        return [0j] * at_zero + merged
    return [0j] * at_zero + found + [complex(root) for root in own if root.imag >= 0]


def _merged(roots: Array, cofactor: Array, error: Array) -> Roots:
    """Join each cluster into which rounding has split a multiple root. Its mean is accurate."""
    found: Roots = []
    while roots.size:
        nearest = roots[np.argsort(np.abs(roots - roots[0]))]
        for count in range(len(roots), 0, -1):
            cluster, others = nearest[:count], nearest[count:]
            centre = complex(cluster.mean())
            radius = np.abs(cluster - centre).max()
            centre = centre if abs(centre.imag) > radius else centre.real
            rest = np.prod(np.abs(centre - others)) * np.abs(np.polyval(cofactor, centre))
            change = rest * np.polyval(np.abs(np.poly(cluster - centre)[1:]), radius)
            paired = centre.imag or np.sum(np.sign(cluster.imag)) == 0
            if count == 1 or (paired and change <= np.polyval(error, abs(centre))):
                break
        found += [complex(centre.real, abs(centre.imag))] * count
        cofactor = np.convolve(cofactor, _product(found[-count:]))
        roots = others[np.argsort(np.abs(others - np.conj(centre)))][count if centre.imag else 0 :]
    return found


def _product(roots: Roots) -> Array:
    return np.atleast_1d(np.poly([*roots, *(root.conjugate() for root in roots if root.imag)]).real)


def _quotient(polynomial: Array, roots: Roots, error: Array) -> Array | None:
    """Divide out the roots, if a change of the coefficients within `error` makes that exact."""
    size = len(polynomial) - degree(roots)
    if size < 1:
        return None
    divisor = reduce(np.convolve, map(factor, roots))
    M = la.convolution_matrix(divisor.astype(float), size)[:, 1:] / error[:, None]
    sizes, quotient = np.abs(M).max(axis=0), exact(np.eye(1, size)[0])
    for _ in range(3):
        miss = (exact(polynomial) - np.convolve(divisor, quotient)).astype(float) / error
        quotient[1:] += exact(np.linalg.lstsq(M / sizes, miss, rcond=None)[0] / sizes)
    return quotient if np.abs(miss).max() <= 1 else None


def _simple_roots(polynomial: Array, origin: float) -> Array:
    """Find roots about their mean in discrete time, where fast sampling crowds them together."""
    rest, shifted = exact(polynomial), []
    centre = -float(rest[1]) / (len(rest) - 1) if origin and len(rest) > 1 else 0.0
    while len(rest) > 1:
        rest, remainder = divided(rest, factor(centre))
        shifted.append(float(remainder[0]))
    return np.roots([1.0, *shifted[::-1]]) + complex(centre)
