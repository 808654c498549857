"""State-space realisations of transfer matrices, and of zeros, poles and a gain.

Each entry becomes a chain of first- and second-order sections. A pole that the entries share
within the rounding of their coefficients is made exactly the same in all, so that its copies can
be removed: two copies of an unstable pole could not be stabilised.
"""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import reduce

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array, as_matrix
from lmisi.errors import InputError
from lmisi.linalg.realisation import TOLERANCES, Samples, reduced
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System, block_diagonal

Polynomials = Sequence[Sequence[Array]]
# A list of roots holds each complex pair once, by its upper member.
Roots = list[complex]

# The relative error of a coefficient that came from a few products of polynomials.
_ROUNDING = 1e-15
# A pole this close to the origin, against the fastest, is what an eigenvalue solver makes of 0.
_ZERO_POLE = 1e-14
# An unstable state whose removal changes the response by less than this may be a mere copy.
_DOUBT = 1e-5


def from_polynomials(
    name: str, tops: Polynomials, bottoms: Polynomials, dt: float
) -> tuple[System, bool]:
    """Realise a transfer matrix minimally. Say also whether an unstable state may be surplus."""
    p, m, origin = len(tops), len(tops[0]), float(bool(dt))
    entries = {
        (i, j): _fraction(f"{name}[{i}, {j}]", tops[i][j], bottoms[i][j])
        for i, j in np.ndindex(p, m)
    }
    order = sorted(entries, key=lambda place: len(entries[place][1]))
    roots: dict[bytes, Roots] = {}
    for bottom in (entries[place][1] for place in order):
        if bottom.tobytes() not in roots:
            roots[bottom.tobytes()] = _poles(bottom, list(roots.values()), origin)
    chains = [_chain(_exact(entries[at][0]), roots[entries[at][1].tobytes()], dt) for at in order]
    rows, columns = np.array(order).T
    gather, spread = System.gain(np.eye(p)[:, rows], dt), System.gain(np.eye(m)[columns], dt)
    system = gather @ block_diagonal(chains) @ spread
    if not system.order:
        return system, False
    samples = Samples.of(system)
    noise = np.zeros(samples.sizes.shape)
    for (i, j), (top, bottom) in entries.items():
        noise[:, i, j] = _uncertainty(top, bottom, samples.points)
    samples = replace(samples, noise=noise)
    system = reduced(system, samples, TOLERANCES)
    unstable = _unstable_poles(system)
    doubt = unstable > 0 and _unstable_poles(reduced(system, samples, (_DOUBT,))) < unstable
    return balanced(system), doubt


def from_roots(name: str, zeros: Array, poles: Array, gain: float, dt: float) -> System:
    """Realise gain·Π(s − zero)/Π(s − pole) in sections: two poles with the nearest zeros."""
    tops, bottoms = _paired(f"{name}'s zeros", zeros), _paired(f"{name}'s poles", poles)
    if len(zeros) > len(poles):
        raise InputError(f"{name} is improper: it has more zeros than poles")
    for zero in list(tops):
        if zero in bottoms:
            tops.remove(zero)
            bottoms.remove(zero)
    real = sorted((pole for pole in bottoms if not pole.imag), key=lambda pole: pole.real)
    sections: list[tuple[Roots, Roots]] = [([], [pole]) for pole in bottoms if pole.imag]
    sections += [([], real[k : k + 2]) for k in range(0, len(real), 2)]
    for zero in sorted(tops, key=lambda zero: not zero.imag):
        free = [each for each in sections if _degree([zero, *each[0]]) <= _degree(each[1])]
        min(free, key=lambda each: abs(each[1][0] - zero))[0].append(zero)
    system = System.gain(as_matrix(f"{name}'s gain", gain), dt)
    for top, bottom in sections if gain else ():
        system = _chain(reduce(np.convolve, map(_factor, top), _exact([1])), bottom, dt) @ system
    return balanced(system)


def _paired(name: str, roots: Array) -> Roots:
    as_matrix(name, np.abs(roots))
    roots = np.where(np.abs(np.imag(roots)) > 1e-12 * np.abs(roots), roots, np.real(roots))
    upper, lower = roots[roots.imag > 0], roots[roots.imag < 0].conj()
    if len(upper) != len(lower) or not all(np.isclose(lower, r, atol=0).any() for r in upper):
        raise InputError(f"{name} must come in complex conjugate pairs")
    return [complex(root) for root in roots[roots.imag >= 0]]


def _fraction(name: str, numerator: Array, denominator: Array) -> tuple[Array, Array]:
    top, bottom = (np.trim_zeros(as_matrix(name, p)[0], "f") for p in (numerator, denominator))
    if bottom.size == 0:
        raise InputError(f"{name} has a zero denominator")
    if top.size > bottom.size:
        raise InputError(f"{name} is improper: it has more zeros than poles")
    return (top / bottom[0], bottom / bottom[0]) if top.size else (np.zeros(1), np.ones(1))


def _exact(values: Sequence[float] | Array) -> Array:
    return np.array([Fraction(value) for value in values], dtype=object)


def _factor(root: complex) -> Array:
    """Return the real polynomial of a root or a pair, in exact arithmetic."""
    real, imaginary = Fraction(root.real), Fraction(root.imag)
    return np.array([1, -2 * real, real**2 + imaginary**2] if imaginary else [1, -real], object)


def _degree(roots: Roots) -> int:
    return sum(2 if root.imag else 1 for root in roots)


def _divided(polynomial: Array, factor: Array) -> tuple[Array, Array]:
    """Return the quotient and the remainder of a division by a monic factor."""
    rest, k = polynomial.copy(), len(factor) - 1
    for i in range(len(rest) - k):
        rest[i + 1 : i + 1 + k] -= rest[i] * factor[1:]
    return rest[:-k], rest[-k:]


def _chain(top: Array, poles: Roots, dt: float) -> System:
    """Realise top/Π(s − pole) as a chain, with C from Newton's form of the numerator.

    The slowest pole comes last, so that nothing cancels in the output at low frequencies.
    """
    n, origin = _degree(poles), float(bool(dt))
    A, C = np.zeros((n, n + 1)), np.zeros(n)  # The first column of A is B.
    top, stop = np.append(_exact(np.zeros(n + 1 - len(top))), top), n
    for pole in sorted(poles, key=lambda pole: abs(pole - origin)):
        top, rest = _divided(top, _factor(pole))
        start = stop - len(rest)
        A[start, start : start + 2] = 1, pole.real
        if pole.imag:
            A[start : start + 2, start + 1 : start + 3] = [
                [pole.real, -(pole.imag**2)],
                [1, pole.real],
            ]
            rest[1] += rest[0] * Fraction(pole.real)
        C[start:stop], stop = rest, start
    return balanced(System(A[:, 1:], A[:, :1], C[None], top[None].astype(float), dt))


def _poles(bottom: Array, known: list[Roots], origin: float) -> Roots:
    """Return the roots of a denominator, with those at the origin and the known ones exact."""
    at_zero = len(bottom) - len(np.trim_zeros(bottom, "b"))
    bottom = bottom[: len(bottom) - at_zero]
    rough = np.roots(bottom)
    if not origin:
        fastest = np.abs(rough).max(initial=0)
        for k in range(min(4, len(rough) - 1), 0, -1):
            if np.all(
                np.abs(bottom[-k:] / bottom[-k - 1]) < _ZERO_POLE * fastest ** np.r_[1 : k + 1]
            ):
                return [0j] * (at_zero + k) + _poles(bottom[:-k], known, origin)
    error = _ROUNDING * np.atleast_1d(np.poly(-np.abs(rough)))
    found: Roots = []
    rest = bottom
    for root in dict.fromkeys([complex(origin), *(root for roots in known for root in roots)]):
        while root and (quotient := _quotient(bottom, [*found, root], error)) is not None:
            found, rest = [*found, root], quotient
    own = _simple_roots(rest, origin)
    # Rounding splits a multiple root into a cluster, whose mean is still accurate.
    while own.size:
        nearest = own[np.argsort(np.abs(own - own[0]))]
        for count in range(min(len(own), 8), 0, -1):
            cluster, others = nearest[:count], nearest[count:]
            centre = complex(cluster.mean())
            centre = centre if abs(centre.imag) > np.abs(cluster - centre).max() else centre.real
            cofactor = np.prod(np.abs(centre - others)) * np.abs(
                np.polyval(_product(found), centre)
            )
            change = np.polyval(
                np.abs(np.poly(cluster - centre)[1:]), np.abs(cluster - centre).max()
            )
            paired = centre.imag or np.sum(np.sign(cluster.imag)) == 0
            if count == 1 or (paired and change * cofactor <= np.polyval(error, abs(centre))):
                break
        found += [complex(centre.real, abs(centre.imag))] * count
        own = others[np.argsort(np.abs(others - np.conj(centre)))][count if centre.imag else 0 :]
    return [0j] * at_zero + found


def _product(roots: Roots) -> Array:
    return np.atleast_1d(np.poly([*roots, *(root.conjugate() for root in roots if root.imag)]).real)


def _quotient(polynomial: Array, roots: Roots, error: Array) -> Array | None:
    """Divide out the roots, if a change of the coefficients within `error` makes that exact."""
    size = len(polynomial) - _degree(roots)
    if size < 1 or abs(np.polyval(polynomial, roots[-1])) > 100 * np.polyval(error, abs(roots[-1])):
        return None
    factor = reduce(np.convolve, map(_factor, roots))
    M = la.convolution_matrix(factor.astype(float), size)[:, 1:] / error[:, None]
    sizes, quotient = np.abs(M).max(axis=0), _exact(np.eye(1, size)[0])
    for _ in range(3):
        miss = (_exact(polynomial) - np.convolve(factor, quotient)).astype(float) / error
        quotient[1:] += _exact(np.linalg.lstsq(M / sizes, miss)[0] / sizes)
    return quotient if np.abs(miss).max() <= 1 else None


def _simple_roots(polynomial: Array, origin: float) -> Array:
    """Find roots about their mean in discrete time, where fast sampling crowds them together."""
    rest, shifted = _exact(polynomial), []
    centre = -float(rest[1]) / (len(rest) - 1) if origin and len(rest) > 1 else 0.0
    while len(rest) > 1:
        rest, remainder = _divided(rest, _factor(centre))
        shifted.append(float(remainder[0]))
    return np.roots([1.0, *shifted[::-1]]) + complex(centre)


def _uncertainty(top: Array, bottom: Array, points: Array) -> Array:
    """Return how far the rounding of its coefficients may move an entry's response."""
    values = np.abs(np.polyval(bottom, points)) + 1e-290
    gain, radii = np.abs(np.polyval(top, points)) / values, np.abs(points)
    # A numerator from a state-space model is the difference of two such denominators.
    terms = np.polyval(np.abs(bottom), radii)
    difference = np.minimum(terms, 1e6 * np.polyval(np.abs(top), radii))
    noise = 4 * _ROUNDING * (np.polyval(np.abs(top), radii) + difference + gain * terms) / values
    return np.minimum(np.nan_to_num(noise), 1e-3 * gain)


def _unstable_poles(system: System) -> int:
    poles = la.eigvals(system.A)
    return int(np.sum(np.abs(poles) >= 1 - 1e-9 if system.discrete else poles.real >= -1e-12))
