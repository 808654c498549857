"""A controller as independent units, each with the feedback that keeps it from winding up.

A unit computes v = Cx + Dy, limits it to give u, and updates x⁺ = Ax + By + L(u − v). This is the
observer form of Åström and Wittenmark, "Computer-Controlled Systems", section 9.4. L moves only
the slow modes, so a notch or a derivative's filter runs on undisturbed.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array
from lmisi.linalg.scaling import balancing
from lmisi.linalg.stability import decay_rates
from lmisi.linalg.system import System

# A mode is slow if it decays at most this many times faster than the slowest: within a decade.
_SLOW = 10
# Rounding splits a triple integrator by about this fraction of the size of A − I.
_SPLIT = 1e-5


class Unit(NamedTuple):
    """A part of the controller that shares no state with the rest, and its signals by index."""

    inputs: list[int]
    measurements: list[int]
    system: System


def units(inputs: Sequence[int], measurements: Sequence[int], K: System) -> Iterator[Unit]:
    """Split a dense or sparse controller wherever no state joins two of its outputs."""
    A, B, C, D = (sp.csr_array(each) for each in (K.A, K.B, K.C, K.D))
    graph = sp.hstack([sp.vstack([C, A]), sp.csr_array((len(inputs) + K.order, len(inputs)))])
    graph = sp.csc_array(graph)[:, np.roll(np.arange(graph.shape[1]), len(inputs))]
    labels = connected_components(graph != 0, directed=False)[1]
    for label in dict.fromkeys(labels[: len(inputs)].tolist()):
        rows, states = (np.flatnonzero(each == label) for each in np.split(labels, [len(inputs)]))
        reads = np.union1d(B[states].nonzero()[1], D[rows].nonzero()[1])
        pieces = (A, states, states), (B, states, reads), (C, rows, states), (D, rows, reads)
        a, b, c, d = (M[i][:, j].toarray() for M, i, j in pieces)
        own = [inputs[i] for i in rows.tolist()], [measurements[j] for j in reads.tolist()]
        yield Unit(*own, System(a, b, c, d, K.dt))


def tracking_gain(K: System) -> Array:
    """Return L for a discrete unit: the Kalman gain that estimates its slow modes from u.

    The noise on u is half the gain of the unit's other modes. So a PI or PID tracks its limit with
    the time constant Ti/2, and has left it by the time that its error changes sign. Where those
    modes lag, only their first step counts, and the tracking is that much quicker.
    """
    if not K.order:
        return np.zeros((0, len(K.D)))
    d = balancing(K.A - np.eye(K.order), K.B, K.C)
    A, B, C = K.A * d / d[:, None], K.B / d[:, None], K.C * d
    slowest = decay_rates(la.eigvals(A), True).min()
    rate = max(_SLOW * slowest, _SPLIT * la.norm(A - np.eye(K.order), 1))
    T, U, k = la.schur(A, sort=lambda re, im: decay_rates(np.hypot(re, im), True) <= rate)
    # X decouples the slow modes, which come first, from the others.
    X = la.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]) if k < K.order else np.zeros((k, 0))
    B, C = U.T @ B, C @ U
    drive, seen = B[:k] - X @ B[k:], C[:, :k]
    others = System(T[k:, k:], B[k:], seen @ X + C[:, k:], K.D).at(1).real
    noise = np.minimum(la.norm(others, axis=1), la.norm(K.D + C @ B, axis=1)) / 2
    noise = np.maximum(noise, la.norm(seen, axis=1) * la.norm(drive))
    noise[noise == 0] = 1
    seen = seen / noise[:, None]
    size = la.norm(seen) or 1
    seen, drive, eye = seen / size, drive * size, np.eye(len(seen))
    P = la.solve_discrete_are(T[:k, :k].T, seen.T, drive @ drive.T, eye)
    L = T[:k, :k] @ P @ seen.T @ la.inv(seen @ P @ seen.T + eye)
    return np.asarray(d[:, None] * (U[:, :k] @ L) / noise / size)
