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

from lmisi.arguments import Array, as_matrix
from lmisi.errors import InputError
from lmisi.linalg.polynomials import ROUNDING, Roots, degree, divided, exact, factor, shared_roots
from lmisi.linalg.realisation import reduced
from lmisi.linalg.response import response
from lmisi.linalg.scaling import balanced
from lmisi.linalg.system import System, block_diagonal

Polynomials = Sequence[Sequence[Array]]

# Poles within this share of their distance from the origin may be copies of each other.
_NEAR = 1e-3
# A denominator whose value at z = 1 is uncertain by this share leaves its slow poles in doubt.
_BLURRED = 1e-8
# The terms of an output may be this much larger than their sum, which costs four digits.
_CANCELLATION = 1e4


def from_polynomials(
    name: str, tops: Polynomials, bottoms: Polynomials, dt: float
) -> tuple[System, bool]:
    """Realise a transfer matrix minimally. Say also whether a state may be surplus."""
    p, m = len(tops), len(tops[0])
    entries = {
        (i, j): _fraction(f"{name}[{i}, {j}]", tops[i][j], bottoms[i][j])
        for i, j in np.ndindex(p, m)
    }
    order = sorted(entries, key=lambda place: len(entries[place][1]))
    poles = dict(zip(order, shared_roots([entries[at][1] for at in order], dt), strict=True))
    chains = [_entry(exact(entries[at][0]), poles[at], poles, dt) for at in order]
    rows, columns = np.array(order).T
    gather, spread = System.gain(np.eye(p)[:, rows], dt), System.gain(np.eye(m)[columns], dt)
    system = gather @ block_diagonal(chains) @ spread
    if not system.order:
        return system, False

    system, doubt = reduced(system, lambda i, j, points: _uncertainty(*entries[i, j], points))
    # Fast sampling blurs slow poles. Then a pole that no single entry repeats may be a copy.
    found, every = np.linalg.eigvals(system.A), poles.values()
    if dt and any(_is_blurred(bottom, poles[at]) for at, (_, bottom) in entries.items()):
        doubt |= any(
            _copies(pole, found, dt) > max(1, *(_copies(pole, each, dt) for each in every))
            for pole in found
        )
    return balanced(system), doubt


def from_roots(name: str, zeros: Array, poles: Array, gain: float, dt: float) -> System:
    """Realise gain·Π(s − zero)/Π(s − pole) in sections: two poles with the nearest zeros."""
    tops, bottoms = paired(f"{name}'s zeros", zeros), paired(f"{name}'s poles", poles)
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
        free = [each for each in sections if degree([zero, *each[0]]) <= degree(each[1])]
        min(free, key=lambda each: abs(each[1][0] - zero))[0].append(zero)
    system = System.gain(as_matrix(f"{name}'s gain", gain), dt)
    for top, bottom in sections if gain else ():
        numerator = reduce(np.convolve, map(factor, top), exact([1]))
        system = _chain(numerator, _by_speed(bottom, dt), dt) @ system
    return balanced(system)


def paired(name: str, roots: Array) -> Roots:
    """Check that complex roots come in pairs, and return each pair once."""
    as_matrix(name, np.abs(roots))
    roots = np.where(np.abs(np.imag(roots)) > 1e-12 * np.abs(roots), roots, np.real(roots))
    upper, lower = roots[roots.imag > 0], roots[roots.imag < 0].conj()
    if len(upper) != len(lower) or not all(np.isclose(lower, r, atol=0).any() for r in upper):
        raise InputError(f"{name} must come in complex conjugate pairs")
    return [complex(root) for root in roots[roots.imag >= 0]]


def trimmed(name: str, numerator: Array, denominator: Array) -> tuple[Array, Array]:
    """Check a fraction's coefficients, and return them without leading zeros."""
    top, bottom = (np.trim_zeros(as_matrix(name, p)[0], "f") for p in (numerator, denominator))
    if bottom.size == 0:
        raise InputError(f"{name} has a zero denominator")
    return top, bottom


def _fraction(name: str, numerator: Array, denominator: Array) -> tuple[Array, Array]:
    top, bottom = trimmed(name, numerator, denominator)
    if top.size > bottom.size:
        raise InputError(f"{name} is improper: it has more zeros than poles")
    return (top / bottom[0], bottom / bottom[0]) if top.size else (np.zeros(1), np.ones(1))


def _by_speed(poles: Roots, dt: float) -> Roots:
    return sorted(poles, key=lambda pole: -abs(pole - bool(dt)))


def _copies(pole: complex, poles: Roots | Array, dt: float) -> int:
    return int(np.sum(np.abs(np.subtract(poles, pole)) <= _NEAR * abs(pole - bool(dt))))


def _entry(top: Array, own: Roots, poles: dict[tuple[int, int], Roots], dt: float) -> System:
    """Realise an entry with the poles of its column first and those of its row last.

    Its states then repeat those of its neighbours directly. If that order makes the terms of the
    output cancel, the slowest pole comes last instead, which keeps low frequencies accurate.
    """

    def place(pole: complex) -> int:
        rows, columns = zip(*(at for at in poles if _copies(pole, poles[at], dt)), strict=True)
        return len(set(columns)) - len(set(rows))

    by_speed = _by_speed(own, dt)
    chain = _chain(top, shared := sorted(by_speed, key=place) if len(own) > 1 else own, dt)
    if shared != by_speed:
        states = replace(chain, C=np.diag(chain.C[0]), D=np.zeros((chain.order, 1)))
        terms = response(states, bool(dt) + 0.7j * (np.abs(np.array(own) - bool(dt)) + 1e-9))
        if np.any(np.abs(terms).sum(axis=1) > _CANCELLATION * np.abs(terms.sum(axis=1) + chain.D)):
            return _chain(top, by_speed, dt)
    return chain


def _chain(top: Array, poles: Roots, dt: float) -> System:
    """Realise top/Π(s − pole) as a chain in that order, with C from Newton's form of `top`."""
    n = degree(poles)
    A, C = np.zeros((n, n + 1)), np.zeros(n)  # The first column of A is B.
    top, stop = np.append(exact(np.zeros(n + 1 - len(top))), top), n
    for pole in reversed(poles):
        top, rest = divided(top, factor(pole))
        start = stop - len(rest)
        A[start, start : start + 2] = 1, pole.real
        if pole.imag:
            A[start, start + 2] = -(pole.imag**2)
            A[start + 1, start + 1 : start + 3] = 1, pole.real
            rest[1] += rest[0] * Fraction(pole.real)
        C[start:stop], stop = rest, start
    return balanced(System(A[:, 1:], A[:, :1], C[None], top[None].astype(float), dt))


def _is_blurred(bottom: Array, poles: Roots) -> bool:
    """Whether rounding shows in a discrete denominator near z = 1, apart from its integrators."""
    offsets = [abs(pole - 1) ** degree([pole]) for pole in poles if pole != 1]
    return bool(np.prod(offsets) * _BLURRED < ROUNDING * np.abs(bottom).sum())


def _uncertainty(top: Array, bottom: Array, points: Array) -> Array:
    """Return how far the rounding of its coefficients may move an entry's response."""
    values = np.abs(np.polyval(bottom, points)) + 1e-290
    gain, radii = np.abs(np.polyval(top, points)) / values, np.abs(points)
    # A numerator from a state-space model is the difference of two such denominators.
    terms = np.polyval(np.abs(bottom), radii)
    difference = np.minimum(terms, 1e6 * np.polyval(np.abs(top), radii))
    noise = 10 * ROUNDING * (np.polyval(np.abs(top), radii) + difference + gain * terms) / values
    return np.nan_to_num(noise)
