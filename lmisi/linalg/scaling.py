"""Diagonal changes of the state's units that make the numerics independent of the user's."""

import numpy as np
from scipy.linalg import lapack

from lmisi.arguments import Array
from lmisi.linalg.system import System


def balancing(A: Array, B: Array | None = None, C: Array | None = None) -> Array:
    """Return powers of two d such that x = d·x̂ evens out the rows and columns of [A, B; C, 0].

    Powers of two keep the change of units free of rounding.
    """
    n = len(A)
    if n == 0:
        return np.ones(0)
    if B is None or C is None:
        return _balance(A)
    # All inputs and outputs act as one more node of the graph.
    graph = np.zeros((n + 1, n + 1))
    graph[:n, :n] = A
    np.fill_diagonal(graph, 0)
    graph[:n, n] = np.linalg.norm(B, axis=1)
    graph[n, :n] = np.linalg.norm(C, axis=0)
    d = _balance(graph)
    d = d[:n] / d[n]
    # A state that nothing drives, or that drives nothing, has no balance. Its links are
    # brought to the size of the other entries instead.
    graph = np.abs(graph) * np.append(d, 1) / np.append(d, 1)[:, None]
    driven, driving = graph.max(axis=1)[:n], graph.max(axis=0)[:n]
    inner = np.append((driven > 0) & (driving > 0), True)
    size = max(graph[np.ix_(inner, inner)].max(), np.abs(np.diag(A)).max()) or 1.0
    sources, sinks = (driven == 0) & (driving > 0), (driving == 0) & (driven > 0)
    d[sinks] *= np.exp2(np.round(np.log2(driven[sinks] / size)))
    driving = (graph / np.append(np.where(sinks, driven / size, 1), 1)[:, None]).max(axis=0)[:n]
    d[sources] /= np.exp2(np.round(np.log2(driving[sources] / size)))
    return d


def _balance(matrix: Array) -> Array:
    return np.asarray(lapack.dgebal(matrix, scale=1, permute=0)[3])


def balanced(system: System) -> System:
    """Return the same transfer matrix, in balanced units of the state."""
    d = balancing(system.A, system.B, system.C)
    A, B, C = system.A * d / d[:, None], system.B / d[:, None], system.C * d
    return System(A, B, C, system.D, system.dt)


def norm_or_one(matrix: Array) -> float:
    return float(np.linalg.norm(matrix)) or 1.0


def column_norms(matrix: Array) -> Array:
    """Return the length of each column, and 1 for a zero column."""
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1.0)


def pseudo_inverse(matrix: Array) -> Array:
    """Return a least-squares inverse whose rank does not depend on the units of the columns."""
    lengths = column_norms(matrix)
    return np.asarray(np.linalg.pinv(matrix / lengths, 1e-12) / lengths[:, None])
