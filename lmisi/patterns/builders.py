"""Patterns for networks whose nodes each own some inputs and some measurements.

`inputs` and `outputs` count what each node owns: one number for all nodes, or one for each.
Rows and columns are then ordered node by node. For another order, give a list of indices for each
node in place of its count.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmisi.arguments import MAX_DENSE_ENTRIES, Array, as_count, as_matrix
from lmisi.errors import InputError
from lmisi.patterns.graphs import closure, membership
from lmisi.patterns.pattern import Pattern, as_square, identity, nonzeros

# The most nodes, inputs or measurements. Their index arrays alone then take some hundred megabytes.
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


def from_graph(graph: Any, inputs: Any = 1, outputs: Any = 1, hops: int = 1) -> Pattern:
    """Return the pattern in which each node reads the nodes at most `hops` links away.

    `graph` is a square matrix, in which a non-zero entry (i, j) lets node i read node j, or a
    networkx graph, in which a directed edge points the way that the information flows. The nodes
    keep the graph's order. `inputs` and `outputs` may also be dicts whose keys are the nodes.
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
    owners = _owners("inputs", inputs, names), _owners("outputs", outputs, names)
    counts = [np.bincount(owner, minlength=len(names)) for owner in owners]
    _check_links(counts[0] @ (reads.tocsr() @ counts[1]))
    rows, columns = (nonzeros(membership(owner, len(names))) for owner in owners)
    return rows.T @ reads @ columns


def _owners(name: str, value: Any, names: Sequence[Any]) -> Array:
    """Return the node that owns each signal."""
    if isinstance(value, Mapping):
        if set(value) != set(names):
            raise InputError(f"{name} must have the nodes of the graph as its keys, and no others")
        value = [value[node] for node in names]
    value = value.tolist() if isinstance(value, np.ndarray) else value
    nodes = np.arange(len(names))
    if not (_is_list(value) and all(map(_is_list, value))):
        return np.repeat(nodes, _as_counts(name, value, names))
    indices = as_matrix(name, [index for owned in value for index in owned])
    complete = np.array_equal(np.sort(indices), [np.arange(max(indices.size, 1))])
    if len(value) != len(names) or not complete:
        raise InputError(
            f"{name} must have one count or one list of indices for each of the {len(names)} "
            "nodes, and such lists must hold each index from 0 up exactly once"
        )
    return np.repeat(nodes, [len(owned) for owned in value])[np.argsort(indices[0])]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim == 1
    )


def _as_counts(name: str, value: Any, names: Sequence[Any]) -> Array:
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
