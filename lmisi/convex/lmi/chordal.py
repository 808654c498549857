"""Covers of a sparse symmetric matrix by small dense blocks.

A matrix whose graph is chordal is positive semidefinite exactly when it is a sum of such
matrices, one on each maximal clique (Agler, Helton, McCullough and Rodman, 1988).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from lmisi.arguments import Array, Sparse


@dataclass(frozen=True, eq=False)
class Cover:
    """A forest of cliques, numbered by rising size.

    clique, vertex: every membership, sorted by clique and then by vertex.
    parent:         of each clique, or -1.
    home:           for each vertex, the clique nearest the root that holds it.
    rank:           for each vertex, its turn in the elimination.
    """

    clique: Array
    vertex: Array
    parent: Array
    home: Array
    rank: Array

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.clique)

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    def members(self, clique: int) -> Array:
        return self.vertex[self.starts[clique] : self.starts[clique] + self.sizes[clique]]

    def owner(self, row: Array, column: Array) -> Array:
        """Return for each entry one clique that holds it."""
        return self.home[np.where(self.rank[row] < self.rank[column], row, column)]

    def place(self, clique: Array, vertex: Array) -> Array:
        """Return the position of each vertex within the given clique."""
        count = len(self.home)
        found = np.searchsorted(self.clique * count + self.vertex, clique * count + vertex)
        return found - self.starts[clique]


def components(graph: Sparse) -> Cover:
    """Cover the graph by its connected components, which do not overlap."""
    count, labels = connected_components(graph, directed=False)
    vertices = np.arange(len(labels))
    return _numbered(labels, vertices, np.full(count, -1), labels, vertices)


def cliques(graph: Sparse) -> Cover:
    """Cover the graph by the cliques of a chordal extension, with close neighbours merged."""
    rank, factor = _eliminate(graph)
    starts, later = factor.indptr.tolist(), factor.indices.tolist()
    members: list[list[int]] = []
    parent: list[int] = []
    home = [0] * len(rank)
    for vertex in reversed(range(len(rank))):
        separator = later[starts[vertex] + 1 : starts[vertex + 1]]
        above = home[separator[0]] if separator else -1
        if separator and _should_join(len(separator), len(members[above])):
            members[above].append(vertex)
            home[vertex] = above
        else:
            home[vertex] = len(members)
            members.append([*separator, vertex])
            parent.append(above)
    clique = np.repeat(np.arange(len(members)), [len(each) for each in members])
    vertex_of = np.argsort(rank)[np.concatenate(members)]
    return _numbered(clique, vertex_of, np.array(parent), np.array(home)[rank], rank)


def largest_clique(graph: Sparse) -> int:
    """Return the size of the largest clique of a chordal extension, without building the cover."""
    return int(np.diff(_eliminate(graph)[1].indptr).max())


def _should_join(separator: int, parent: int) -> bool:
    """Whether growing the parent by a vertex is less work than a new clique would be."""
    return _work(parent + 1) <= _work(parent) + _work(separator + 1)


def _work(size: int) -> int:
    return (size * (size + 1)) ** 2


def _eliminate(graph: Sparse) -> tuple[Array, Sparse]:
    """Return a minimum-degree order, and the pattern of the Cholesky factor in that order."""
    size, column = graph.shape[0], graph.indices
    row = np.repeat(np.arange(size), np.diff(graph.indptr))
    ends, diagonal = np.concatenate([row, column]), np.arange(size)
    # In this M-matrix nothing cancels, and it is so weakly dominant that no fill underflows.
    values = np.concatenate([-np.ones(len(ends)), np.bincount(ends, minlength=size) + 1e-9])
    index = np.concatenate([ends, diagonal]), np.concatenate([column, row, diagonal])
    matrix = sp.csc_matrix((values, index), shape=graph.shape)
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    factor = factors.L
    factor.eliminate_zeros()
    factor.sort_indices()
    return factors.perm_c, factor


def _numbered(clique: Array, vertex: Array, parent: Array, home: Array, rank: Array) -> Cover:
    order = np.argsort(np.bincount(clique), kind="stable")
    number = np.append(np.argsort(order), -1)
    pairs = np.lexsort((vertex, number[clique]))
    return Cover(number[clique][pairs], vertex[pairs], number[parent[order]], number[home], rank)
