"""The local peaks of a gain over frequency, found quickly enough for every step of tuning."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.linalg.peak import Response, resonances

Curve = Callable[[Array], Array]

# So many local peaks are followed, down to this share of the highest.
_MOST_PEAKS, _LOW = 8, 0.4
# The grid is made four times finer where the gain is within this share of its top.
_PLATEAU, _QUARTERS = 0.9, np.array([[0.25], [0.5], [0.75]])
# Neighbours that differ by less than this share are level but for rounding.
_LEVEL = 1e-9
_STENCIL = np.array([[-1], [0], [1]])
# So many peaks are remembered. Frequencies within this share of each other are one peak.
_MOST_REMEMBERED, _SAME = 4, 0.02
# A remembered peak is followed if it is within this share of the highest.
_RIVAL = 0.98


def local_peaks(gains: Curve, grid: Array) -> Array:
    """Return the frequencies of the highest local peaks. `grid` rises, and resolves every pole."""
    x, values = np.log(grid), gains(grid)
    near = values >= _PLATEAU * values.max()
    near[_tops(values)] = True
    k = np.flatnonzero(near[:-1] | near[1:])
    between = (x[k] + _QUARTERS * (x[k + 1] - x[k])).ravel()
    x, values = np.append(x, between), np.append(values, gains(np.exp(between)))
    order = np.argsort(x)
    x, values = x[order], values[order]
    tops = _tops(values)
    inner = (tops > 0) & (tops < len(x) - 1)
    found, three = x[tops], tops[inner] + _STENCIL
    if inner.any():
        closer = _vertex(x[three], values[three]) + _STENCIL * (x[three[2]] - x[three[0]]) / 16
        closer = _vertex(closer, gains(np.exp(closer).ravel()).reshape(closer.shape))
        found[inner] = closer.clip(x[0], x[-1])
    return np.exp(found)


def _remember(guesses: list[float], frequency: float) -> None:
    """Put a peak's frequency first among the remembered ones."""
    if 0 < frequency < math.inf:
        others = [old for old in guesses if abs(old - frequency) > _SAME * frequency]
        guesses[:] = [frequency, *others][:_MOST_REMEMBERED]


def confirmed_peak(
    response: Response, poles: Array, guesses: list[float], enough: float
) -> tuple[float, float]:
    """Return the highest peak and its frequency by the Hamiltonian test, and remember it."""
    trials = np.append(guesses, resonances(poles, response.system.discrete, 2))
    found = response.climb(trials, enough=enough)
    _remember(guesses, found[1])
    return found


def tracked_peak(
    response: Response, poles: Array, guesses: list[float], enough: float
) -> tuple[float, float]:
    """Return the highest peak near the remembered frequencies, or at 0 or ∞, and its frequency.

    Each of the highest takes one step to the top of its parabola, and is remembered there.
    """
    frequencies = np.array([*guesses, 0.0])
    values = response.gains(frequencies)
    rivals = np.flatnonzero(values[:-1] >= _RIVAL * max(values.max(), response.limit))
    if rivals.size and values.max() <= enough:
        poles = (poles - 1) / (poles + 1) if response.system.discrete else poles
        # The gain bends over about the distance to the nearest pole.
        widths = np.abs(poles - 1j * frequencies[rivals, None]).min(axis=1) / frequencies[rivals]
        x = np.log(frequencies[rivals]) + _STENCIL * 0.05 * np.minimum(widths, 1)
        below, above = response.gains(np.exp(x[::2]).ravel()).reshape(2, -1)
        moved = np.exp(_vertex(x, np.array([below, values[rivals], above]), reach=15))
        higher = np.maximum(response.gains(moved), values[rivals])
        frequencies[rivals] = np.where(higher > values[rivals], moved, frequencies[rivals])
        values[rivals], guesses[:] = higher, []
        for k in np.argsort(values[:-1]):
            _remember(guesses, float(frequencies[k]))
    best = np.argmax(values)
    return max((response.limit, math.inf), (float(values[best]), float(frequencies[best])))


def leading_vectors(matrix: Array) -> tuple[Array, Array]:
    """Return the left and right singular vectors of the largest singular value."""
    if matrix.shape[0] < matrix.shape[1]:
        return leading_vectors(matrix.conj().T)[::-1]
    last = matrix.shape[1] - 1
    v = la.eigh(matrix.conj().T @ matrix, subset_by_index=(last, last), check_finite=False)[1]
    u = matrix @ v[:, 0]
    return u / (np.linalg.norm(u) or 1), v[:, 0]


def _tops(values: Array) -> Array:
    """Return the indices of the highest local maxima, the highest first."""
    rises = np.append(True, values[1:] > values[:-1] * (1 + _LEVEL))
    tops = np.flatnonzero(rises & np.append(~rises[1:], True) & (values >= _LOW * values.max()))
    return tops[np.argsort(-values[tops])[:_MOST_PEAKS]]


def _vertex(x: Array, gains: Array, reach: float = 2) -> Array:
    """Return the top of the parabola through each column of three points, within `reach` spacings.

    It is fitted to 1/gain², which is a parabola near a resonance.
    """
    y = (gains[1] / gains) ** 2
    left, right = (y[1] - y[0]) / (x[1] - x[0]), (y[2] - y[1]) / (x[2] - x[1])
    vertex = (x[0] + x[1] - left * (x[2] - x[0]) / (right - left)) / 2
    highest = np.where(gains[2] > gains[0], x[2], x[0])
    return np.where(
        right > left,
        vertex.clip(x[1] + reach * (x[0] - x[1]), x[1] + reach * (x[2] - x[1])),
        np.where(right < left, highest, x[1]),
    )


def largest_gains(matrices: Array) -> Array:
    """Return the largest singular value of each matrix, by its smaller Gram matrix."""
    matrices = matrices if matrices.shape[1] <= matrices.shape[2] else matrices.swapaxes(1, 2)
    if matrices.shape[1] > 2:
        return np.sqrt(np.linalg.eigvalsh(matrices @ matrices.conj().swapaxes(1, 2))[:, -1])
    squares = (matrices.real**2 + matrices.imag**2).sum(axis=2)
    if matrices.shape[1] == 1:
        return np.sqrt(squares[:, 0])
    cross = np.abs((matrices[:, 0] * matrices[:, 1].conj()).sum(axis=1))
    first, second = squares.T / 2
    return np.sqrt(first + second + np.hypot(first - second, cross))
