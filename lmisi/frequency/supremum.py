"""The least upper bound of a rational system's gain over a limit, within a band.

A search finds a high peak. The level-set test of Bruinsma and Steinbuch (1990) then finds every
frequency at which the gain could still exceed it, and the search goes on between those.
"""

import math
from functools import partial, reduce

import numpy as np
import scipy.linalg as la

from lmisi.arguments import Array
from lmisi.frequency.axis import Sweep, boundary, s_plane
from lmisi.frequency.peaks import Curve, highest_peak, largest_gains
from lmisi.linalg.response import FEW_POINTS, response_batches
from lmisi.linalg.scaling import balanced
from lmisi.linalg.stability import poles
from lmisi.linalg.system import System

# A peak must exceed a level by this fraction to count as higher, which is the result's accuracy.
_RESOLUTION = 1e-8
# The iteration converges quadratically, so only rounding noise can use up this many levels.
_MOST_LEVELS = 30
# The first search solves for about this many entries in all. The level sets find what it misses.
_SEARCH_ENTRIES = 4_000_000
# Up to this condition the feedthrough is inverted, which is five times as quick as a pencil.
_MOST_CONDITION = 1e5


def hinf_norm(system: System) -> float:
    """Return the H∞ norm of a system that is known to be stable."""
    if not (system.order and system.D.size):
        return float(la.svdvals(system.D).max(initial=0))
    system = balanced(system)

    def gains(frequencies: Array) -> Array:
        batches = response_batches(system, boundary(frequencies, float(system.dt)))
        return np.concatenate([largest_gains(batch) for batch in batches])

    peak = supremum(Sweep(poles(system.A), float(system.dt)), gains, system)
    at_infinity = 0 if system.discrete else la.svdvals(system.D)[0]
    return float(max(peak, at_infinity, gains(np.zeros(1))[0]))


def supremum(sweep: Sweep, gains: Curve, system: System, grid: Array | None = None) -> float:
    """Return the least upper bound of gain over limit. `system` has these gains."""
    ratios = partial(_confirmed, lambda each: np.nan_to_num(gains(each) / sweep.limit(each)))
    most = max(8, _SEARCH_ENTRIES // (system.order + max(system.D.shape)) ** 2)
    grid = sweep.grid(per_decade=24 if most > 1000 else 6) if grid is None else grid
    tops = int(np.clip(most // 50, 1, 24))
    peak = highest_peak(ratios, grid[:: 1 + len(grid) // most], tops)[0]
    for _ in range(_MOST_LEVELS if 0 < peak < 1e100 else 0):
        level = peak * (1 + _RESOLUTION)
        if not (edges := _crossings(sweep, system, level)).size:
            break
        edges = np.unique(np.clip(np.append(edges, sweep.ends), *sweep.ends))
        trials = np.union1d(edges, np.sqrt(edges[:-1] * edges[1:]))
        if (higher := highest_peak(ratios, trials, min(tops, 4))[0]) <= level:
            break
        peak = higher
    return math.inf if peak >= 1e100 or is_unbounded(sweep, gains) else peak


def _confirmed(ratios: Curve, frequencies: Array) -> Array:
    """Return the ratios, with the highest of them solved for a few at a time.

    Many points share a Schur form, which beside very slow poles can be wholly wrong.
    """
    values = ratios(frequencies)
    order = np.argsort(-values)
    for start in range(0, len(order) if len(order) > FEW_POINTS else 0, 3):
        highest, rest = np.split(order, [start + 3])
        values[highest[start:]] = ratios(frequencies[highest[start:]])
        if values[rest].max(initial=0) <= (1 + 1e-6) * (top := values[highest].max()):
            return np.asarray(np.minimum(values, top))
    return values


def is_unbounded(sweep: Sweep, gains: Curve) -> bool:
    """Whether the ratio grows without end towards 0, ∞ or a notch of the limit."""
    limit, (low, high), (first, last) = sweep.limit, sweep.band or (0, math.inf), sweep.ends
    if not limit.roots.size:
        return False
    pairs = [(first, 3 * first)] * (low == 0)
    pairs += [(last, last / 3)] * (high == math.inf and not sweep.dt)
    zeros = s_plane(limit.zeros, float(limit.dt))[0]
    notches = zeros.imag[(np.abs(zeros.real) <= 1e-12 * zeros.imag) & (zeros.imag > 0)]
    for notch in notches[(notches >= first) & (notches <= last)]:
        pairs.append((notch * (1 - 1e-7), notch * (1 - 3e-7)))
    for pair in map(np.array, pairs):
        near, far = gains(pair) / limit(pair)
        if near > 1.5 * far and gains(pair)[0] > 1e-12 * gains(sweep.grid(2)).max():
            return True
    # A gain that is small but not zero at DC shows only below the loop's slowest zero.
    if low == 0 and limit(np.zeros(1))[0] <= 1e-3 * limit(np.array([first]))[0]:
        at_zero, at_first = gains(np.array([0, first]))
        return bool(at_zero > 1e-5 * at_first + 1e-12 * gains(sweep.grid(2)).max())
    return False


def _crossings(sweep: Sweep, system: System, level: float) -> Array:
    """Return the frequencies at which a singular value may equal `level` times the limit.

    With the limit n/d and any q of their degree, these are the imaginary zeros of
    |level·n/q|² − (M·d/q)ᴴ(M·d/q).
    """
    M = system.bilinear() if sweep.dt else system
    M = M if M.D.shape[1] <= M.D.shape[0] else M.transposed()
    top, bottom = _rational_limit(sweep)
    outputs, inputs = M.D.shape
    B, C = np.pad(M.B, ((0, 0), (0, inputs))), np.pad(M.C, ((0, inputs), (0, 0)))
    both = System(M.A, B, C, la.block_diag(M.D, np.eye(inputs)))
    both = both @ _fractions([bottom, level * top], inputs)
    values = spectral_zeros(both, np.append(np.ones(outputs), -np.ones(inputs)))
    noise = 1e-10 * np.median(np.abs(values)) if values.size else 0
    found = values.imag[(np.abs(values.real) < 1e-2 * values.imag + noise) & (values.imag > 0)]
    return 2 * np.arctan(found) / sweep.dt if sweep.dt else found


def spectral_zeros(system: System, weights: Array) -> Array:
    """Return the finite zeros of G(−s)ᵀ·diag(weights)·G(s), for weights of either sign.

    They are the eigenvalues of a Hamiltonian matrix, or of its pencil (Zhou, Doyle and Glover,
    1996, section 13.4).
    """
    roots, signs = np.sqrt(np.abs(weights))[:, None], np.sign(weights)[:, None]
    G = balanced(System(system.A, system.B, roots * system.C, roots * system.D))
    A, B, C, D, n = G.A, G.B, G.C, G.D, G.order
    H = np.block([[A, np.zeros((n, n))], [-C.T @ (signs * C), -A.T]])
    right, below = np.vstack([B, -C.T @ (signs * D)]), np.hstack([D.T @ (signs * C), B.T])
    corner = D.T @ (signs * D)
    if la.svdvals(corner)[-1] * _MOST_CONDITION > np.sum(D**2, axis=0).max():
        return np.asarray(np.linalg.eigvals(H - right @ np.linalg.solve(corner, below)))
    pencil = np.block([[H, right], [below, corner]])
    values = la.eigvals(pencil, la.block_diag(np.eye(2 * n), 0 * corner))
    return np.asarray(values[np.isfinite(values)])


def _rational_limit(sweep: Sweep) -> tuple[Array, Array]:
    """Return the limit in s, or under sampling in (z − 1)/(z + 1), as Tustin's rule has it."""
    limit, slope = sweep.limit, 2 / sweep.dt if sweep.dt else 1

    def polynomial(roots: Array, others: Array) -> Array:
        factors = [[1 + root, 1 - root] if limit.dt else [slope, -root] for root in roots]
        factors += [[-1, 1]] * (len(others) - len(roots)) * bool(limit.dt)
        return np.asarray(reduce(np.convolve, factors, np.ones(1)).real)

    return limit.gain * polynomial(limit.zeros, limit.poles), polynomial(limit.poles, limit.zeros)


def _fractions(numerators: list[Array], copies: int) -> System:
    """Return the polynomials over one stable denominator, stacked, for each of `copies` signals."""
    degree = max(map(len, numerators)) - 1
    roots = np.abs(np.concatenate([np.roots(each) for each in numerators]))
    common = np.poly(-np.resize(roots[roots > 0] if roots.any() else 1.0, degree)) * np.ones(1)
    tops = np.array([np.pad(each, (degree + 1 - len(each), 0)) for each in numerators])
    tops = tops / np.abs(tops[0] / common).max()
    A = la.companion(common) if degree else np.zeros((0, 0))
    parts = A, np.eye(degree, 1), tops[:, 1:] - tops[:, :1] * common[1:], tops[:, :1]
    A, B, C, D = (np.kron(part, np.eye(copies)) for part in parts)
    return System(A, B, C, D)
