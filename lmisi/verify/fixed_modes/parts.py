"""The pieces into which the graph of a closed loop falls, each in units that suit the numerics."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array, Sparse, dense
from lmisi.centralised.channels import column_norms
from lmisi.linalg.scaling import balancing
from lmisi.linalg.system import System
from lmisi.patterns.graphs import groups
from lmisi.patterns.pattern import Pattern, nonzeros
from lmisi.systems.plant import Plant

# A sparse plant gets no dense work but on pieces without feedback of at most this many states.
SPARSE_PIECE = 50


@dataclass(frozen=True, eq=False)
class Part:
    """A system from u to y, and the links that its controller may use."""

    G: System
    S: Array

    def random_loop(self, seed: int) -> System:
        """Close a random gain on S, and return the system from an added input to y."""
        G, rng = self.G, np.random.default_rng(seed)
        K = self.S * rng.uniform(0.5, 1.5, self.S.shape) * rng.choice([-1, 1], self.S.shape)
        K /= np.sqrt(np.outer(self.S.sum(axis=1), self.S.sum(axis=0)).clip(1) ** 0.5) * _size(G.A)
        if not G.D.any():
            return System(G.A + G.B @ K @ G.C, G.B, G.C, G.D, G.dt)
        C, D = np.hsplit(
            np.linalg.solve(np.eye(len(G.C)) - G.D @ K, np.hstack([G.C, G.D])), [G.order]
        )
        return System(G.A + G.B @ K @ C, G.B + G.B @ K @ D, C, D, G.dt)


def whole(plant: Plant, S: Pattern) -> Part:
    """Return all of the plant as one part."""
    A, B, C, D = map(dense, (plant.A, plant.B2, plant.C2, plant.D22))
    return Part(_evened(A, B, C, D, plant.dt), np.asarray(S))


def loop_graph(plant: Plant, S: Pattern) -> Sparse:
    """Return the graph on the states, inputs and measurements, in that order."""
    A, B, C, D = (nonzeros(M).tocsr() for M in (plant.A, plant.B2, plant.C2, plant.D22))
    return sp.csr_array(sp.bmat([[A, B, None], [None, None, S.tocsr()], [C, D, None]]))


def parts(plant: Plant, S: Pattern) -> Iterator[Part]:
    """Yield the strong components. Every loop on S is block triangular over them."""
    n, m = plant.n, plant.m
    labels = connected_components(loop_graph(plant, S), connection="strong")[1]
    if plant.sparse:
        yield from _without_feedback(plant, labels)
        return
    links = np.asarray(S)
    for nodes in groups(labels):
        x, u, y = np.split(nodes, np.searchsorted(nodes, [n, n + m]))
        u, y = u - n, y - n - m
        if len(x):
            A, B = plant.A[np.ix_(x, x)], plant.B2[np.ix_(x, u)]
            C, D = plant.C2[np.ix_(y, x)], plant.D22[np.ix_(y, u)]
            yield Part(_evened(A, B, C, D, dt=plant.dt), links[np.ix_(u, y)])


def _without_feedback(plant: Plant, labels: Array) -> Iterator[Part]:
    """Yield the distinct small components of a sparse plant through which no link passes."""
    own = labels[: plant.n]
    alone = (np.bincount(own)[own] <= SPARSE_PIECE) & ~np.isin(own, labels[plant.n :])
    states = np.flatnonzero(alone)[np.argsort(own[alone], kind="stable")]
    A = plant.A[states][:, states].tocoo()
    inside = own[states[A.row]] == own[states[A.col]]
    rows, columns, values = A.row[inside], A.col[inside], A.data[inside]
    seen = set()
    for group in groups(own[states]):
        k, entries = len(group), slice(*np.searchsorted(rows, [group[0], group[-1] + 1]))
        block = np.zeros((k, k))
        block[rows[entries] - group[0], columns[entries] - group[0]] = values[entries]
        if block.tobytes() not in seen:
            seen.add(block.tobytes())
            none = np.zeros((0, 0))
            yield Part(_evened(block, np.zeros((k, 0)), np.zeros((0, k)), none, dt=plant.dt), none)


def _size(A: Array) -> float:
    """Return the typical size of A about its centre: a gain of that size moves its poles well."""
    centre = np.trace(A) / len(A)
    spread = np.linalg.norm(A - centre * np.eye(len(A))) / np.sqrt(len(A))
    return float(max(spread, 1e-3 * abs(centre))) or 1.0


def _evened(A: Array, B: Array, C: Array, D: Array, dt: Any) -> System:
    """Scale states, inputs and measurements by powers of two, which adds no rounding."""
    if not (B.size and C.size):
        d = balancing(A) if len(A) > 1 else np.ones(1)
        return System(A * d / d[:, None], B / d[:, None], C * d, D, dt)
    for _ in range(3):
        d = balancing(A, B, C)
        A, B, C = A * d / d[:, None], B / d[:, None], C * d
        u, y = (np.exp2(np.round(np.log2(_size(A) / column_norms(M)))) for M in (B, C.T))
        B, C, D = B * u, C * y[:, None], D * u * y[:, None]
    return System(A, B, C, D, dt)
