"""The search for fixed modes: random gains name the candidates, and a rank test confirms them.

A fixed mode is a pole of the loop under every static gain on S (Wang and Davison, 1973).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmisi.arguments import Array, Sparse, dense
from lmisi.budget import Budget
from lmisi.linalg.scaling import balancing, column_norms, norm_or_one
from lmisi.linalg.system import System
from lmisi.numerics import EPS
from lmisi.patterns.graphs import groups
from lmisi.patterns.pattern import Pattern, nonzeros
from lmisi.systems.plant import Plant
from lmisi.verify.fixed_modes.rank import PLAUSIBLE, deficient_near

# An eigenvalue solve takes about this many seconds times n³, and cannot be interrupted.
SCREENING_SECONDS = 4e-9
# A sparse plant gets no dense work but on parts without feedback of at most this many states.
SPARSE_PART = 50
Wanted = Callable[[Array, float], Array]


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
        C, D = G.C, G.D
        if D.any():
            C, D = (np.linalg.solve(np.eye(len(C)) - G.D @ K, M) for M in (C, D))
        return System(G.A + G.B @ K @ C, G.B + G.B @ K @ D, C, D, G.dt)


def single_part(plant: Plant, S: Pattern) -> Part:
    """Return all of the plant as one part."""
    A, B, C, D = map(dense, (plant.A, plant.B2, plant.C2, plant.D22))
    return Part(_balanced(A, B, C, D, plant.dt), np.asarray(S))


def loop_graph(plant: Plant, S: Pattern) -> Sparse:
    """Return the graph on the states, inputs and measurements, in that order."""
    A, B, C, D = (nonzeros(M).tocsr() for M in (plant.A, plant.B2, plant.C2, plant.D22))
    return sp.csr_array(sp.bmat([[A, B, None], [None, None, S.tocsr()], [C, D, None]]))


def parts(plant: Plant, S: Pattern) -> Iterator[Part]:
    """Yield the strong components. Every loop on S is block triangular over them."""
    n, m = plant.n, plant.m
    labels = connected_components(loop_graph(plant, S), connection="strong")[1]
    if plant.sparse:
        yield from _without_feedback(plant, labels) if plant.E is None else ()
        return
    links = np.asarray(S)
    for nodes in groups(labels):
        x, u, y = np.split(nodes, np.searchsorted(nodes, [n, n + m]))
        u, y = u - n, y - n - m
        if len(x):
            A, B = plant.A[np.ix_(x, x)], plant.B2[np.ix_(x, u)]
            C, D = plant.C2[np.ix_(y, x)], plant.D22[np.ix_(y, u)]
            yield Part(_balanced(A, B, C, D, plant.dt), links[np.ix_(u, y)])


def _without_feedback(plant: Plant, labels: Array) -> Iterator[Part]:
    """Yield the distinct small components of a sparse plant through which no link passes."""
    own = labels[: plant.n]
    alone = (np.bincount(own)[own] <= SPARSE_PART) & ~np.isin(own, labels[plant.n :])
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
            B, none = np.zeros((k, 0)), np.zeros((0, 0))
            yield Part(_balanced(block, B, B.T, none, plant.dt), none)


def _size(A: Array) -> float:
    """Return the typical size of A about its centre: a gain of that size moves its poles well."""
    centre = np.trace(A) / len(A)
    spread = np.linalg.norm(A - centre * np.eye(len(A))) / np.sqrt(len(A))
    return float(max(spread, 1e-3 * abs(centre))) or 1.0


def _balanced(A: Array, B: Array, C: Array, D: Array, dt: float) -> System:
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


@dataclass(frozen=True)
class FixedMode:
    """`count` copies of a pole or conjugate pair, within `radius`. The boundary is `unstable`."""

    value: complex
    count: int
    radius: float
    unstable: bool

    def __str__(self) -> str:
        real = f"{self.value.real + 0.0:.6g}"
        return f"{real} ± {self.value.imag:.6g}j" if self.value.imag else real


@dataclass(frozen=True, eq=False)
class Cluster:
    """Poles of a random loop that are too close to tell apart, and that another loop shares."""

    poles: Array
    radius: float
    left: Array
    right: Array


def instability(values: Array, discrete: bool) -> Array:
    """Return how far each pole lies beyond the boundary of stability; negative inside."""
    return np.abs(values) - 1 if discrete else np.real(values)


class ModeSearch:
    """Finds the fixed modes among the `wanted` poles, the least stable of each part first.

    `work` limits the rank tests, at n³ each. `complete` turns false if a cluster went untested.
    """

    def __init__(self, wanted: Wanted, work: float, budget: Budget) -> None:
        self._wanted, self._work, self._budget = wanted, work, budget
        self.complete = True

    def modes(self, plant: Plant, S: Pattern) -> Iterator[FixedMode]:
        for part in parts(plant, S):
            if self._stopped(seconds=SCREENING_SECONDS * part.G.order**3):
                return
            margin = 1e-7 * norm_or_one(part.G.A)
            if not self._wanted(np.linalg.eigvals(part.G.A), margin).any():
                continue
            loop = part.random_loop(seed=1)
            for cluster in self._clusters(part, loop):
                if self._wanted(cluster.poles.mean(keepdims=True), max(margin, cluster.radius))[0]:
                    yield from self._confirmed(part, loop, cluster)

    def _stopped(self, seconds: float = 0) -> bool:
        if self._budget.remaining <= seconds or self._work < 0:
            self.complete = False
        return not self.complete

    def _clusters(self, part: Part, loop: System) -> list[Cluster]:
        poles, left, right = la.eig(loop.A, left=True, check_finite=False)
        if self._stopped():
            return []
        size = norm_or_one(loop.A)
        alignment = np.abs(np.sum(left.conj() * right, axis=0))
        errors = size * np.minimum(100 * EPS / np.maximum(alignment, EPS), 0.01)
        others = np.linalg.eigvals(part.random_loop(seed=2).A) if part.S.size else poles
        at = np.flatnonzero(np.abs(poles[:, None] - others).min(axis=1) <= 10 * errors)
        if not len(at):
            return []
        distances = np.abs(poles[at, None] - poles[at])
        # The first-order error of a repeated pole is far too large: its own spread says more.
        spread = np.where(np.eye(len(at), dtype=bool), np.inf, distances).min(axis=1)
        radii = np.minimum(errors[at], 4 * spread) + 100 * EPS * size
        labels = connected_components(distances <= radii[:, None] + radii, directed=False)[1]
        found = [
            Cluster(poles[at[k]], float(radii[k].max()), left[:, at[k]], right[:, at[k]])
            for k in groups(labels)
            if poles[at[k]].imag.max() >= 0
        ]
        return sorted(found, key=lambda each: -instability(each.poles.mean(), loop.discrete))

    def _confirmed(self, part: Part, loop: System, cluster: Cluster) -> Iterator[FixedMode]:
        poles = cluster.poles
        mean = complex(poles.real.mean() if poles.imag.min() <= 0 else poles.mean())
        if mode := self._test(part, loop, cluster, mean, len(poles)):
            yield mode
        elif len(poles) > 1:
            values, counts = np.unique(poles[poles.imag >= 0], return_counts=True)
            for value, count in zip(values, counts, strict=True):
                if mode := self._test(part, loop, cluster, complex(value), int(count)):
                    yield mode

    def _test(
        self, part: Part, loop: System, cluster: Cluster, point: complex, count: int
    ) -> FixedMode | None:
        """Confirm the mode on the boundary if it may lie there, and otherwise where it is."""
        discrete, radius = loop.discrete, 10 * cluster.radius
        excess = instability(np.array(point), discrete)
        if not part.S.size and excess < -radius and count == len(cluster.poles):
            return FixedMode(point, count, cluster.radius, unstable=False)
        if self._stopped():
            return None
        # The mean of a cluster is far better known than its members.
        error = radius if count == 1 else min(radius, 1e-11 * norm_or_one(loop.A))
        on_boundary = _on_circle if discrete else lambda value: 1j * value.imag
        for G in _cuts(part, loop, cluster, point):
            self._work -= loop.order**3
            found = deficient_near(G, point, radius, on_boundary) if abs(excess) <= error else None
            if found is not None:
                return FixedMode(found, count, cluster.radius, unstable=True)
            # Only an exact zero can pass where the zeros of the plant alone fix the mode.
            if abs(point) <= error and deficient_near(G, 0j, 0.0) is not None:
                return FixedMode(0j, count, cluster.radius, unstable=not discrete)
            if (found := deficient_near(G, point, radius)) is not None:
                unstable = min(excess, instability(np.array(found), discrete)) > 0
                return FixedMode(found, count, cluster.radius, bool(unstable))
        return None


def _on_circle(point: complex) -> complex:
    return point / abs(point) if point else 1


def _cuts(part: Part, loop: System, cluster: Cluster, point: complex) -> Iterator[System]:
    """Yield the likeliest systems (A, B_I, C_J, D_JI) for the rank test.

    I should hold the inputs that do not move the mode, and J only measurements that do not see it.
    """
    if not part.S.size:
        yield part.G
        return
    left, right = cluster.left, cluster.right
    if len(cluster.poles) > 1:
        U, values, V = np.linalg.svd(loop.A - point * np.eye(loop.order))
        null = values <= max(10 * values[-1], 1e-12 * norm_or_one(loop.A))
        left, right = U[:, null], V[null].conj().T
    moves, sees = _shares(left.conj().T, loop.B), _shares(right.T, loop.C.T)
    order = np.argsort(-moves)
    read = np.vstack([np.zeros(len(sees), bool), np.logical_or.accumulate(part.S[order])])
    doubt = np.maximum(np.append(moves[order], 0), (read * sees).max(axis=1))
    doubt[:-1][np.all(read[1:] == read[:-1], axis=1)] = np.inf  # the next cut asks for less
    for k in np.argsort(doubt)[:3]:
        if doubt[k] <= PLAUSIBLE:
            yield part.G.select(read[k], order[k:])


def _shares(vectors: Array, B: Array) -> Array:
    """Return how much of each column of B the orthonormal rows `vectors` pick up."""
    return np.linalg.norm(vectors @ B, axis=0) / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
