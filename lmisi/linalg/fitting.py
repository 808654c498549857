"""A rough state-space model of frequency-response data, by vector fitting.

See Gustavsen and Semlyen, "Rational approximation of frequency domain responses by vector
fitting" (1999). The model gives a search its units and its starts, and is never judged by.
"""

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.linalg.response import compressed, real_rows
from lmisi.linalg.system import System

# The numbers of poles that are tried, and the rounds that move them, which seldom need more.
_ORDERS, _ROUNDS = (1, 2, 3, 4, 6, 8, 12, 16), 6
# A relative error that is good enough for a start, and above the noise of usual data.
_ERROR = 0.05


def fitted(frequencies: Array, values: Array, unstable: int) -> System:
    """Return a strictly proper model of small relative error. At most `unstable` poles are so."""
    s, entries = 1j * frequencies, values.reshape(len(values), -1)
    sizes = np.abs(entries) + 1e-2 * np.abs(entries).max(axis=1, keepdims=True) + 1e-300
    fits = []
    for order in [each for each in _ORDERS if each < len(s)]:
        poles = -np.geomspace(frequencies[0], frequencies[-1], order + 2)[1:-1] + 0j
        for _ in range(_ROUNDS):
            poles = _relocated(poles, s, entries, sizes, unstable)
        basis = _basis(poles, s)[2]
        pairs = zip(entries.T, sizes.T, strict=True)
        terms = np.column_stack([_solved(basis / size[:, None], h / size) for h, size in pairs])
        error = np.sqrt(np.mean(np.abs((basis @ terms - entries) / sizes) ** 2))
        fits.append((error, poles, terms))
        if error < _ERROR:
            break
    # More poles must pay for themselves, or they would only follow the noise.
    _, poles, terms = min(fits, key=lambda fit: fit[0] * 1.02 ** len(fit[2]))
    return _realised(poles, terms.reshape(-1, *values.shape[1:]), s, la.norm(values, axis=(1, 2)))


def _solved(matrix: Array, wanted: Array) -> Array:
    """Return the real least-squares solution of complex equations."""
    units = la.norm(matrix, axis=0) + 1e-300
    return np.asarray(la.lstsq(real_rows(matrix / units), real_rows(wanted))[0] / units)


def _block(pole: complex) -> Array:
    a, b = pole.real, pole.imag
    return np.array([[a, b], [-b, a]] if b else [[a]])


def _basis(poles: Array, s: Array) -> tuple[Array, Array, Array]:
    """Return a real A and b with these poles and their conjugates, and (sI − A)⁻¹b at each s."""
    A = la.block_diag(*map(_block, poles))
    b = np.concatenate([[2.0, 0.0] if pole.imag else [1.0] for pole in poles])
    columns = []
    for pole in poles:
        own, other = 1 / (s - pole), 1 / (s - pole.conjugate())
        columns += [own + other, 1j * (own - other)] if pole.imag else [own]
    return A, b, np.column_stack(columns)


def _relocated(poles: Array, s: Array, entries: Array, sizes: Array, unstable: int) -> Array:
    """Fit σ·H and σ with the present poles, and return the zeros of σ."""
    (A, b, basis), rows = _basis(poles, s), []
    for h, size in zip(entries.T[..., None], sizes.T[..., None], strict=True):
        equations = np.hstack([basis, -h * basis, h]) / size
        rows.append(compressed(real_rows(equations))[len(b) :, len(b) :])
    stacked = np.vstack(rows)
    moved = la.eigvals(A - np.outer(b, _solved(stacked[:, :-1], stacked[:, -1]))) + 1e-300
    moved = moved[moved.imag >= 0][np.argsort(np.abs(moved[moved.imag >= 0]))]
    moved = moved / np.abs(moved) * np.abs(moved).clip(abs(s[0]) / 100, 3 * abs(s[-1]))
    # The slowest unstable poles within the data stay, and the others are reflected.
    right = (moved.real > 0) & (np.abs(moved) > abs(s[0]))
    stays = right & (np.cumsum(right * (1 + (moved.imag > 0))) <= unstable)
    return np.where(stays, 1, -1) * np.abs(moved.real).clip(1e-6 * abs(moved)) + 1j * moved.imag


def _realised(poles: Array, terms: Array, s: Array, gains: Array) -> System:
    """Give each pole one state, or one pair, for each direction of its residue that shows."""
    system, rows = System.gain(0 * terms[0]), iter(terms)
    for pole in poles:
        residue = next(rows) + 1j * next(rows) if pole.imag else next(rows)
        U, sizes, Vh = la.svd(residue, full_matrices=False)
        shows = sizes * np.max(1 / np.abs(s - pole) / gains) > _ERROR
        for k in range(max(1, int(shows.sum())) if pole.real < 0 else 1):
            b, c = np.sqrt(sizes[k]) * Vh[k], np.sqrt(sizes[k]) * U[:, k]
            B, C = ([b.real, -b.imag], [2 * c.real, 2 * c.imag]) if pole.imag else ([b], [c])
            system += System(_block(pole), np.array(B), np.transpose(C), 0 * system.D)
    return system
