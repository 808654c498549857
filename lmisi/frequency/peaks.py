"""The search for the local peaks of a gain over frequency, for tuning and for the judge."""

from collections.abc import Callable

import numpy as np

from lmisi.arguments import Array

Curve = Callable[[Array], Array]

# By default this many local peaks are returned. None is lower than this fraction of the highest.
_MOST_PEAKS, _LOW = 8, 0.4
# The grid is made four times finer where the gain is above this fraction of its top.
_PLATEAU, _QUARTERS = 0.9, np.array([[0.25], [0.5], [0.75]])
# Neighbours whose relative difference is smaller than this are level but for rounding.
_LEVEL = 1e-9
_STENCIL = np.array([[-1], [0], [1]])


def local_peaks(
    gains: Curve, grid: Array, most: int = _MOST_PEAKS, steps: int = 1, values: Array | None = None
) -> Array:
    """Return the frequencies of the highest local peaks. `grid` rises, and resolves every pole.

    Each of the `steps` fits a parabola to three points that are closer together. With none,
    as for costly gains, plateaus are not searched either. `values` are the gains on the grid.
    """
    x, values = np.log(grid), gains(grid) if values is None else values
    near = (values >= _PLATEAU * values.max()) & (steps > 0)
    near[_tops(values, most)] = True
    k = np.flatnonzero(near[:-1] | near[1:])
    between = (x[k] + _QUARTERS * (x[k + 1] - x[k])).ravel()
    if between.size:
        x, values = np.append(x, between), np.append(values, gains(np.exp(between)))
    order = np.argsort(x)
    x, values = x[order], values[order]
    tops = _tops(values, most)
    inner = (tops > 0) & (tops < len(x) - 1)
    found, three = x[tops], tops[inner] + _STENCIL
    if inner.any():
        top, width = _vertex(x[three], values[three]), (x[three[2]] - x[three[0]]) / 16
        for step in range(steps):
            closer = (top + _STENCIL * width / 4**step).clip(x[0], x[-1])
            top = _vertex(closer, gains(np.exp(closer).ravel()).reshape(closer.shape))
        found[inner] = top.clip(x[0], x[-1])
    return np.exp(found)


def highest_peak(gains: Curve, grid: Array, most: int = _MOST_PEAKS) -> tuple[float, float]:
    """Return the highest gain that the search meets, and its frequency."""
    seen = []

    def recorded(frequencies: Array) -> Array:
        values = np.nan_to_num(gains(frequencies))
        seen.append((float(values.max()), float(frequencies[np.argmax(values)])))
        return values

    with np.errstate(all="ignore"):
        recorded(local_peaks(recorded, grid, most, steps=3))
    return max(seen)


def _tops(values: Array, most: int) -> Array:
    """Return the indices of the highest local maxima, the highest first."""
    rises = np.append(True, values[1:] > values[:-1] * (1 + _LEVEL))
    tops = np.flatnonzero(rises & np.append(~rises[1:], True) & (values >= _LOW * values.max()))
    return tops[np.argsort(-values[tops])[:most]] if tops.size else np.array([np.argmax(values)])


def _vertex(x: Array, gains: Array) -> Array:
    """Return the top of the parabola through each column of three points, within two spacings.

    It is fitted to 1/gain², which is a parabola near a resonance.
    """
    y = (gains[1] / gains) ** 2
    left, right = (y[1] - y[0]) / (x[1] - x[0]), (y[2] - y[1]) / (x[2] - x[1])
    vertex = (x[0] + x[1] - left * (x[2] - x[0]) / (right - left)) / 2
    highest = np.where(gains[2] > gains[0], x[2], x[0])
    return np.where(
        (right > left) & np.isfinite(vertex),
        vertex.clip(2 * x[0] - x[1], 2 * x[2] - x[1]),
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
