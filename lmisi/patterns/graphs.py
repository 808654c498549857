"""Patterns seen as directed graphs: who reaches whom, and which nodes belong together."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from lmisi.arguments import Array, Sparse
from lmisi.patterns.pattern import (
    Pattern,
    as_square,
    identity,
    links,
    nonzeros,
    sparse_work,
    split_full_rows,
)

# Squaring is the faster way to a closure while it takes no more than this per node.
SQUARING_WORK = 500


def closure(R: Any) -> Pattern:
    """Return the reflexive and transitive closure (I + R)^(p−1) of a p×p pattern.

    It is the structure of X⁻¹ for a generic X on I + R.
    """
    R = as_square("R", R)
    R = R | identity(R.shape[0])
    while sparse_work(graph := R.tocsr(), graph) <= SQUARING_WORK * R.shape[0]:
        R, last = R @ R, R
        if R.nnz == last.nnz:
            return R
    return nonzeros(_reachable(graph))


def _reachable(graph: Sparse) -> Array:
    """Sweep the strong components from the sinks up, holding what each reaches as a row of bits."""
    count, labels = connected_components(graph, connection="strong")
    member = membership(labels, count)
    successors = sp.csr_array(member @ graph @ member.T)
    predecessors = successors.T.tocsr()
    nodes = np.arange(len(labels))
    bits = np.zeros((count, 8 * (len(labels) // 64 + 1)), np.uint8)
    np.bitwise_or.at(bits, (labels, nodes // 8), (128 >> nodes % 8).astype(np.uint8))
    words = bits.view(np.uint64)
    waiting = np.diff(successors.indptr) - 1  # every component follows itself
    ready = np.flatnonzero(waiting == 0).tolist()
    for component in ready:
        words[component] = np.bitwise_or.reduce(words[row(successors, component)])
        earlier = row(predecessors, component)
        waiting[earlier] -= 1
        ready.extend(earlier[waiting[earlier] == 0].tolist())
    return np.unpackbits(bits, axis=1, count=len(labels)).view(bool)[labels]


def row(matrix: Sparse, index: int) -> Array:
    """Return the columns of the entries in one row of a CSR array."""
    return matrix.indices[matrix.indptr[index] : matrix.indptr[index + 1]]


def membership(labels: Array, count: int) -> Sparse:
    """Return the Boolean array whose entry (c, k) says that item k has the label c."""
    items = np.arange(len(labels))
    return sp.csr_array((np.ones(len(labels), bool), (labels, items)), shape=(count, len(labels)))


def common_readers(T: Pattern, labels: Array) -> Pattern:
    """Keep, in each group of columns with one label, only the rows that hold the whole group."""
    member = membership(labels, labels.max() + 1).astype(np.int32)
    reads = T.tocsr().astype(np.int32) @ member.T
    reads.data = reads.data == np.bincount(labels)[reads.indices]
    return nonzeros(reads @ member)


def groups(labels: Array) -> list[Array]:
    """Return the indices that share each label, ordered by their first members."""
    if not len(labels):
        return []
    order = np.argsort(labels, kind="stable")
    found = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return sorted(found, key=lambda group: group[0])


def classes(R: Pattern) -> list[Array]:
    """Return the classes of R ∧ Rᵀ, for a closed R."""
    graph, full = split_full_rows(R)
    labels = connected_components(graph, connection="strong")[1]
    return groups(np.where(full, -1, labels))


def equal_rows(pattern: Pattern) -> Array:
    """Label the rows 0, 1, ... in order of appearance, with equal rows sharing a label."""
    matrix = pattern.tocsr()
    seen: dict[bytes, int] = {}
    keys = (row(matrix, index).tobytes() for index in range(pattern.shape[0]))
    return np.array([seen.setdefault(key, len(seen)) for key in keys], dtype=int)


def first_link(pattern: Pattern) -> tuple[int, int]:
    """Return the position of the first one in a pattern that has any."""
    rows, columns = links(pattern)
    return int(rows[0]), int(columns[0])


def reached(A: Any, sources: Array) -> Array:
    """Mark the states that a path leads to from the marked sources, where A[i, j] leads j to i."""
    if not sources.any():
        return sources
    graph = nonzeros(A.T).tocsr()
    steps = dijkstra(graph, indices=np.flatnonzero(sources), unweighted=True, min_only=True)
    return np.isfinite(steps)
