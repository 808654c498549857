"""Patterns for networks whose nodes each own some inputs and some measurements.

`inputs` and `outputs` count what each node owns: one number for all nodes, or one for each.
Rows and columns are ordered node by node.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import MAX_DENSE_ENTRIES, Array, as_count, as_matrix
from lmisi.errors import InputError
from lmisi.patterns.graphs import closure, membership
from lmisi.patterns.pattern import Pattern, as_square, identity, nonzeros

MAX_SIGNALS = 10_000_000


def decentralized(nodes: int, *, inputs: Any = 1, outputs: Any = 1) -> Pattern:
    """Return the block-diagonal pattern: each node reads only its own measurements."""
    return banded(nodes, 0, inputs=inputs, outputs=outputs)


def banded(
    nodes: int, below: int = 1, above: int | None = None, *, inputs: Any = 1, outputs: Any = 1
) -> Pattern:
    """Return the pattern in which node i reads the nodes from i − below to i + above.

    `above` defaults to `below`.
    """
    nodes = as_count("nodes", nodes, least=1, most=MAX_SIGNALS)
    below = min(as_count("below", below), nodes - 1)
    above = below if above is None else min(as_count("above", above), nodes - 1)
    _check_links(nodes * min(nodes, below + above + 1))
    offsets = range(-below, above + 1)
    band = sp.diags([True] * len(offsets), offsets, shape=(nodes, nodes), dtype=bool)
    return _expand(nonzeros(band), range(nodes), inputs, outputs)


def from_graph(graph: Any, *, inputs: Any = 1, outputs: Any = 1, hops: int = 1) -> Pattern:
    """Return the pattern in which each node reads the nodes at most `hops` links away.

    `graph` is a square matrix, in which a non-zero entry (i, j) lets node i read node j, or a
    networkx graph, in which a directed edge points the way that the information flows. The nodes
    keep the graph's order. `inputs` and `outputs` may also be dicts from nodes to counts.
    """
    hops = as_count("hops", hops)
    names: Sequence[Any]
    if hasattr(graph, "adjacency") and hasattr(graph, "nodes"):
        names = list(graph.nodes)
        index = {name: k for k, name in enumerate(names)}
        edges = [(index[to], index[source]) for source, near in graph.adjacency() for to in near]
        at = tuple(np.array(edges, dtype=int).reshape(-1, 2).T)
        graph = sp.csr_array((np.ones(len(edges)), at), shape=(len(names),) * 2)
    else:
        graph = graph.tocsr() if isinstance(graph, Pattern) else graph
        graph = as_matrix("graph", graph, sparse=sp.issparse(graph))
        names = range(graph.shape[0])
    if not names:
        raise InputError("graph has no nodes")
    near = as_square("graph", nonzeros(graph)) | identity(len(names))
    reads = closure(near) if hops >= len(names) else near**hops
    return _expand(reads, names, inputs, outputs)


def _expand(reads: Pattern, names: Sequence[Any], inputs: Any, outputs: Any) -> Pattern:
    """Turn a pattern between nodes into one between their inputs and measurements."""
    counts = _as_counts("inputs", inputs, names), _as_counts("outputs", outputs, names)
    _check_links(counts[0] @ (reads.tocsr() @ counts[1]))
    nodes = np.arange(len(names))
    rows, columns = (nonzeros(membership(np.repeat(nodes, k), len(nodes))) for k in counts)
    return rows.T @ reads @ columns


def _as_counts(name: str, value: Any, names: Sequence[Any]) -> Array:
    if isinstance(value, Mapping):
        if set(value) != set(names):
            raise InputError(f"{name} must have the nodes of the graph as its keys, and no others")
        value = [value[node] for node in names]
    counts = as_matrix(name, value).ravel()
    if np.ndim(value) == 0:
        counts = np.repeat(counts, len(names))
    if len(counts) != len(names):
        raise InputError(f"{name} must have one count for each of the {len(names)} nodes")
    if np.any(counts < 0) or np.any(counts != np.rint(counts)):
        raise InputError(f"{name} must be whole numbers, none of them negative")
    if not 0 < counts.sum() <= MAX_SIGNALS:
        raise InputError(f"{name} must add up to between 1 and {MAX_SIGNALS:,}")
    return counts.astype(np.int64)


def _check_links(count: int) -> None:
    if count > MAX_DENSE_ENTRIES:
        raise InputError(f"the pattern would have more than {MAX_DENSE_ENTRIES:,} links, the limit")
